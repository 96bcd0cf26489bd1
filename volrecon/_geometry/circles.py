"""Recognising several circles, one above the other, in per-view vectors."""

import math
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from volrecon._geometry.angles import find_arc
from volrecon._geometry.carried import PlanarPath
from volrecon._geometry.fitting import fit_orbit, upright_part
from volrecon._geometry.orbit import TURN, Orbit
from volrecon._geometry.vectors import FreePath, Geometry, length

_LEAST_GAP = 0.02  # between circles, as a share of the detector's height
_MOST_CIRCLES = 200
_FEWEST_VIEWS = 8  # of a circle; a saddle has four views at each height
_LEVEL = 0.2  # rows by which the heights of a parallel or fan beam's circle may differ
_ROUNDING = 1e-6  # radians


@dataclass(frozen=True, eq=False)
class Circle:
    views: NDArray  # their numbers in the whole scan
    geometry: Geometry
    orbit: Orbit  # with an upright detector

    def margins(self, zs: NDArray, radii: NDArray) -> NDArray:
        """How far, in z, each point lies inside the double cone that every view sees; [z, *radii's axes]."""
        orbit = self.orbit
        above = zs.reshape(-1, *[1] * radii.ndim) - orbit.z_start
        low, high = orbit.v_edges
        radii = radii * (orbit.beam == "cone")
        near, far = (orbit.row_shrink + side * radii / orbit.source_to_detector for side in (-1, 1))
        return np.minimum(above - np.maximum(low * near, low * far), np.minimum(high * near, high * far) - above)


def stacked_circles(path: FreePath) -> list[Circle]:
    """From the lowest up; none unless the path is two or more circles about z, each of at least half a turn."""
    heights = path.heights if isinstance(path, PlanarPath) else path.sources[:, 2]
    order = np.argsort(heights, kind="stable")
    row = float(np.median(length(path.row_steps)))
    if path.beam == "cone":
        row *= float(np.median(length(path.sources[:, :2]) / length(path.middles - path.sources)))
    starts = np.flatnonzero(np.diff(heights[order]) > _LEAST_GAP * path.rows * row) + 1
    if not 0 < len(starts) < _MOST_CIRCLES:
        return []
    circles = []
    for views in map(np.sort, np.split(order, starts)):
        circle = _planar_circle(path, views) if isinstance(path, PlanarPath) else _cone_circle(path, views)
        if (
            circle is None
            or len(views) < _FEWEST_VIEWS
            or find_arc(circle.orbit.angles, TURN).length < math.pi - _ROUNDING
        ):
            return []
        circles.append(circle)
    return circles


def _cone_circle(path: FreePath, views: NDArray) -> Circle | None:
    part = replace(path, vectors=path.vectors[views])
    orbit = fit_orbit(part)
    return None if orbit is None or orbit.is_helix else Circle(views, part, orbit)


def _planar_circle(path: PlanarPath, views: NDArray) -> Circle | None:
    heights = path.heights[views]
    if path.tilt or np.ptp(heights) > _LEVEL * path.level.row_pitch:
        return None
    measured = path.level_at(views, float(np.median(heights)))
    orbit = measured if measured.is_upright else upright_part(measured)
    return None if orbit is None else Circle(views, measured, orbit)
