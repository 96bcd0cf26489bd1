"""Finding from the views what a scan's geometry leaves open. Every use of a geometry goes through `resolve`."""

import math
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from volrecon._checks.advice import KEY_OF
from volrecon._checks.pose import Parameter, Pose
from volrecon._checks.verdict import LOW_CONFIDENCE
from volrecon._corrections.intensities import find_air
from volrecon._errors import InputError
from volrecon._formats.images import AbsentImages
from volrecon._geometry.angles import check_orbit, doubt_about_unit
from volrecon._geometry.keys import angles_in_degrees, detector_turns
from volrecon._scan.carried_axis import middle_circle, symmetry_of
from volrecon._scan.data import Found, ScanData
from volrecon._scan.examination import Subject, plain_orbit, upright_orbit
from volrecon._scan.lazy import LazyImages, computed_here
from volrecon._scan.normalisation import spread_views
from volrecon._scan.views import ForgivingViews

_AIR_VIEWS = 12
_USELESS_CONFIDENCE = LOW_CONFIDENCE / 5  # below which the default is kept
_USELESS_FIT = 0.7  # a misfit, likewise
_LEAST_IMPROVEMENT = 1.05  # of the squared misfit, without which shifts only follow the noise
PIXELS_A_UNIT: Mapping[Parameter, float] = {"axis": 1.0, "roll": 5.0}  # by which an error lowers the confidence


def resolve(scan: ScanData) -> ScanData:
    """The scan with every "auto" replaced. The search is made once. What cannot be found keeps its default."""
    if "geometry" not in scan.memo and scan.unknown:
        with quick_to_read(scan) as readable:
            scan.memo["geometry"] = _find_geometry(resolve_air(readable))
    return _with_found(resolve_air(scan), scan.memo.get("geometry", Found()))


def unit_doubt(scan: ScanData) -> str | None:
    if "angles" not in scan.keys:
        return None
    return doubt_about_unit(angles_in_degrees(scan.keys, scan.shape[0]), bool(scan.keys.get("feed_per_turn")))


def check_unit(scan: ScanData) -> None:
    """Before a search, which needs views from opposite sides."""
    if doubt := unit_doubt(scan):
        raise InputError(doubt)


def resolve_air(scan: ScanData) -> ScanData:
    """All that the line integrals need."""
    flat_field = scan.source.flat_field
    if "air_level" not in scan.unknown or (flat_field is not None and flat_field.air is not None):
        return scan
    if "air" not in scan.memo:
        air = find_air_level(scan)
        scan.memo["air"] = Found(air=air.pixels, notes=(air.note,), warnings=air.warnings)
    return _with_found(scan, scan.memo["air"])


@contextmanager
def quick_to_read(scan: ScanData) -> Iterator[ScanData]:
    """A search reads many small pieces, each of which could compute most of a lazy array."""
    images = scan.source.images
    if isinstance(images, AbsentImages):
        raise InputError(images.problem)
    if isinstance(images, LazyImages) and not images.is_cheap_to_sample and scan.part_of is None:
        with computed_here(images) as copy:
            yield scan.with_images(copy)
    else:
        yield scan


def _with_found(scan: ScanData, found: Found) -> ScanData:
    if found.keys:
        scan = scan.with_keys(**found.keys)
    if found.air is not None and scan.source.flat_field is not None:
        scan = scan.with_flat_field(replace(scan.source.flat_field, air=found.air))
    return replace(
        scan,
        found_notes=tuple(dict.fromkeys(scan.found_notes + found.notes)),
        found_warnings=tuple(dict.fromkeys(scan.found_warnings + found.warnings)),
    )


def _find_geometry(scan: ScanData) -> Found:
    unknown = [key for key in scan.unknown if key != "air_level"]
    if scan.part_of is not None and unknown:
        # A part has the geometry of the whole, which also has the most to find it from.
        whole, selection = scan.part_of
        keys = selection.keys(resolve(whole).keys)
        return replace(whole.memo["geometry"], keys={name: keys[name] for name in unknown}, examined=None)
    wanted = [name for name, key in KEY_OF.items() if key in unknown]
    found = _find_pose(scan, wanted) if wanted else Found()
    if "detector_shifts" not in unknown:
        return found
    return _find_shifts(scan.with_keys(**found.keys), found, "axis_column" in unknown)


def _find_pose(scan: ScanData, wanted: list[Parameter]) -> Found:
    if plain_orbit(scan) is None:
        return _find_on_path(scan, wanted)
    subject = Subject.of(scan)
    orbit = subject.examination.orbit
    check_unit(scan)
    check_orbit(orbit)
    verdict = subject.examination.verdict(wanted)
    keys = {}
    notes = []
    warnings = []
    for name in wanted:
        error = verdict.errors.get(name, math.inf)
        confidence = replace(verdict, jitter=0.0).confidence(error=error * PIXELS_A_UNIT[name])
        # What was found in views on their side is of no use to these.
        is_useful = (
            confidence > _USELESS_CONFIDENCE and verdict.misfit < _USELESS_FIT and not verdict.best.is_transposed
        )
        value = subject.advice(verdict).value(name) if is_useful else verdict.stated[name]
        keys[KEY_OF[name]] = value
        notes.append(describe(name, value, error, confidence))
        if confidence <= LOW_CONFIDENCE or not is_useful:
            warnings.append(
                f"low confidence in {KEY_OF[name]}; {value:.2f} is used. Check it with `volrecon calibrate`, and give "
                "it as a number."
            )
    return Found(keys, notes=tuple(notes), warnings=tuple(warnings), examined=(subject.examination, verdict))


