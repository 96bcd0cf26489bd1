"""The check before a reconstruction: what was only assumed is mended, and what was stated is kept and warned of."""

from dataclasses import dataclass, replace

import numpy as np

from volrecon._checks import values
from volrecon._checks.advice import MIRROR, Remedy, about_vectors, contradiction
from volrecon._checks.report import Finding, Report
from volrecon._checks.verdict import Verdict
from volrecon._corrections.chain import Chain
from volrecon._corrections.correction import ScanFacts
from volrecon._corrections.findings import empty_views, empty_views_warning
from volrecon._geometry.boxes import parts_in, runs
from volrecon._geometry.fitting import fit_orbit, upright_part
from volrecon._geometry.keys import detector_shifts, is_auto
from volrecon._geometry.orbit import Orbit
from volrecon._options.groups import CorrectionOptions
from volrecon._scan.data import ORIENTATION_KEYS, ScanData
from volrecon._scan.examination import Subject
from volrecon._scan.normalisation import spread_views
from volrecon._scan.resolution import resolve, resolve_air
from volrecon._scan.views import ForgivingViews

_VALUE_VIEWS = 6
_VALUE_PIXELS = 2**16  # of each
_ALL_VIEWS = 2**22  # pixels of a scan, up to which every view is looked at
_PIECE = 2**20
_NOTHING = 0.01  # a mean line integral
_LEAST_KEPT_ROWS = 0.7  # by the mending of a roll


@dataclass(frozen=True)
class Checked:
    scan: ScanData  # the one that was given, unless something was mended
    report: Report


def check_scan(scan: ScanData, options: CorrectionOptions) -> Checked:
    checked, subject = _check_geometry(scan, options)
    return replace(checked, report=_check_values(resolve_air(checked.scan), options, checked.report, subject))


def _chain(scan: ScanData, options: CorrectionOptions) -> Chain:
    """Those corrections that can change where the rays of a view lie, or which count."""
    facts = ScanFacts(scan.geometry, None, lambda: (np.zeros(0), np.zeros(0)))
    return Chain.make(CorrectionOptions(preprocess=options.preprocess, crop=options.crop), facts)


def _check_geometry(
    scan: ScanData, options: CorrectionOptions, is_turned: bool = False
) -> tuple[Checked, Subject | None]:
    resolved = resolve(scan)
    if "vectors" in scan.keys:
        subject = Subject.of_vectors(resolved, _chain(scan, options))
        if subject is None:
            return Checked(scan, Report("the geometry cannot be checked: its path is no circle or helix")), None
        verdict = subject.examination.verdict()
        return Checked(scan, _report(verdict, [*about_vectors(verdict), *contradiction(verdict)])), subject

    signs = _shift_signs(scan, resolved)
    if signs is not None:
        scan = scan.with_keys(detector_shifts=signs.changes["detector_shifts"])
        resolved = resolve(scan)
    subject, verdict = _examined(scan, resolved, options)
    remedies = subject.advice(verdict).remedies()
    if verdict.best.is_transposed and not is_turned and _may_turn(scan, options, verdict):
        return _turned(scan, options, verdict)

    applied = [remedy for remedy in remedies if _may_apply(scan, resolved, remedy, verdict)]
    findings = [remedy.applied() if remedy in applied else remedy.advised() for remedy in remedies]
    findings += [signs.applied()] if signs else []
    if applied:
        changes = {name: value for remedy in applied for name, value in remedy.changes.items()}
        scan = resolved.with_keys(**changes)
    return Checked(scan, _report(verdict, [*findings, *contradiction(verdict)])), subject


def _examined(scan: ScanData, resolved: ScanData, options: CorrectionOptions) -> tuple[Subject, Verdict]:
    """The search for what was "auto" has been through all this already, if it saw the same views."""
    found = scan.memo.get("geometry")
    if found and found.examined and not (options.preprocess or options.crop):
        examination, verdict = found.examined
        return Subject(resolved, examination), verdict
    subject = Subject.of(resolved, _chain(scan, options))
    return subject, subject.examination.verdict()


def _report(verdict: Verdict, findings: list[Finding]) -> Report:
    is_mended = not any(finding.is_warning for finding in findings)
    confidence = round(verdict.confidence(is_mended), 3)
    if not is_mended:
        summary = f"checked: the views do not fit this geometry (confidence {confidence:.2f})"
    elif not verdict.is_decided:
        return Report(f"the views can neither confirm nor contradict the geometry: {verdict.obstacle}")
    else:
        limit = "" if verdict.sees_motion else ", but cannot confirm the angles"
        summary = f"checked: the views agree under this geometry (confidence {confidence:.2f}){limit}"
    # The sides of views that stand on their side are the object's ends.
    return Report(summary, confidence, tuple(findings), air=None if verdict.best.is_transposed else 0.0)


def _is_assumed(scan: ScanData, key: str) -> bool:
    """Whether neither the user nor the file vouches for the key. A reader's guess and a default do not count."""
    contents = scan.contents
    names = ("axis_column", "detector_offset") if key == "axis_column" else (key,)
    if is_auto(scan.keys.get(key)):
        return True
    return all(
        name not in contents.sources or name in contents.assumed or name in contents.unconfirmed for name in names
    )


