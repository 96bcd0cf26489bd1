"""A circle whose views are tilted out of their plane, or each lifted to a height of its own."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from volrecon._geometry.grid import centred
from volrecon._geometry.orbit import Orbit
from volrecon._geometry.vectors import UP, FreePath, frames, unit


def carry(path: FreePath, angles: NDArray, tilt: float, heights: NDArray) -> FreePath:
    """The views of a circle in z = 0, each turned about its columns' direction and then lifted.

    The central ray (-sin b, cos b, 0) becomes (-sin b cos t, cos b cos t, sin t), for the `tilt` t in radians.
    """
    across, along = frames(angles)
    up = np.broadcast_to(UP, across.shape)
    cos, sin = math.cos(tilt), math.sin(tilt)
    level_axes = np.stack([across, along, up], axis=1)
    tilted_axes = np.stack([across, cos * along + sin * up, cos * up - sin * along], axis=1)
    vectors = path.vectors @ level_axes.swapaxes(1, 2) @ tilted_axes if tilt else path.vectors.copy()
    vectors[:, :2, 2] += heights[:, None]
    return replace(path, vectors=vectors)


@dataclass(frozen=True, eq=False, kw_only=True)
class PlanarPath(FreePath):
    """The same for a parallel or a fan beam. Its `sources` are where the rays to the detectors' middles start."""

    level: Orbit  # the circle in z = 0
    tilt: float
    heights: NDArray

    @classmethod
    def of(cls, level: Orbit, tilt: float, heights: NDArray) -> "PlanarPath":
        _, along = frames(level.angles)
        shifts = np.zeros((len(along), 2)) if level.shifts is None else level.shifts
        path = FreePath.from_orbit(level).rolled(along, math.degrees(level.roll), shifts)
        vectors = path.vectors.copy()
        if level.beam == "parallel":
            vectors[:, 0] = path.middles - level.columns * level.column_pitch * along
        else:
            vectors[:, 0, 2] = path.middles[:, 2]
        carried = carry(replace(path, vectors=vectors), level.angles, tilt, heights)
        return cls(carried.vectors, level.rows, level.columns, level.curved, level=level, tilt=tilt, heights=heights)

    @property
    def beam(self) -> str:
        return self.level.beam

    def level_at(self, views: NDArray, height: float) -> Orbit:
        """The circle of some `views`, without the tilt."""
        level = self.level
        shifts = None if level.shifts is None else level.shifts[views]
        return replace(level, angles=level.angles[views], shifts=shifts, z_start=height)

    def origins(self, views: slice | NDArray, rows: float | NDArray, columns: float | NDArray) -> NDArray:
        sources = super().origins(views, rows, columns)
        if self.beam == "fan":
            return sources + np.asarray(rows, float)[..., None] * self.row_steps[views].reshape(sources.shape)
        return self.points(views, rows, columns) + (sources - self.middles[views].reshape(sources.shape))

    def rays(self, view: int) -> tuple[NDArray, NDArray]:
        pixels = slice(view, view + 1), centred(self.rows)[:, None], centred(self.columns)[None]
        origins = self.origins(*pixels)[0]
        return origins, self.points(*pixels)[0] - origins

    def regridded(self, shape: Sequence[int], scale: Sequence[float], shift: Sequence[float]) -> "PlanarPath":
        return PlanarPath.of(self.level.regridded(shape, scale, shift), self.tilt, self.heights)

    def astra_vectors(self) -> NDArray:
        vectors = self.vectors.copy()
        if self.beam == "parallel":
            vectors[:, 0] = unit(self.middles - self.sources)
        return vectors

    def describe(self) -> str:
        tilt = f", axis tilted by {math.degrees(self.tilt):.4g} degrees" if self.tilt else ""
        heights = f", at z = {self.heights.min():.5g} to {self.heights.max():.5g}" if np.ptp(self.heights) else ""
        return f"{self.level.describe()}{tilt}{heights}"


def as_path(orbit: Orbit) -> FreePath:
    """With the rays of any beam, and of a detector that is out of true."""
    if orbit.beam == "cone":
        return FreePath.from_orbit(orbit)
    return PlanarPath.of(replace(orbit, feed=0.0, z_start=0.0), 0.0, orbit.heights)
