"""Finding from the views what a scan's geometry leaves open. Every use of a geometry goes through `resolve`."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from volrecon._corrections.axis import LOW_CONFIDENCE, Estimate, Opposites, find_roll
from volrecon._corrections.intensities import find_air
from volrecon._errors import InputError
from volrecon._formats.images import AbsentImages
from volrecon._geometry.angles import check_orbit, find_arc
from volrecon._geometry.orbit import TURN, Orbit
from volrecon._scan.data import Found, ScanData
from volrecon._scan.lazy import LazyImages, computed_here
from volrecon._scan.normalisation import spread_views
from volrecon._scan.views import ForgivingViews

_AIR_VIEWS = 12
_USELESS_CONFIDENCE = LOW_CONFIDENCE / 5  # below which the default is kept
_MOST_ROLL = 10  # degrees
_CLEARLY_BETTER = 0.7  # of a misfit


def resolve(scan: ScanData) -> ScanData:
    """The scan with every "auto" replaced. The search is made once. What cannot be found keeps its default."""
    if "geometry" not in scan.memo and scan.unknown:
        with quick_to_read(scan) as readable:
            scan.memo["geometry"] = _find_geometry(resolve_air(readable))
    return _with_found(resolve_air(scan), scan.memo.get("geometry", Found()))


def resolve_air(scan: ScanData) -> ScanData:
    """All that the line integrals need."""
    if "air_level" not in scan.unknown:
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
        return replace(whole.memo["geometry"], keys={name: keys[name] for name in unknown})
    keys = {}
    notes: list[str] = []
    warnings: list[str] = []
    if "axis_column" in unknown:
        axis = find_axis(scan)
        is_useful = axis.estimate.confidence > _USELESS_CONFIDENCE
        column = axis.estimate.value if is_useful else (scan.shape[2] - 1) / 2
        keys["axis_column"] = column
        notes.append(axis.note)
        warnings += [*axis.warnings, *_doubts("axis_column", axis.estimate, column)]
        scan = scan.with_keys(axis_column=column)
    if "detector_roll" in unknown:
        roll = find_detector_roll(scan, upright_orbit(scan).column_at(0.0))
        degrees = roll.value if roll.confidence > _USELESS_CONFIDENCE and abs(roll.value) < _MOST_ROLL else 0.0
        keys["detector_roll"] = degrees
        notes.append(describe_roll(roll))
        warnings += _doubts("detector_roll", roll, degrees)
    return Found(keys, notes=tuple(notes), warnings=tuple(warnings))


def _doubts(key: str, estimate: Estimate, used: float) -> list[str]:
    if estimate.confidence > LOW_CONFIDENCE and math.isfinite(estimate.uncertainty):
        return []
    return [
        f"low confidence in {key}; {used:.2f} is used. Check it with `volrecon calibrate`, and give it as a number."
    ]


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


def upright_orbit(scan: ScanData) -> Orbit:
    """The scan's, without the detector's roll and shifts."""
    if "vectors" in scan.keys:
        raise InputError("the axis of a scan that is given by vectors cannot be searched for: they say where it is.")
    orbit = scan.with_keys(detector_roll=0, detector_shifts=np.zeros((scan.shape[0], 2))).geometry
    assert isinstance(orbit, Orbit)
    return orbit


@dataclass(frozen=True)
class Axis:
    estimate: Estimate
    looks_reversed: bool

    @property
    def note(self) -> str:
        axis = self.estimate
        return f"axis at column {axis.value:.2f} +- {axis.uncertainty:.2f}; {_confidence(axis.confidence)}"

    @property
    def warnings(self) -> list[str]:
        doubt = (
            "the rotation direction looks reversed: opposite rays agree better the other way round. Negate the "
            "angles (and feed_per_turn), or change flip_columns."
        )
        return [doubt] if self.looks_reversed else []


def find_axis(scan: ScanData) -> Axis:
    orbit = replace(upright_orbit(scan), column_offset=0.0)
    check_orbit(orbit)
    opposites = Opposites(orbit, ForgivingViews(scan.source))
    as_given = opposites.find_axis()
    other_way = opposites.find_axis(-1) if orbit.beam != "parallel" else as_given
    is_reversed = other_way.misfit < _CLEARLY_BETTER * as_given.misfit and other_way.confidence > LOW_CONFIDENCE
    return Axis(other_way if is_reversed else as_given, is_reversed)


def can_find_roll(scan: ScanData) -> bool:
    orbit = upright_orbit(scan)
    return orbit.beam == "cone" and not (orbit.is_helix or orbit.curved) and find_arc(orbit.angles, TURN).is_closed


def find_detector_roll(scan: ScanData, axis: float) -> Estimate:
    if not can_find_roll(scan):
        raise InputError('detector_roll = "auto" needs a full circle of a cone beam on a flat detector. Give a number.')
    return find_roll(upright_orbit(scan), ForgivingViews(scan.source), axis)[0]


def describe_roll(roll: Estimate) -> str:
    return f"detector roll {roll.value:.3f} +- {roll.uncertainty:.3f} degrees; {_confidence(roll.confidence)}"
