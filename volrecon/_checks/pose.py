"""The few numbers of a geometry that the views can test."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from volrecon._geometry.orbit import Orbit
from volrecon._geometry.vectors import detector_frame

Parameter = Literal["axis", "roll", "slant", "distance", "feed", "span"]
# Pixels at the rim; a smaller change is never called a mistake.
NOTABLE: Mapping[Parameter, float] = {"axis": 0.3, "roll": 0.4, "feed": 0.2, "span": 0.6, "distance": 0.3}


@dataclass(frozen=True)
class Pose:
    """An orbit's stated numbers, or another guess at them."""

    axis: float  # the column that the central ray hits
    distance: float  # from the source to the detector
    feed: float  # in a turn towards rising stated angles, so that reversing the rotation moves no height
    roll: float = 0.0  # degrees, like the next two
    slant: float = 0.0
    tilt: float = 0.0
    span: float = 1.0  # the true angles over the stated ones, without their sign
    is_reversed: bool = False
    is_transposed: bool = False

    @classmethod
    def of(cls, orbit: Orbit, roll: float = 0.0, slant: float = 0.0, tilt: float = 0.0) -> "Pose":
        return cls(orbit.column_at(0.0), orbit.source_to_detector, orbit.feed, roll, slant, tilt)

    def __getitem__(self, name: Parameter) -> float:
        return float(getattr(self, name))

    def with_value(self, name: Parameter, value: float) -> "Pose":
        return replace(self, **{name: float(value)})  # type: ignore[arg-type]

    def fan_angles(self, orbit: Orbit, us: NDArray) -> NDArray:
        if orbit.beam == "parallel":
            return np.zeros_like(us)
        return us / self.distance if orbit.curved else np.arctan(us / self.distance)

    def pixels_at(self, orbit: Orbit, us: NDArray, vs: NDArray) -> tuple[NDArray, NDArray]:
        """The rows and columns that are hit by the rays to (u, v) of an upright detector."""
        if self.roll or self.slant or self.tilt:
            across, normal, up = detector_frame(self.roll, self.slant, self.tilt).tolist()
            depth: NDArray | float = 0.0
            if self.slant or self.tilt:
                stretch = normal[1] / (normal[1] + (normal[0] * us + normal[2] * vs) / self.distance)
                us = us * stretch
                vs = vs * stretch
                depth = self.distance * (stretch - 1)
            us, vs = (step[0] * us + step[1] * depth + step[2] * vs for step in (across, up))
        return vs / orbit.row_pitch + float(orbit.row_at(0.0)), us / orbit.column_pitch + self.axis


def leverage(orbit: Orbit, name: Parameter) -> float:
    """About how many pixels a unit of the parameter moves a ray at the rim, against where it should be."""
    half_width = orbit.columns / 2
    half_fan = half_width * orbit.column_pitch / orbit.source_to_detector
    return {
        "axis": 1.0,
        "roll": math.radians(max(half_width, orbit.rows * orbit.row_pitch / orbit.column_pitch / 2)),
        "slant": math.radians(half_width * half_fan),
        "distance": half_width * half_fan / orbit.source_to_detector / 2,
        "feed": 1 / (4 * orbit.row_pitch * orbit.row_shrink),
        "span": half_width * math.pi / 2,
    }[name]
