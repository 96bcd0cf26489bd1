"""Recognising several circles, one above the other, in per-view vectors."""

import math
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from volrecon._geometry.angles import find_arc
from volrecon._geometry.fitting import fit_orbit
from volrecon._geometry.orbit import TURN, Orbit
from volrecon._geometry.vectors import FreePath, length

_LEAST_GAP = 0.02  # between circles, as a share of the detector's height
_MOST_CIRCLES = 200


@dataclass(frozen=True, eq=False)
class Circle:
    views: NDArray  # their numbers in the whole scan
    path: FreePath
    orbit: Orbit

    def margins(self, zs: NDArray, radii: NDArray) -> NDArray:
        """How far, in z, each point lies inside the double cone that every view sees; [z, *radii's axes]."""
        orbit = self.orbit
        above = zs.reshape(-1, *[1] * radii.ndim) - orbit.z_start
        low, high = orbit.v_edges
        near, far = ((orbit.source_to_axis + side * radii) / orbit.source_to_detector for side in (-1, 1))
        return np.minimum(above - np.maximum(low * near, low * far), np.minimum(high * near, high * far) - above)


def stacked_circles(path: FreePath) -> list[Circle]:
    """From the lowest up; none unless the path is two or more circles about z, each of at least half a turn."""
    heights = path.sources[:, 2]
    order = np.argsort(heights, kind="stable")
    detector_height = path.rows * float(np.median(length(path.row_steps)))
    shrink = float(np.median(length(path.sources[:, :2]) / length(path.middles - path.sources)))
    starts = np.flatnonzero(np.diff(heights[order]) > _LEAST_GAP * detector_height * shrink) + 1
    if not 0 < len(starts) < _MOST_CIRCLES:
        return []
    circles = []
    for views in map(np.sort, np.split(order, starts)):
        part = replace(path, vectors=path.vectors[views])
        orbit = fit_orbit(part)
        if orbit is None or orbit.is_helix or find_arc(orbit.angles, TURN).length < math.pi:
            return []
        circles.append(Circle(views, part, orbit))
    return circles