def _may_apply(scan: ScanData, resolved: ScanData, remedy: Remedy, verdict: Verdict) -> bool:
    """A flip that was merely left out is never set: the stated angles may be at fault, and the volume be mirrored."""
    if verdict.best.is_transposed or verdict.is_contradicted or remedy.changes.keys() & set(ORIENTATION_KEYS):
        return False
    if not _is_assumed(scan, remedy.key) or (remedy.key == "feed_per_turn" and not verdict.stated.feed):
        return False
    if remedy.key == "angles" and "angles" not in scan.contents.assumed and "direction" not in remedy.mistakes:
        return False  # only their sign was in doubt
    if remedy.key == "angles" and {"span", "unit"} & set(verdict.mistakes) and "angles" not in scan.contents.assumed:
        return False
    if remedy.key == "feed_per_turn" and "direction" in verdict.mistakes and not _is_assumed(scan, "angles"):
        return False
    if remedy.key == "detector_roll":
        # About a wrong axis, a roll would blur the rows in which that axis is right.
        has_axis = "axis" not in verdict.mistakes or _is_assumed(scan, "axis_column")
        return has_axis and _keeps_its_rows(resolved.with_keys(**remedy.changes))
    return True


def _keeps_its_rows(scan: ScanData) -> bool:
    geometry = scan.geometry
    upright = upright_part(geometry) if isinstance(geometry, Orbit) else fit_orbit(geometry)
    return upright is not None and upright.rows >= _LEAST_KEPT_ROWS * geometry.rows


def _may_turn(scan: ScanData, options: CorrectionOptions, verdict: Verdict) -> bool:
    """Level layers that fill the view look like a cylinder on its side, unless something is seen to turn."""
    counts_pixels = options.crop or options.preprocess or scan.part_of
    is_open = all(name not in scan.contents.sources or _is_assumed(scan, name) for name in ORIENTATION_KEYS[1:])
    return (
        _is_assumed(scan, "transpose")
        and verdict.sees_motion
        and not counts_pixels
        and (is_open or "transpose" in scan.contents.assumed)
    )


def _turned(scan: ScanData, options: CorrectionOptions, verdict: Verdict) -> tuple[Checked, Subject | None]:
    """A detector on its side is transposed and perhaps flipped, so the flip is chosen that suits the stated angles."""
    now = scan.source.orientation
    is_reversed = verdict.best.is_reversed and not _is_assumed(scan, "angles")
    wanted = {
        "transpose": not now.transpose,
        "flip_rows": now.flip_columns,
        "flip_columns": now.flip_rows != is_reversed,
    }
    keys = {name: value for name, value in wanted.items() if value != getattr(now, name)}
    checked, subject = _check_geometry(scan.reoriented(keys), options, is_turned=True)
    listed = " and ".join(f"{name} = {str(value).lower()}" for name, value in keys.items())
    text = (
        f"the views look transposed: the axis runs along a row. {listed} is used; add that to the geometry. Changing "
        f"flip_rows{' and the sign of the feed' * bool(verdict.stated.feed)} would fit as well. {MIRROR}"
    )
    finding = Finding("geometry", tuple(keys), True, text)
    return replace(checked, report=replace(checked.report, findings=(finding, *checked.report.findings))), subject


def _shift_signs(scan: ScanData, resolved: ScanData) -> Remedy | None:
    """For a vendor's shifts whose direction no real scan has confirmed."""
    if "detector_shifts" not in scan.contents.unconfirmed:
        return None
    signs = Subject.of(resolved).examination.shift_signs()
    if signs == (1, 1):
        return None
    which = " and ".join(name for name, sign in zip(("row", "column"), signs, strict=True) if sign < 0)
    changes = {"detector_shifts": detector_shifts(scan.keys, scan.shape[0]) * signs}
    cause = "the views agree better with the file's shifts the other way round"
    return Remedy((), "detector_shifts", changes, cause, f"negate their {which} part")


def _check_values(scan: ScanData, options: CorrectionOptions, report: Report, subject: Subject | None) -> Report:
    findings = _pixel_faults(scan, options)
    reader = ForgivingViews(replace(scan.source, corrections=_chain(scan, options)))
    count, rows, columns = reader.source.corrected_shape
    if subject and subject.examination.is_possible:
        sample = subject.examination.evidence.sample
        views, means = sample.all_views, sample.all_means
        images = sample.images
        is_shown = subject.examination.evidence.shows_something or float(np.median(means)) > _NOTHING
    else:
        views = spread_views(count, _VALUE_VIEWS)
        images = np.concatenate([reader[np.array([view]), slice(0, rows)][:, :: parts_in(rows, 64)] for view in views])
        means = images.mean(axis=(1, 2))
        is_shown = True
    if len(views) < count and count * rows * columns <= _ALL_VIEWS:
        views = np.arange(count)
        parts = runs(0, count, max(1, _PIECE // (rows * columns)))
        means = np.concatenate([reader[views[part], slice(0, rows)].mean(axis=(1, 2)) for part in parts])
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
        findings += sides.findings
        air = sides.air
    return replace(report, findings=(*report.findings, *findings), air=air, empty_views=tuple(empty))


def _pixel_faults(scan: ScanData, options: CorrectionOptions) -> list[Finding]:
    """From a few views as they are stored, thinned."""
    count, rows, columns = scan.shape
    top, bottom, left, right = (int(edge) for edge in options.crop or (0, rows, 0, columns))
    column_step = parts_in(right - left, 512)
    row_step = parts_in((bottom - top) * (right - left) // column_step, _VALUE_PIXELS)
    part = np.s_[..., top:bottom:row_step, left:right:column_step]
    source = scan.source
    views = spread_views(count, _VALUE_VIEWS)
    pixels = np.concatenate(
        [source.orientation.apply(source.images.read(np.array([view])))[part].copy() for view in views]
    )
    if (flat_field := source.flat_field) is None:
        return values.clipped_integrals(pixels)
    dark = flat_field.dark[part]
    beam = flat_field.flats[0][part] - dark
    if is_auto(scan.keys.get("air_level")) and "flats" not in scan.contents.fields:
        beam = beam * np.nanmax(pixels - dark)
    with np.errstate(invalid="ignore", over="ignore"):
        return [*values.saturation(pixels), *values.starvation(pixels - dark, beam)]
