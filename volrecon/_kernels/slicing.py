"""Interpolation along z of a helical scan, to the rays of planar slices."""

import math

import numpy as np
from numpy.typing import NDArray

from volrecon._kernels.jit import inline, kernel
from volrecon._kernels.resampling import cubic_taps


@inline
def _merge(heights: NDArray, values: NDArray, count: int, new_heights: NDArray, new_values: NDArray) -> int:
    """Merge a sorted run into the first `count` sorted samples, from the back; return the new count."""
    old, new = count - 1, len(new_heights) - 1
    while new >= 0:
        if old >= 0 and heights[old] > new_heights[new]:
            heights[old + new + 1], values[old + new + 1] = heights[old], values[old]
            old -= 1
        else:
            heights[old + new + 1], values[old + new + 1] = new_heights[new], new_values[new]
            new -= 1
    return count + len(new_heights)


@inline
def _mean(heights: NDArray, values: NDArray, count: int, at: int, low: float, high: float) -> float:
    """The mean from `low` to `high` of the line through the samples, where sample `at` is the first above `low`."""
    total, start = 0.0, low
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
        start, at = end, at + 1


@kernel
def interpolate_slices(
    views: NDArray, view_angles: NDArray, window: tuple[float, float], origin: float, rise: float, row_heights: NDArray,
    angles: NDArray, turns_to_ray: NDArray, ray_columns: NDArray, slices: NDArray, thickness: float, planar: NDArray,
) -> None:  # fmt: skip
    """Fill `planar` [angle, slice, column] from `views` [view, row, column], which are sorted by `view_angles`.

    The line of column c at angle b is measured again at b + turns_to_ray[c, k], by column ray_columns[c, k] unless
    that is NaN, and whole turns later; only angles within `window` are used. The source is at origin + rise * b,
    and row r of column c passes the axis row_heights[c, r] above it.
    """
    _, rows, columns = views.shape
    room = (int((window[1] - window[0]) / (2 * math.pi)) + 2) * ray_columns.shape[1] * rows
    heights, values, run_heights, run_values = np.empty(room), np.empty(room), np.empty(rows), np.empty(rows)
    for i in range(len(angles)):
        for c in range(columns):
            count = 0
            for k in range(ray_columns.shape[1]):
                if math.isnan(ray_columns[c, k]):
                    continue
                indices, weights = cubic_taps(ray_columns[c, k], columns)
                start = angles[i] + turns_to_ray[c, k]
                first, last = (window[0] - start) / (2 * math.pi), (window[1] - start) / (2 * math.pi)
                before = 0
                for turn in range(math.ceil(first - 1e-9), math.floor(last + 1e-9) + 1):
                    angle, end = start + 2 * math.pi * turn, len(view_angles) - 1
                    while end - before > 1:
                        probe = (before + end) // 2
                        before, end = (probe, end) if view_angles[probe] <= angle else (before, probe)
                    share = (angle - view_angles[before]) / max(view_angles[end] - view_angles[before], 1e-12)
                    share = min(max(share, 0.0), 1.0)
                    for r in range(rows):
                        run_heights[r], run_values[r] = origin + rise * angle + row_heights[c, r], 0.0
                    for tap in range(4):
                        if weights[tap] != 0:
                            for r in range(rows):
                                early, late = views[before, r, indices[tap]], views[end, r, indices[tap]]
                                run_values[r] += weights[tap] * (early + share * (late - early))
                    count = _merge(heights, values, count, run_heights, run_values)
            at = 0
            for s in range(len(slices)):
                low, high = slices[s] - thickness / 2, slices[s] + thickness / 2
                while at < count and heights[at] <= low:
                    at += 1
                planar[i, s, c] = _mean(heights, values, count, at, low, high) if count else 0.0