def _find_on_path(scan: ScanData, wanted: list[Parameter]) -> Found:
    if (circle := middle_circle(scan)) and plain_orbit(circle):
        return replace(_find_pose(circle, wanted), examined=None)
    symmetry = symmetry_of(scan) if "axis" in wanted else None
    if not (symmetry and symmetry.is_found):
        return _defaults(scan, wanted)
    others = _defaults(scan, [name for name in wanted if name != "axis"])
    note = f"axis at column {symmetry.axis:.2f}, about which the mean view is symmetric"
    return replace(others, keys={**others.keys, "axis_column": round(symmetry.axis, 2)}, notes=(note,))


def _defaults(scan: ScanData, wanted: list[Parameter]) -> Found:
    defaults = {"axis": (scan.shape[2] - 1) / 2, "roll": 0.0}
    keys = {KEY_OF[name]: defaults[name] for name in wanted}
    warnings = [
        f"{key} cannot be found from the views of this path; {value:g} is used. Give it as a number."
        for key, value in keys.items()
    ]
    return Found(keys, warnings=tuple(warnings))


def _find_shifts(scan: ScanData, found: Found, may_move_axis: bool) -> Found:
    from volrecon._checks.jitter import find_jitter

    orbit = upright_orbit(scan)
    check_unit(scan)
    check_orbit(orbit)
    jitter = find_jitter(orbit, ForgivingViews(scan.source), Pose.of(orbit, *detector_turns(scan.keys)))
    shifts = jitter.shifts * [orbit.row_pitch, orbit.column_pitch]
    rows, columns = np.sqrt(np.mean(jitter.shifts**2, axis=0))
    note = f"detector shifts of {rows:.2f} rows and {columns:.2f} columns rms"
    warnings = found.warnings
    if jitter.improvement < _LEAST_IMPROVEMENT:
        shifts = np.zeros_like(shifts)
        note = "no detector shifts that make the views agree better"
    elif may_move_axis:
        warnings = ()  # the shifts have taken up whatever the axis lacked
    return Found({**found.keys, "detector_shifts": shifts}, notes=(*found.notes, note), warnings=warnings)


def describe(name: Parameter, value: float, error: float, confidence: float | None = None) -> str:
    words = {
        "axis": f"axis at column {value:.2f} +- {error:.2f}",
        "roll": f"detector roll {value:.3f} +- {error:.3f} degrees",
        "slant": f"detector slant {value:.2f} +- {error:.2f} degrees",
        "distance": f"source to detector {value:.5g} +- {error:.2g} mm",
        "feed": f"feed {value:.5g} +- {error:.2g} mm a turn",
    }[name]
    return words if confidence is None else f"{words}; {_confidence(confidence)}"


def _confidence(value: float) -> str:
    return f"{'high' if value > 0.8 else 'medium' if value > LOW_CONFIDENCE else 'LOW'} confidence ({value:.2f})"


@dataclass(frozen=True, eq=False)
class Air:
    pixels: NDArray  # those that see air in every view
    level: float
    drift: float  # as a share of the level
    confidence: float

    @property
    def note(self) -> str:
        return f"air level {self.level:.6g}, drifting by {self.drift:.1%}; {_confidence(self.confidence)}"

    @property
    def warnings(self) -> tuple[str, ...]:
        doubt = "low confidence in the air level: the sides of the views may not be air. Give air_level or flat fields."
        return () if self.confidence > LOW_CONFIDENCE else (doubt,)


def find_air_level(scan: ScanData) -> Air:
    flat_field = scan.source.flat_field
    assert flat_field is not None
    views, rows, _ = scan.shape
    samples = scan.source.line_integrals(spread_views(views, _AIR_VIEWS), slice(0, rows))
    samples = samples[np.isfinite(samples).mean(axis=(1, 2)) > 0.5]
    if not len(samples):
        raise InputError(f"{scan.label} has no valid pixels in which to find the air level. Check the darks.")
    pixels, is_sure = find_air(samples)
    beam = float(np.median((flat_field.flats[0] - flat_field.dark)[pixels]))
    levels = beam * np.exp(-np.nanmedian(samples[:, pixels], axis=1)) + float(np.median(flat_field.dark[pixels]))
    level = float(np.median(levels))
    return Air(pixels, level, drift=float(np.ptp(levels)) / level, confidence=0.9 if is_sure else 0.2)
