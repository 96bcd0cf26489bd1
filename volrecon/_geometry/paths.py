"""Source paths as per-view vectors."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from volrecon._errors import InputError
from volrecon._geometry import values
from volrecon._geometry.orbit import TURN
from volrecon._geometry.vectors import UP, frames


def _turn(views: int) -> NDArray:
    return np.arange(views) * TURN / views


def _count(views: Any, least: int) -> int:
    if values.count("views", views) < least:
        raise InputError(f"this path needs at least {least} views, not {views}.")
    return int(views)


def _upright(angles: NDArray, heights: Any, aim: Any, to_axis: Any, to_detector: Any, pixel_size: Any) -> NDArray:
    """Upright detectors whose middle looks at the axis at the height `aim`."""
    to_axis = values.number("source_to_axis", to_axis, positive=True)
    to_detector = values.number("source_to_detector", to_detector, positive=True)
    row_pitch, column_pitch = values.numbers("pixel_size", pixel_size, "row, column", positive=True, one_for_all=True)
    across, along = frames(angles)
    sources = np.reshape(heights, (-1, 1)) * UP - to_axis * along
    middles = sources + (np.reshape(aim, (-1, 1)) * UP - sources) * to_detector / to_axis
    return np.hstack([sources, middles, column_pitch * across, np.broadcast_to(row_pitch * UP, across.shape)])


def circle_and_line(
    views: int, *, source_to_axis: float, source_to_detector: float, pixel_size: Any, height: float
) -> NDArray:
    """A circle in z = 0, then a line `height` long that crosses it along z at angle 0, with views as far apart."""
    height, radius = (
        values.number(*pair, positive=True) for pair in (("height", height), ("source_to_axis", source_to_axis))
    )
    views = _count(views, 8)
    on_line = min(views - 4, max(2, round(views * height / (height + TURN * radius))))
    angles = np.concatenate([_turn(views - on_line), np.zeros(on_line)])
    heights = np.concatenate([np.zeros(views - on_line), np.linspace(-height / 2, height / 2, on_line)])
    return _upright(angles, heights, 0, source_to_axis, source_to_detector, pixel_size)


def two_circles(views: int, *, source_to_axis: float, source_to_detector: float, pixel_size: Any) -> NDArray:
    """Half of the views on a circle about z, and the rest on a circle about x."""
    views = _count(views, 8)
    first, second = (
        _upright(_turn(count), 0, 0, source_to_axis, source_to_detector, pixel_size)
        for count in (views // 2, views - views // 2)
    )
    return np.vstack([first, np.roll(second.reshape(-1, 4, 3), 1, axis=2).reshape(-1, 12)])


def saddle(views: int, *, source_to_axis: float, source_to_detector: float, pixel_size: Any, height: float) -> NDArray:
    """One turn with z = height / 2 * cos(2 * angle)."""
    angles = _turn(_count(views, 8))
    heights = values.number("height", height) / 2 * np.cos(2 * angles)
    return _upright(angles, heights, 0, source_to_axis, source_to_detector, pixel_size)


def helix(
    views: int, *, source_to_axis: float, source_to_detector: float, pixel_size: Any, turns: float, feed_per_turn: float
) -> NDArray:
    """A helix centred on z = 0, with the detector level with the source."""
    angles = np.linspace(0, TURN * values.number("turns", turns), _count(views, 2))
    heights = values.number("feed_per_turn", feed_per_turn) * (angles - angles.mean()) / TURN
    return _upright(angles, heights, heights, source_to_axis, source_to_detector, pixel_size)


PATHS = {"circle-and-line": circle_and_line, "two-circles": two_circles, "saddle": saddle, "helix": helix}
