"""The check of a scan's values: which views are read for it, and what is asked of them."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from volrecon._checks import values
from volrecon._checks.report import Finding, Report
from volrecon._checks.search import Examination
from volrecon._corrections.findings import empty_views, empty_views_warning
from volrecon._geometry.boxes import parts_in, runs
from volrecon._geometry.free_field import is_one_sided
from volrecon._geometry.keys import is_auto
from volrecon._geometry.orbit import Orbit
from volrecon._options.groups import CorrectionOptions
from volrecon._scan.data import ScanData
from volrecon._scan.examination import placing_corrections
from volrecon._scan.normalisation import spread_views
from volrecon._scan.views import ForgivingViews

_VIEWS = 6
_PIXELS = 2**16  # of each
_COLUMNS = 512
_ROWS = 64
_ALL_VIEWS = 2**22  # pixels of a scan, up to which every view is looked at
_PIECE = 2**20
_NOTHING = 0.01  # a mean line integral


def check_values(scan: ScanData, options: CorrectionOptions, report: Report, examination: Examination | None) -> Report:
    """Adds to the `report` on the geometry. The sample of its `examination` serves again."""
    saturation, starvation = _pixel_faults(scan, options)
    findings = [*report.findings, *saturation, *starvation]
    reader = ForgivingViews(replace(scan.source, corrections=placing_corrections(scan, options)))
    count, rows, columns = reader.source.corrected_shape
    if examination and examination.is_possible:
        sample = examination.evidence.whole
        views = sample.all_views
        means = sample.all_means
        images = sample.images
        is_shown = examination.evidence.shows_something or float(np.median(means)) > _NOTHING
    else:
        views = spread_views(count, _VIEWS)
        row_step = parts_in(rows, _ROWS)
        images = np.concatenate([reader[np.array([view]), slice(0, rows)][:, ::row_step] for view in views])
        means = images.mean(axis=(1, 2))
        is_shown = True
    if len(views) < count and count * rows * columns <= _ALL_VIEWS:
        views = np.arange(count)
        means = _all_means(reader)
    is_circle = isinstance(scan.geometry, Orbit) and not scan.geometry.is_helix
    order = np.argsort(views)
    peak = float(np.median(images.max(axis=(1, 2))))
    empty = [] if options.bad_views else empty_views(views[order], means[order], peak, is_circle)
    if empty:
        findings.append(Finding("values", (), True, empty_views_warning(empty)))
    air = report.air if is_shown else None  # noise is as high at the sides as anywhere
    if air is not None and not options.interpolate_flats:
        has_flats = "flats" in scan.contents.fields and not isinstance(scan.keys.get("air_level"), int | float)
        sides = values.sides(images, has_flats, scan.source.flat_field is not None)
        # An even plate that fills the view looks like air at a wrong level.
        may_be_plate = is_one_sided(scan.geometry) and float(np.median(images[..., [0, -1]])) > 0
        findings += () if may_be_plate else sides.findings
        air = 0.0 if may_be_plate else sides.air
    return replace(report, findings=tuple(findings), air=air, empty_views=tuple(empty), is_starved=bool(starvation))


def _all_means(reader: ForgivingViews) -> NDArray:
    count, rows, columns = reader.source.corrected_shape
    parts = runs(0, count, max(1, _PIECE // (rows * columns)))
    return np.concatenate([reader[np.arange(count)[part], slice(0, rows)].mean(axis=(1, 2)) for part in parts])


def _pixel_faults(scan: ScanData, options: CorrectionOptions) -> tuple[list[Finding], list[Finding]]:
    """Saturation and starvation, from a few views as they are stored, thinned."""
    count, rows, columns = scan.shape
    top, bottom, left, right = (int(edge) for edge in options.crop or (0, rows, 0, columns))
    column_step = parts_in(right - left, _COLUMNS)
    row_step = parts_in((bottom - top) * (right - left) // column_step, _PIXELS)
    part = np.s_[..., top:bottom:row_step, left:right:column_step]
    source = scan.source
    views = spread_views(count, _VIEWS)
    pixels = np.concatenate(
        [source.orientation.apply(source.images.read(np.array([view])))[part].copy() for view in views]
    )
    if (flat_field := source.flat_field) is None:
        return [], values.clipped_integrals(pixels)
    dark = flat_field.dark[part]
    beam = flat_field.flats[0][part] - dark
    if is_auto(scan.keys.get("air_level")) and "flats" not in scan.contents.fields:
        beam = beam * np.nanmax(pixels - dark)
    with np.errstate(invalid="ignore", over="ignore"):
        return values.saturation(pixels), values.starvation(pixels - dark, beam)
