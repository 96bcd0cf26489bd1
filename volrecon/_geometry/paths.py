"""Source paths as per-view vectors."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from volrecon._errors import InputError
from volrecon._geometry import values
from volrecon._geometry.orbit import TURN
from volrecon._geometry.vectors import UP, frames

PixelSize = float | Sequence[float]  # one pitch for both, or (row, column)
_LEAST_VIEWS = 8


def _turn(views: int) -> NDArray:
    return np.arange(views) * TURN / views


def _count(views: int, least: int) -> int:
    if values.count("views", views) < least:
        raise InputError(f"this path needs at least {least} views, not {views}.")
    return int(views)


class _Gantry(NamedTuple):
    """A source and its detector, as the caller gave them."""

    source_to_axis: float
    source_to_detector: float
    pixel_size: PixelSize


def _upright(gantry: _Gantry, angles: NDArray, heights: float | NDArray = 0, aim: float | NDArray = 0) -> NDArray:
    """Sources at `heights`, and upright detectors whose middle looks at the axis at the height `aim`."""
    to_axis = values.number("source_to_axis", gantry.source_to_axis, positive=True)
    to_detector = values.number("source_to_detector", gantry.source_to_detector, positive=True)
    row_pitch, column_pitch = values.numbers(
        "pixel_size", gantry.pixel_size, "row, column", positive=True, one_for_all=True
    )
    across, along = frames(angles)
    sources = np.reshape(heights, (-1, 1)) * UP - to_axis * along
    targets = np.reshape(aim, (-1, 1)) * UP
    middles = sources + (targets - sources) * to_detector / to_axis
    row_steps = np.broadcast_to(row_pitch * UP, across.shape)
    return np.hstack([sources, middles, column_pitch * across, row_steps])


def circle_and_line(
    views: int, *, source_to_axis: float, source_to_detector: float, pixel_size: PixelSize, height: float
) -> NDArray:
    """A circle in z = 0, then a line `height` long that crosses it along z at angle 0, with views as far apart."""
    height = values.number("height", height, positive=True)
    radius = values.number("source_to_axis", source_to_axis, positive=True)
    views = _count(views, _LEAST_VIEWS)
    by_length = round(views * height / (height + TURN * radius))
    on_line = min(views - 4, max(2, by_length))
    angles = np.concatenate([_turn(views - on_line), np.zeros(on_line)])
    heights = np.concatenate([np.zeros(views - on_line), np.linspace(-height / 2, height / 2, on_line)])
    return _upright(_Gantry(source_to_axis, source_to_detector, pixel_size), angles, heights)


def two_circles(views: int, *, source_to_axis: float, source_to_detector: float, pixel_size: PixelSize) -> NDArray:
    """Half of the views on a circle about z, and the rest on a circle about x."""
    views = _count(views, _LEAST_VIEWS)
    gantry = _Gantry(source_to_axis, source_to_detector, pixel_size)
    first = _upright(gantry, _turn(views // 2))
    second = _upright(gantry, _turn(views - views // 2))
    about_x = np.roll(second.reshape(-1, 4, 3), 1, axis=2)  # (x, y, z) becomes (z, x, y)
    return np.vstack([first, about_x.reshape(-1, 12)])


def saddle(
    views: int, *, source_to_axis: float, source_to_detector: float, pixel_size: PixelSize, height: float
) -> NDArray:
    """One turn with z = height / 2 * cos(2 * angle)."""
    angles = _turn(_count(views, _LEAST_VIEWS))
    heights = values.number("height", height) / 2 * np.cos(2 * angles)
    return _upright(_Gantry(source_to_axis, source_to_detector, pixel_size), angles, heights)


def helix(
    views: int,
    *,
    source_to_axis: float,
    source_to_detector: float,
    pixel_size: PixelSize,
    turns: float,
    feed_per_turn: float,
) -> NDArray:
    """A helix centred on z = 0, with the detector level with the source."""
    angles = np.linspace(0, TURN * values.number("turns", turns), _count(views, 2))
    heights = values.number("feed_per_turn", feed_per_turn) * (angles - angles.mean()) / TURN
    return _upright(_Gantry(source_to_axis, source_to_detector, pixel_size), angles, heights, aim=heights)


PATHS: dict[str, Callable[..., NDArray]] = {
    "circle-and-line": circle_and_line,
    "two-circles": two_circles,
    "saddle": saddle,
    "helix": helix,
}
