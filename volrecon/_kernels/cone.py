"""Back-projection of cone-beam views from sources on a circle or a helix."""

import numpy as np
from numpy.typing import NDArray

from volrecon._kernels.isa import WIDEST, lane_numbers
from volrecon._kernels.jit import inline, kernel
from volrecon._kernels.layout import Block, aligned_zeros, with_rows
from volrecon._kernels.sampling import (
    BATCH,
    HEIGHT,
    TILE,
    Detector,
    batches,
    clamp,
    fits_window,
    line_of,
    locate,
    sample_anywhere,
    sample_window,
    store_taps,
    tile_count,
)
from volrecon._kernels.vector import (
    Floats,
    Pointer,
    advance,
    fma,
    fraction,
    from_tuple,
    greatest,
    load,
    maximum,
    pointer,
    splat,
    store,
    where_positive,
    whole,
    width,
)

_GROUP = 4  # vectors of slices that share one pass over the views
_SLOPE, _INTERCEPT, _WEIGHTS = 0, BATCH, 2 * BATCH  # the float work array
_OFFSET, _WINDOWS = 0, BATCH  # the integer one


def add_cone(block: Block, views: NDArray, table: NDArray, detector: Detector, taps: int, power: int) -> None:
    """Add filtered `views` [view, column, row], weighted by one over the distance to the `power` of 1 or 2.

    A voxel beyond the rows that were read gets the nearest row or nothing, so those rows must be zero if it is kept.
    """
    work = aligned_zeros((1 + _GROUP, BATCH), np.int32), aligned_zeros((2 + taps, BATCH))
    for batch, batch_table in batches(views, table, taps):
        padded = with_rows(batch, max(batch.shape[2], 2 * WIDEST))
        lines = block.sums, block.spans, block.ys, block.xs, block.first_slice
        _add_cone(*lines, padded, batch_table, detector, power, *work, lane_numbers(), (0,) * taps)


@inline
def _store_windows(lanes: Floats, ints: Pointer, floats: Pointer, z: float, low: int, high: int) -> None:
    """For each view, the first of the rows that the vector of slices from `z` on needs.

    Where they allow it, the window starts a whole number of vectors into the column: an aligned load is one, not two.
    """
    step = width(lanes)
    for at in range(0, BATCH, step):
        slope, intercept = load(lanes, floats, _SLOPE + at), load(lanes, floats, _INTERCEPT + at)
        first = clamp(fma(slope, z, intercept), low, high - 2 * step)
        aligned = first - fraction((first - low) * (1 / step)) * step
        spare = aligned + (2 * step - 1.01) - fma(slope, z + (step - 1), intercept)
        store(ints, at, whole(where_positive(spare, aligned + 0.5, first)))


@inline
def _rows(z: Floats, floats: Pointer, low: int, high: int) -> Floats:
    return clamp(fma(z, floats[_SLOPE], floats[_INTERCEPT]), low, high - 1.001)


@kernel
def _add_cone(
    sums: NDArray, spans: NDArray, ys: NDArray, xs: NDArray, first_slice: float, views: NDArray, table: NDArray,
    detector: Detector, power: int, ints_array: NDArray, floats_array: NDArray, numbers: tuple, tap_marks: tuple,
) -> None:  # fmt: skip
    lanes, step, taps = from_tuple(numbers), len(numbers), len(tap_marks)
    count, columns, rows = views.shape
    low, high = detector.first_row, detector.first_row + rows
    data, ints, floats = advance(pointer(views), -low), pointer(ints_array), pointer(floats_array)
    for tile in range(tile_count(len(ys), len(xs))):
        for cell in range(TILE * TILE):
            iy, ix = line_of(tile, cell, len(xs))
            if iy >= len(ys) or ix >= len(xs) or spans[iy, ix, 0] >= spans[iy, ix, 1]:
                continue
            steepest, lowest, highest = splat(lanes, 0.0), splat(lanes, -1e9), splat(lanes, -1e9)
            for at in range(0, BATCH, step):
                column, nearness = locate(lanes, pointer(table), at, xs[ix], ys[iy], detector)
                gain = nearness * nearness if power == 2 else nearness
                first = store_taps(advance(floats, _WEIGHTS), at, column, gain, detector.first_column, columns, taps)
                store(ints, _OFFSET + at, (whole(lanes + at) * columns + first) * rows)
                slope, height = nearness * detector.row_scale, load(lanes, pointer(table), HEIGHT * BATCH + at)
                store(floats, _SLOPE + at, slope)
                store(floats, _INTERCEPT + at, detector.central_row - slope * height)
                run = 1.0 / slope
                steepest = maximum(slope, steepest)
                lowest = maximum(fma(run, detector.central_row - low, first_slice - height), lowest)
                highest = maximum(fma(run, high - detector.central_row, height - first_slice), highest)
            z = max(spans[iy, ix, 0], int(-greatest(lowest)) - 1) // step * step
            end = min(spans[iy, ix, 1], int(greatest(highest)) + 2)
            windowed = fits_window(lanes, greatest(steepest))
            line = advance(pointer(sums), (iy * len(xs) + ix) * sums.shape[2])
            while windowed and z + (_GROUP - 1) * step < end:
                for member in range(_GROUP):
                    windows = advance(ints, _WINDOWS + member * BATCH)
                    _store_windows(lanes, windows, floats, first_slice + z + member * step, low, high)
                za = lanes + (first_slice + z)
                zb, zc, zd = za + step, za + 2 * step, za + 3 * step
                a, b = load(lanes, line, z), load(lanes, line, z + step)
                c, d = load(lanes, line, z + 2 * step), load(lanes, line, z + 3 * step)
                for view in range(count):
                    own, starts = advance(floats, view), advance(ints, _WINDOWS + view)
                    source, weights = advance(data, ints[_OFFSET + view]), advance(own, _WEIGHTS)
                    a = a + sample_window(_rows(za, own, low, high), starts[0], source, rows, weights, taps)
                    b = b + sample_window(_rows(zb, own, low, high), starts[BATCH], source, rows, weights, taps)
                    c = c + sample_window(_rows(zc, own, low, high), starts[2 * BATCH], source, rows, weights, taps)
                    d = d + sample_window(_rows(zd, own, low, high), starts[3 * BATCH], source, rows, weights, taps)
                store(line, z, a)
                store(line, z + step, b)
                store(line, z + 2 * step, c)
                store(line, z + 3 * step, d)
                z += _GROUP * step
            while z < end:
                _store_windows(lanes, advance(ints, _WINDOWS), floats, first_slice + z, low, high)
                a, za = load(lanes, line, z), lanes + (first_slice + z)
                for view in range(count):
                    row = _rows(za, advance(floats, view), low, high)
                    source, weights = advance(data, ints[_OFFSET + view]), advance(floats, _WEIGHTS + view)
                    if windowed:
                        a = a + sample_window(row, ints[_WINDOWS + view], source, rows, weights, taps)
                    else:
                        a = a + sample_anywhere(row, source, rows, weights, taps)
                store(line, z, a)
                z += step
