"""Finding from the views what the geometry leaves open."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from volrecon._corrections.axis import LOW_CONFIDENCE, Estimate, Opposites, find_roll
from volrecon._corrections.chain import Corrections
from volrecon._corrections.intensities import find_air
from volrecon._errors import InputError
from volrecon._formats.normalisation import spread_views
from volrecon._formats.scan import Scan
from volrecon._formats.views import Views, ViewSource
from volrecon._geometry.angles import check_orbit, find_arc
from volrecon._geometry.orbit import TURN, Orbit

_AIR_VIEWS = 12


class _Forgiving(Views):
    """A blank view is for the reconstruction to report or leave out; it must not stop the search for the axis."""

    def _require(self, view: int, image: Any) -> Any:
        return np.zeros(self.source.shape[1:], np.float32) if image is None else image


class Calibration:
    """Each finding is made when it is first asked for, and adds its notes and warnings."""

    def __init__(self, scan: Scan) -> None:
        self.scan, self.source = scan, scan._views
        self.notes: list[str] = []
        self.warnings: list[str] = []
        self.figures: dict[str, Any] = {}

    @property
    def orbit(self) -> Orbit:
        """The scan's, with an upright detector."""
        if "vectors" in self.scan._keys:
            raise InputError(
                "the axis of a scan that is given by vectors cannot be searched for: they say where it is."
            )
        orbit = self.scan._with(detector_roll=0, detector_shifts=np.zeros((self.scan.shape[0], 2)))._geometry
        assert isinstance(orbit, Orbit)
        return orbit

    def views(self) -> Views:
        return _Forgiving(replace(self.source, corrections=Corrections()))

    def look(self, corrections: Corrections, view: int) -> Any:
        """One view, with those corrections that need no survey."""
        source = replace(self.source, corrections=replace(corrections, rings=0, bad_views=False))
        return _Forgiving(source)[np.array([view]), slice(0, corrections.shape(*source.shape[1:])[0])][0]

    def find_air(self) -> ViewSource:
        flat_field, (count, rows, _) = self.source.flat_field, self.scan.shape
        assert flat_field is not None
        samples = self.source.line_integrals(spread_views(count, _AIR_VIEWS), slice(0, rows))
        samples = samples[np.isfinite(samples).mean(axis=(1, 2)) > 0.5]
        if not len(samples):
            raise InputError(
                f"{self.source.images.label} has no valid pixels in which to find the air level. Check the darks."
            )
        air, is_sure = find_air(samples)
        beam = float(np.median((flat_field.flats[0] - flat_field.dark)[air]))
        levels = beam * np.exp(-np.nanmedian(samples[:, air], axis=1)) + float(np.median(flat_field.dark[air]))
        level, drift = float(np.median(levels)), float(np.ptp(levels) / np.median(levels))
        self.figures.update(air_level=level, air_drift=drift, air_confidence=0.9 if is_sure else 0.2)
        self.notes.append(
            f"air level {level:.6g}, drifting by {drift:.1%}; {_confidence(self.figures['air_confidence'])}"
        )
        if not is_sure:
            self.warnings.append(
                "low confidence in the air level: the sides of the views may not be air. Give air_level or flat fields."
            )
        return replace(self.source, flat_field=replace(flat_field, air=air))

    def find_axis(self) -> Estimate:
        orbit = replace(self.orbit, column_offset=0.0)
        check_orbit(orbit)
        opposites = Opposites(orbit, self.views())
        axis = opposites.find_axis()
        other = opposites.find_axis(-1) if orbit.beam != "parallel" else axis
        is_reversed = other.misfit < 0.7 * axis.misfit and other.confidence > LOW_CONFIDENCE
        if is_reversed:
            axis = other
            self.warnings.append(
                "the rotation direction looks reversed: opposite rays agree better the other way round. Negate the "
                "angles (and feed_per_turn), or change flip_columns."
            )
        self.figures.update(axis_column=axis.value, axis_confidence=axis.confidence, looks_reversed=is_reversed)
        self.notes.append(f"axis at column {axis.value:.2f} +- {axis.uncertainty:.2f}; {_confidence(axis.confidence)}")
        return axis

    @property
    def can_find_roll(self) -> bool:
        orbit = self.orbit
        return orbit.beam == "cone" and not (orbit.is_helix or orbit.curved) and find_arc(orbit.angles, TURN).is_closed

    def find_roll(self, axis: float) -> Estimate:
        if not self.can_find_roll:
            raise InputError(
                'detector_roll = "auto" needs a full circle of a cone beam on a flat detector. Give a number.'
            )
        roll, _ = find_roll(self.orbit, self.views(), axis)
        self.figures.update(detector_roll=roll.value, roll_confidence=roll.confidence)
        self.notes.append(
            f"detector roll {roll.value:.3f} +- {roll.uncertainty:.3f} degrees; {_confidence(roll.confidence)}"
        )
        return roll

    def settle(self) -> Scan:
        """The scan with every "auto" replaced. What cannot be found keeps its default, with a warning."""
        scan, unknown = self.scan, self.scan._unknown
        if "air_level" in unknown:
            self.source = self.find_air()
        if "axis_column" in unknown:
            axis = self.find_axis()
            value = axis.value if axis.confidence > LOW_CONFIDENCE / 5 else (scan.shape[2] - 1) / 2
            self._doubt("axis_column", axis, value)
            self.scan = scan = scan._with(axis_column=value)
        if "detector_roll" in unknown:
            roll = self.find_roll(self.orbit.column_at(0.0))
            value = roll.value if roll.confidence > LOW_CONFIDENCE / 5 and abs(roll.value) < 10 else 0.0
            self._doubt("detector_roll", roll, value)
            scan = scan._with(detector_roll=value)
        return scan

    def _doubt(self, key: str, estimate: Estimate, used: float) -> None:
        if estimate.confidence <= LOW_CONFIDENCE or not math.isfinite(estimate.uncertainty):
            self.warnings.append(
                f"low confidence in {key}; {used:.2f} is used. Check it with `volrecon calibrate`, and give it as "
                "a number."
            )


def _confidence(value: float) -> str:
    return f"{'high' if value > 0.8 else 'medium' if value > LOW_CONFIDENCE else 'LOW'} confidence ({value:.2f})"
