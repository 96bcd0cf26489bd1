"""Recognising a circle or a helix in per-view vectors."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from volrecon._geometry.orbit import TURN, Orbit
from volrecon._geometry.vectors import FreePath, dot, frames, length, unit

_MOST_TILT = math.radians(10)  # and roll
_MOST_RADIAL_WOBBLE = 0.05  # of the radius
_MOST_AXIAL_WOBBLE = 0.02  # likewise
_MOST_AXIAL_SHARE = 0.1  # of the detector's height at the axis
_LEAST_VIEWS = 4
_STEEP = 0.7  # the z of a unit step that runs more up than across


Placing = Callable[[Orbit, NDArray, NDArray], Orbit | None]  # gives an orbit the sources' radii and heights


def fit_orbit(path: FreePath, place: Placing | None = None) -> Orbit | None:
    """The orbit that `path` follows up to small departures, with an upright detector that all views fill.

    On a circle the orbit keeps each source's true place. On a helix only the angle is each view's own.
    """
    x, y, z = path.sources.T
    angles = np.arctan2(x, -y)
    radii = np.hypot(x, y)
    radius = float(np.median(radii))
    is_round = np.abs(radii - radius).max() < _MOST_RADIAL_WOBBLE * radius
    if len(angles) < _LEAST_VIEWS or not is_round or path.beam != "cone":
        return None

    # The rows of a flat detector may run along z, and either step may point backwards.
    is_turned = not path.curved and abs(unit(path.column_steps)[0, 2]) > _STEEP
    level = path.row_steps if is_turned else path.column_steps
    upward = path.column_steps if is_turned else path.row_steps
    _, along = frames(angles)
    if not _faces_the_axis(path, along, upward):
        return None

    to_middles = path.middles - path.sources
    distances = length(to_middles[:, :2]) if path.curved else dot(to_middles, along)
    orbit = Orbit(
        beam="cone",
        curved=path.curved,
        rows=path.columns if is_turned else path.rows,
        columns=path.rows if is_turned else path.columns,
        row_pitch=float(np.median(length(upward))),
        column_pitch=float(np.median(length(level))),
        angles=angles,
        source_to_axis=radius,
        source_to_detector=float(np.median(distances)),
    )
    placed = (place or _place_sources)(orbit, radii, z)
    return None if placed is None else _fit_detector(placed, path, is_turned)


def upright_part(orbit: Orbit) -> Orbit | None:
    """The upright detector that all views of a rolled or shifting one fill; None if that is under half of it."""
    ends = np.array([-0.5, 0, 0.5])
    own_us = orbit.column_offset + ends[None] * (orbit.columns - 1) * orbit.column_pitch
    own_vs = orbit.row_offset + ends[:, None] * (orbit.rows - 1) * orbit.row_pitch
    views = range(1 if orbit.shifts is None else len(orbit.angles))
    places = np.array([np.broadcast_arrays(*orbit.pixel_places(view, own_us, own_vs)) for view in views])
    return _filled_detector(replace(orbit, roll=0.0, shifts=None), places[:, 0], places[:, 1])


def _faces_the_axis(path: FreePath, along: NDArray, upward: NDArray) -> bool:
    """Whether every detector is about upright and about square to `along`, the direction of its central ray."""
    normals, _ = path.normals()
    # The middle of a curved detector faces the source wherever it lies on the arc.
    ideal_normals = unit((path.middles - path.sources) * [1, 1, 0]) if path.curved else along
    facing = dot(normals, ideal_normals).min()
    uprightness = np.abs(unit(upward)[:, 2]).min()
    is_beyond_axis = dot(normals, along).min() > 0
    return min(facing, uprightness) >= math.cos(_MOST_TILT) and is_beyond_axis


def _place_sources(orbit: Orbit, radii: NDArray, heights: NDArray) -> Orbit | None:
    row = orbit.row_pitch * orbit.row_shrink
    allowed = min(_MOST_AXIAL_WOBBLE * orbit.source_to_axis, max(row, _MOST_AXIAL_SHARE * orbit.rows * row))
    middle = float(heights.max() + heights.min()) / 2
    if np.abs(heights - middle).max() <= allowed:
        wobble = np.stack([radii - orbit.source_to_axis, heights - middle], axis=1)
        return replace(orbit, angles=np.unwrap(orbit.angles), z_start=middle, wobble=wobble)
    for order in (np.arange(len(heights)), np.argsort(heights)):  # as listed, or shuffled
        angles = np.empty(len(heights))
        angles[order] = np.unwrap(orbit.angles[order])
        if np.ptp(angles) > math.pi:
            rise, start = np.polyfit(angles - angles[0], heights, 1)
            helix = replace(orbit, angles=angles, feed=float(rise) * TURN, z_start=float(start))
            if np.abs(helix.heights - heights).max() <= allowed:
                return helix
    return None


def _fit_detector(orbit: Orbit, path: FreePath, is_turned: bool) -> Orbit | None:
    ends = np.array([-1, 0, 1])
    end_rows = ends[:, None] * (path.rows - 1) / 2
    end_columns = ends[None] * (path.columns - 1) / 2
    points = path.points(slice(None), end_rows, end_columns)
    if is_turned:
        points = points.swapaxes(1, 2)
    return _filled_detector(orbit, *seen_from_orbit(orbit, path, points))


def _filled_detector(orbit: Orbit, us: NDArray, vs: NDArray) -> Orbit | None:
    """From where each view's corners and middles lie, [view, 3, 3]."""
    rows, row_offset = _common_part(vs, orbit.rows, orbit.row_pitch)
    columns, column_offset = _common_part(us.swapaxes(1, 2), orbit.columns, orbit.column_pitch)
    if rows < orbit.rows / 2 or columns < orbit.columns / 2:
        return None
    return replace(orbit, rows=rows, columns=columns, row_offset=row_offset, column_offset=column_offset)


def seen_from_orbit(orbit: Orbit, path: FreePath, points: NDArray) -> tuple[NDArray, NDArray]:
    """The (u, v) of the orbit's ray that meets the ray to each of `points` in the plane through the axis."""
    across, along = (axis[:, None, None] for axis in frames(orbit.angles))
    sources = path.sources[:, None, None]
    rays = points - sources
    meetings = sources - rays * (dot(sources, along) / dot(rays, along))[..., None]
    sideways = dot(meetings, across)
    above = meetings[..., 2] - orbit.heights[:, None, None]
    radii = orbit.radii[:, None, None]
    us = orbit.u_at(np.arctan2(sideways, radii))
    vs = above * orbit.level_distance(us) / np.hypot(sideways, radii)
    return us, vs


def _common_part(places: NDArray, count: int, pitch: float) -> tuple[int, float]:
    """The count and offset of pixels that all views hold, in step with the usual view's. Edges are on axis 1."""
    middle = float(np.median(places[:, 1, 1]))
    slack = 0.5 if count > 1 else math.inf
    low = places.min(axis=1).max()
    high = places.max(axis=1).min()
    first = math.ceil(max(0, (low - middle) / pitch + (count - 1) / 2 - slack))
    last = math.floor(min(count - 1, (high - middle) / pitch + (count - 1) / 2 + slack))
    offset = middle + (first + last - (count - 1)) / 2 * pitch
    return last - first + 1, offset
