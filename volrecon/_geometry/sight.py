"""What the views of any path see. Points and limits are in (x, y, z) order."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from volrecon._geometry.vectors import FreePath, dot, unit

_LINES = 25  # a side, that sample a region
_PASSES = 3  # each on the box that the one before has found


def spread(count: int, most: int) -> NDArray:
    """At most so many numbers below `count`, with the first and the last."""
    return np.unique(np.linspace(0, count - 1, min(count, most)).round().astype(int))


class Limits(NamedTuple):
    lows: NDArray
    highs: NDArray

    @property
    def middle(self) -> NDArray:
        return (self.lows + self.highs) / 2

    @property
    def sizes(self) -> NDArray:
        return self.highs - self.lows

    def joined(self, other: "Limits") -> "Limits":
        return Limits(np.minimum(self.lows, other.lows), np.maximum(self.highs, other.highs))

    def cut_to(self, other: "Limits") -> "Limits":
        return Limits(np.maximum(self.lows, other.lows), np.minimum(self.highs, other.highs))

    def widened(self, margins: NDArray) -> "Limits":
        return Limits(self.lows - margins, self.highs + margins)

    def along(self, axis: int, low: float, high: float) -> "Limits":
        """With other limits on one axis."""
        is_axis = np.arange(3) == axis
        return Limits(np.where(is_axis, low, self.lows), np.where(is_axis, high, self.highs))


class Region(NamedTuple):
    """Evenly spaced lines along one axis, each from its start to its end."""

    starts: NDArray
    ends: NDArray
    limits: Limits


@dataclass(frozen=True)
class Sight:
    """A view sees the points with walls @ point <= reaches, for its four walls."""

    walls: NDArray  # [view, wall, xyz]
    reaches: NDArray  # [view, wall]

    @classmethod
    def of(cls, path: FreePath, views: NDArray, windows: NDArray | None = None) -> "Sight":
        """`windows` are [view, (rows, columns), (from, to)] in pixels from the middle; by default the detectors."""
        if windows is None:
            whole = np.outer([path.rows, path.columns], [-0.5, 0.5])
            return cls(*_walls(path, views, whole))
        parts = [_walls(path, views[place : place + 1], window) for place, window in enumerate(windows)]
        return cls(np.concatenate([walls for walls, _ in parts]), np.concatenate([reaches for _, reaches in parts]))

    def sees(self, point: NDArray) -> NDArray:
        return (self.walls @ point <= self.reaches).all(axis=1)

    def spans(self, points: NDArray, axis: int) -> tuple[NDArray, NDArray]:
        """[view, line]: between which coordinates the lines along `axis` through `points` are seen."""
        feet = np.where(np.arange(3) == axis, 0, points)
        slopes = self.walls[..., axis, None]
        slopes = np.copysign(np.maximum(np.abs(slopes), 1e-9), slopes)
        bounds = (self.reaches[..., None] - self.walls @ feet.T) / slopes
        return np.where(slopes < 0, bounds, -np.inf).max(axis=1), np.where(slopes > 0, bounds, np.inf).min(axis=1)

    def region(self, within: Limits, axis: int, groups: NDArray, needed: int) -> Region | None:
        """What is seen by some view of each of `needed` groups. `groups` numbers them from 0, and rises."""
        firsts = np.flatnonzero(np.diff(groups, prepend=-1))
        low, high = within.lows[axis], within.highs[axis]
        bounds = within
        found = None
        for _ in range(_PASSES):
            sides = [np.linspace(within.lows[k], within.highs[k], 1 if k == axis else _LINES) for k in range(3)]
            points = np.stack(np.meshgrid(*sides), axis=-1).reshape(-1, 3)
            starts, ends = self.spans(points, axis)
            starts = np.maximum(starts, low)
            ends = np.minimum(ends, high)
            is_seen = starts < ends
            starts = np.sort(np.minimum.reduceat(np.where(is_seen, starts, np.inf), firsts), axis=0)[needed - 1]
            ends = np.sort(np.maximum.reduceat(np.where(is_seen, ends, -np.inf), firsts), axis=0)[-needed]
            is_inside = starts < ends
            if not is_inside.any():
                break
            lines = Limits(points[is_inside].min(axis=0), points[is_inside].max(axis=0))
            steps = within.sizes / (_LINES - 1)
            limits = lines.widened(steps / 2).along(axis, starts[is_inside].min(), ends[is_inside].max())
            found = Region(starts[is_inside], ends[is_inside], limits.cut_to(bounds))
            # A little short of the next line, so that the next pass does not repeat this one.
            within = lines.widened(0.7 * steps).cut_to(bounds)
        return found


def _walls(path: FreePath, views: NDArray, window: NDArray) -> tuple[NDArray, NDArray]:
    corners = window[0, [0, 0, 1, 1]], window[1, [0, 1, 1, 0]]
    pixels = path.points(views, *corners)
    rays = pixels - path.origins(views, *corners)
    walls = unit(np.cross(rays, np.roll(pixels, 1, axis=1) - pixels))
    inside = path.points(views, window[:1].mean(axis=1), window[1:].mean(axis=1))
    walls *= -np.sign(dot(walls, inside - pixels))[..., None]
    return walls, dot(walls, pixels)
