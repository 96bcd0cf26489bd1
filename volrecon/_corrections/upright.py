"""Views of a rolled, tilted or wobbling detector, resampled to the upright detector of an orbit."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from volrecon._geometry.boxes import covering
from volrecon._geometry.orbit import Orbit
from volrecon._geometry.vectors import UP, FreePath, frames, length
from volrecon._kernels.resampling import land_rays, sample_image

_NEGLIGIBLE = 1e-3  # of a pixel


@dataclass(frozen=True)
class Upright:
    """Each ray of `orbit` takes the measured ray that it meets in the plane through the axis.

    That is exact where the two have the same source, and right to first order where the source wobbles.
    """

    path: FreePath
    orbit: Orbit

    @property
    def is_needed(self) -> bool:
        if self.orbit.shape != self.path.shape:
            return True
        departures = length(FreePath.from_orbit(self.orbit).vectors - self.path.vectors).max(axis=0)
        reach = departures @ [1, 1, self.path.columns / 2, self.path.rows / 2]
        return bool(reach > _NEGLIGIBLE * min(self.orbit.pixel_at_axis, self.orbit.row_pitch))

    def _landings(self, view: int, rows: slice) -> tuple[NDArray, NDArray]:
        orbit = self.orbit
        path = self.path
        source, middle, column_step, row_step = path.vectors[view]
        normals, radii = path.normals(slice(view, view + 1))
        pitch = float(length(column_step))
        to_detector = np.linalg.inv(np.stack([column_step, row_step, pitch * normals[0]], axis=1)).T
        fan_angles = orbit.fan_angle(orbit.us)[:, None]
        radius = orbit.radii[view]
        level = radius * np.tan(fan_angles) * frames(orbit.angles[view])[0] + orbit.heights[view] * UP - source
        up = radius / np.cos(fan_angles) / orbit.level_distance(orbit.us)[:, None] * UP
        places = np.empty((2, rows.stop - rows.start, orbit.columns))
        bend = float(radii[0]) / pitch if path.curved else 0.0
        land_rays((source - middle) @ to_detector, level @ to_detector, up @ to_detector, orbit.vs[rows], bend, *places)
        return places[0] + (path.rows - 1) / 2, places[1] + (path.columns - 1) / 2

    def resample(self, view: int, rows: slice, read: Callable[[slice], NDArray]) -> NDArray:
        """The upright `rows` of a view; `read` gives rows of the measured one."""
        return _sampled(*self._landings(view, rows), self.path.rows, read)


@dataclass(frozen=True)
class Straightened:
    """The same for a parallel or fan beam, whose `measured` detector is rolled or shifted in its own plane."""

    measured: Orbit
    orbit: Orbit

    def resample(self, view: int, rows: slice, read: Callable[[slice], NDArray]) -> NDArray:
        measured = self.measured
        row_shift, column_shift = (0.0, 0.0) if measured.shifts is None else measured.shifts[view]
        cos, sin = math.cos(measured.roll), math.sin(measured.roll)
        us = self.orbit.us[None]
        vs = self.orbit.vs[rows, None]
        at_rows = measured.row_at(vs * cos - us * sin - row_shift)
        at_columns = measured.column_at(us * cos + vs * sin - column_shift)
        return _sampled(at_rows, at_columns, measured.rows, read)


def _sampled(at_rows: NDArray, at_columns: NDArray, row_count: int, read: Callable[[slice], NDArray]) -> NDArray:
    needed = covering(at_rows.min() - 1, at_rows.max() + 1, row_count)
    image = np.empty(at_rows.shape, np.float32)
    sample_image(read(needed), needed.start, at_rows, at_columns, image)
    return image
