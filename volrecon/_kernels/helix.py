"""Weighted back-projection of a helix that was rebinned to parallel views (WFBP)."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from volrecon._kernels.isa import WIDEST, lane_numbers
from volrecon._kernels.jit import inline, kernel
from volrecon._kernels.layout import Block, aligned_zeros, with_rows
from volrecon._kernels.sampling import (
    BATCH,
    COS,
    FLAT,
    HEIGHT,
    RADIUS,
    SIN,
    TILE,
    Detector,
    angle_of,
    batches,
    clamp,
    fits_window,
    line_of,
    sample_anywhere,
    sample_window,
    store_taps,
    tile_count,
)
from volrecon._kernels.vector import (
    Floats,
    advance,
    fma,
    from_tuple,
    greatest,
    load,
    maximum,
    minimum,
    pointer,
    splat,
    sqrt,
    store,
    whole,
)

ABSENT = 1e7  # the height that marks a view which the scan does not hold
_LAST_RESORT = 1e-4  # the weight of a repeated edge row: it counts only where no measured row does
_SLOPE, _INTERCEPT, _WEIGHTS = 0, BATCH, 2 * BATCH  # the float work array, for each half turn
_OFFSET, _WINDOW = 0, BATCH  # the integer one


class Taper(NamedTuple):
    """A row's weight is min(1, top - q^2)^2, where q = scale * (row - middle), and zero beyond the detector."""

    middle: np.float32
    scale: np.float32
    top: np.float32
    overhang: np.float32  # repeated edge rows are a last resort while top - q^2 is above minus this


def add_helix(
    block: Block, views: NDArray, table: NDArray, first_columns: NDArray, detector: Detector, taps: int, taper: Taper,
    rise: float,
) -> None:  # fmt: skip
    """Add, for each direction of `views` [half turn, direction, column, row], the weighted mean over the half turns.

    Each half turn's columns start at its own `first_columns`, and `rise` is in slices a radian.
    A voxel that no half turn sees from some direction becomes NaN.
    """
    half_turns = len(views)
    ints, floats = aligned_zeros((half_turns, 2, BATCH), np.int32), aligned_zeros((half_turns, 2 + taps, BATCH))
    work = ints, floats, np.zeros((half_turns, 2), np.float32)
    for batch, batch_table in batches(views, table, taps):
        padded = with_rows(batch, max(batch.shape[3], 2 * WIDEST))
        lines = block.sums, block.spans, block.ys, block.xs, block.first_slice
        scan = padded, batch_table, first_columns, detector, taper, np.float32(rise)
        _add_helix(*lines, *scan, *work, lane_numbers(), (0,) * taps)


@inline
def _row_weight(row: Floats, taper: Taper) -> Floats:
    q = (row - taper.middle) * taper.scale
    inside = fma(q, -0.0 - q, taper.top)
    weight = clamp(inside, 0.0, 1.0)
    weight = weight * weight
    if taper.overhang > 0:
        return maximum(minimum(inside + taper.overhang, _LAST_RESORT), weight)
    return weight


