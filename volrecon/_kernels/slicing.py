"""Interpolation along z of a helical scan, to the rays of planar slices.

A ray's value is the mean, over the slice's thickness, of the broken line through all its measurements along z
(Crawford and King, 1990; Taguchi and Aradate, 1998).
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from volrecon._kernels.jit import inline, kernel
from volrecon._kernels.resampling import cubic_taps

_TURN = 2 * math.pi
_ROUNDING = 1e-9  # turns


class HelicalViews(NamedTuple):
    images: NDArray  # [view, row, column]
    angles: NDArray  # rising
    window: tuple[float, float]  # only angles between these are used


class HelicalRays(NamedTuple):
    """The line of column c at angle b is measured at b + turns[c, k] and whole turns later, by column columns[c, k]."""

    turns: NDArray
    columns: NDArray  # NaN where there is no such measurement
    origin: float  # the source is at z = origin + rise * b
    rise: float
    row_heights: NDArray  # row r of column c passes the axis row_heights[c, r] above the source


@inline
def _merge(heights: NDArray, values: NDArray, count: int, new_heights: NDArray, new_values: NDArray) -> int:
    """Merge a sorted run into the first `count` sorted samples, from the back; return the new count."""
    old = count - 1
    new = len(new_heights) - 1
    while new >= 0:
        place = old + new + 1
        if old >= 0 and heights[old] > new_heights[new]:
            heights[place] = heights[old]
            values[place] = values[old]
            old -= 1
        else:
            heights[place] = new_heights[new]
            values[place] = new_values[new]
            new -= 1
    return count + len(new_heights)


@inline
def _mean(heights: NDArray, values: NDArray, count: int, at: int, low: float, high: float) -> float:
    """The mean from `low` to `high` of the line through the samples, where sample `at` is the first above `low`."""
    total = 0.0
    start = low
    while True:
        end = high if at == count else min(high, heights[at])
        if at == 0 or at == count:
            middle = values[min(at, count - 1)]
        elif heights[at] > heights[at - 1]:
            share = ((start + end) / 2 - heights[at - 1]) / (heights[at] - heights[at - 1])
            middle = values[at - 1] + share * (values[at] - values[at - 1])
        else:
            middle = 0.0
        if high == low:
            return middle
        total += middle * (end - start)
        if end >= high:
            return total / (high - low)
        start = end
        at += 1


@inline
def _neighbours(angles: NDArray, angle: float, before: int) -> tuple[int, int]:
    """The two views round `angle`, by bisection from view `before` on."""
    after = len(angles) - 1
    while after - before > 1:
        probe = (before + after) // 2
        if angles[probe] <= angle:
            before = probe
        else:
            after = probe
    return before, after


@kernel
def interpolate_slices(
    measured: HelicalViews, rays: HelicalRays, angles: NDArray, slices: NDArray, thickness: float, planar: NDArray
) -> None:
    """Fill `planar` [angle, slice, column] for these `angles` and the rising heights `slices`."""
    views, view_angles, window = measured
    turns_to_ray, ray_columns, origin, rise, row_heights = rays
    _, rows, columns = views.shape
    room = (int((window[1] - window[0]) / _TURN) + 2) * ray_columns.shape[1] * rows
    heights = np.empty(room)  # of all the measurements of one ray
    values = np.empty(room)
    run_heights = np.empty(rows)  # of those in one view
    run_values = np.empty(rows)
    for i in range(len(angles)):
        for c in range(columns):
            count = 0
            for k in range(ray_columns.shape[1]):
                if math.isnan(ray_columns[c, k]):
                    continue
                indices, weights = cubic_taps(ray_columns[c, k], columns)
                start = angles[i] + turns_to_ray[c, k]
                first_turn = math.ceil((window[0] - start) / _TURN - _ROUNDING)
                last_turn = math.floor((window[1] - start) / _TURN + _ROUNDING)
                before = 0
                for turn in range(first_turn, last_turn + 1):
                    angle = start + _TURN * turn
                    before, after = _neighbours(view_angles, angle, before)
                    share = (angle - view_angles[before]) / max(view_angles[after] - view_angles[before], 1e-12)
                    share = min(max(share, 0.0), 1.0)
                    for r in range(rows):
                        run_heights[r] = origin + rise * angle + row_heights[c, r]
                        run_values[r] = 0.0
                    for tap in range(4):
                        if weights[tap] != 0:
                            for r in range(rows):
                                early = views[before, r, indices[tap]]
                                late = views[after, r, indices[tap]]
                                run_values[r] += weights[tap] * (early + share * (late - early))
                    count = _merge(heights, values, count, run_heights, run_values)
            at = 0
            for s in range(len(slices)):
                low = slices[s] - thickness / 2
                high = slices[s] + thickness / 2
                while at < count and heights[at] <= low:
                    at += 1
                planar[i, s, c] = _mean(heights, values, count, at, low, high) if count else 0.0