@kernel
def _add_helix(
    sums: NDArray, spans: NDArray, ys: NDArray, xs: NDArray, first_slice: float, views: NDArray, table: NDArray,
    first_columns: NDArray, detector: Detector, taper: Taper, rise: float, ints_array: NDArray, floats_array: NDArray,
    seen: NDArray, numbers: tuple, tap_marks: tuple,
) -> None:  # fmt: skip
    lanes, step, taps = from_tuple(numbers), len(numbers), len(tap_marks)
    half_turns, count, columns, rows = views.shape
    data, all_ints, all_floats = pointer(views), pointer(ints_array), pointer(floats_array)
    reach = np.sqrt(taper.top + taper.overhang) / taper.scale
    below, above = detector.central_row - (taper.middle - reach), taper.middle + reach - detector.central_row
    for tile in range(tile_count(len(ys), len(xs))):
        for cell in range(TILE * TILE):
            iy, ix = line_of(tile, cell, len(xs))
            if iy >= len(ys) or ix >= len(xs) or spans[iy, ix, 0] >= spans[iy, ix, 1]:
                continue
            x, y, steepest = xs[ix], ys[iy], splat(lanes, 0.0)
            for turn in range(half_turns):
                own = advance(pointer(table), turn * 4 * BATCH)
                ints, floats = advance(all_ints, turn * 2 * BATCH), advance(all_floats, turn * (2 + taps) * BATCH)
                lowest, highest = splat(lanes, -1e9), splat(lanes, -1e9)
                for at in range(0, BATCH, step):
                    cos, sin = load(lanes, own, COS * BATCH + at), load(lanes, own, SIN * BATCH + at)
                    radius, across = load(lanes, own, RADIUS * BATCH + at), fma(cos, x, sin * y)
                    to_middle = sqrt(radius * radius - across * across)
                    distance = fma(cos, y, fma(sin, -x, to_middle))
                    if detector.shape == FLAT:
                        distance = distance * to_middle / radius
                    column = fma(across, detector.column_scale, detector.central_column)
                    weights = advance(floats, _WEIGHTS)
                    first = store_taps(weights, at, column, splat(lanes, 1.0), first_columns[turn], columns, taps)
                    store(ints, _OFFSET + at, ((whole(lanes + at) + turn * count) * columns + first) * rows)
                    height = fma(angle_of(across, to_middle, radius), rise, load(lanes, own, HEIGHT * BATCH + at))
                    slope, run = detector.row_scale / distance, distance * (1 / detector.row_scale)
                    store(floats, _SLOPE + at, slope)
                    store(floats, _INTERCEPT + at, detector.central_row - slope * height)
                    steepest = maximum(slope, steepest)
                    lowest = maximum(fma(run, below, first_slice - height), lowest)
                    highest = maximum(fma(run, above, height - first_slice), highest)
                seen[turn, 0], seen[turn, 1] = -greatest(lowest) - 0.01, greatest(highest) + 0.01
            windowed = fits_window(lanes, greatest(steepest))
            line = advance(pointer(sums), (iy * len(xs) + ix) * sums.shape[2])
            for z in range(spans[iy, ix, 0] // step * step, spans[iy, ix, 1], step):
                first_turn, end_turn = half_turns, 0
                for turn in range(half_turns):
                    if seen[turn, 0] < z + step - 1 and seen[turn, 1] > z:
                        first_turn, end_turn = min(first_turn, turn), turn + 1
                for turn in range(first_turn, end_turn):
                    floats = advance(all_floats, turn * (2 + taps) * BATCH)
                    for at in range(0, BATCH, step):
                        slope, intercept = load(lanes, floats, _SLOPE + at), load(lanes, floats, _INTERCEPT + at)
                        start = clamp(fma(slope, first_slice + z, intercept), 0.0, rows - 2 * step)
                        store(all_ints, turn * 2 * BATCH + _WINDOW + at, whole(start))
                total, heights = load(lanes, line, z), lanes + (first_slice + z)
                for view in range(count):
                    weighted, normaliser = splat(lanes, 0.0), splat(lanes, 0.0)
                    for turn in range(first_turn, end_turn):
                        ints = advance(all_ints, turn * 2 * BATCH + view)
                        floats = advance(all_floats, turn * (2 + taps) * BATCH + view)
                        row = fma(heights, floats[_SLOPE], floats[_INTERCEPT])
                        source, weights = advance(data, ints[_OFFSET]), advance(floats, _WEIGHTS)
                        weight = _row_weight(row, taper)
                        if windowed:
                            # A row beyond the window picks some finite value, and its weight is zero.
                            value = sample_window(row, ints[_WINDOW], source, rows, weights, taps)
                        else:
                            value = sample_anywhere(clamp(row, 0.0, rows - 1.001), source, rows, weights, taps)
                        weighted, normaliser = fma(weight, value, weighted), normaliser + weight
                    total = total + weighted / normaliser
                store(line, z, total)
