"""Back-projection of cone-beam views from sources on a circle or a helix."""

from typing import NamedTuple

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
    minimum,
    pointer,
    prefetch,
    splat,
    store,
    where_positive,
    whole,
    width,
)

_GROUP = 4  # vectors of slices that share one pass over the views
_SLOPE, _INTERCEPT, _WEIGHTS = 0, BATCH, 2 * BATCH  # the float work array
_OFFSET, _WINDOWS = 0, BATCH  # the integer one


class Support(NamedTuple):
    """Views are zero below row `bottom + bottom_slope * column`, and likewise above the top."""

    bottom: np.float32 = np.float32(-1e9)
    bottom_slope: np.float32 = np.float32(0)
    top: np.float32 = np.float32(1e9)
    top_slope: np.float32 = np.float32(0)


def add_cone(
    block: Block, views: NDArray, table: NDArray, detector: Detector, taps: int, power: int, support: Support
) -> None:
    """Add filtered `views` [view, column, row], weighted by one over the distance to the `power` of 1 or 2.

    A voxel beyond the rows that were read gets the nearest row or nothing, so those rows must be zero if it is kept.
    """
    work = aligned_zeros((1 + _GROUP, BATCH), np.int32), aligned_zeros((2 + taps, BATCH))
    for batch, batch_table in batches(views, table, taps):
        padded = with_rows(batch, max(batch.shape[2], 2 * WIDEST))
        lines = block.sums, block.spans, block.ys, block.xs, block.first_slice
        _add_cone(*lines, padded, batch_table, detector, support, power, *work, lane_numbers(), (0,) * taps)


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


@inline
def _add_vectors(lanes: Floats, line: Pointer, z: float, members: int, scan: tuple, taps: int) -> None:
    """Add the views to as many as four vectors of slices, in one pass."""
    (data, count, rows, low, ints, floats), step = scan, width(lanes)
    high, za = low + rows, lanes + z
    for member in range(members):
        _store_windows(lanes, advance(ints, _WINDOWS + member * BATCH), floats, z + member * step, low, high)
    zb, zc, zd = za + step, za + 2 * step, za + 3 * step
    at = min(1, members - 1) * step, min(2, members - 1) * step, (members - 1) * step
    a, b, c, d = load(lanes, line, 0), load(lanes, line, at[0]), load(lanes, line, at[1]), load(lanes, line, at[2])
    for view in range(count):
        own, starts = advance(floats, view), advance(ints, _WINDOWS + view)
        source, weights = advance(data, ints[_OFFSET + view]), advance(own, _WEIGHTS)
        a = a + sample_window(_rows(za, own, low, high), starts[0], source, rows, weights, taps)
        if members > 1:
            b = b + sample_window(_rows(zb, own, low, high), starts[BATCH], source, rows, weights, taps)
        if members > 2:
            c = c + sample_window(_rows(zc, own, low, high), starts[2 * BATCH], source, rows, weights, taps)
        if members > 3:
            d = d + sample_window(_rows(zd, own, low, high), starts[3 * BATCH], source, rows, weights, taps)
    # Absent members share the place of the last, which is therefore stored after them.
    store(line, at[2], d)
    store(line, at[1], c)
    store(line, at[0], b)
    store(line, 0, a)


@kernel
def _add_cone(
    sums: NDArray, spans: NDArray, ys: NDArray, xs: NDArray, first_slice: float, views: NDArray, table: NDArray,
    detector: Detector, support: Support, power: int, ints_array: NDArray, floats_array: NDArray, numbers: tuple,
    tap_marks: tuple,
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
                bottom = maximum(fma(column, support.bottom_slope, support.bottom), low)
                top, run = minimum(fma(column, support.top_slope, support.top), high), 1.0 / slope
                steepest = maximum(slope, steepest)
                lowest = maximum(fma(run, detector.central_row - bottom, first_slice - height), lowest)
                highest = maximum(fma(run, top - detector.central_row, height - first_slice), highest)
            start = max(spans[iy, ix, 0], int(0.99 - greatest(lowest)))
            end = min(spans[iy, ix, 1], int(greatest(highest) + 1.01))
            vectors = (end - start + step - 1) // step
            start = min(start, sums.shape[2] - vectors * step)
            line = advance(pointer(sums), (iy * len(xs) + ix) * sums.shape[2])
            for z in range(start, end + WIDEST, WIDEST):
                prefetch(line, 2 * sums.shape[2] + z)  # short runs of slices escape the processor's own guess
            if fits_window(lanes, greatest(steepest)):
                for done in range(0, vectors, _GROUP):
                    z, members = start + done * step, min(_GROUP, vectors - done)
                    scan = data, count, rows, low, ints, floats
                    if members == _GROUP:  # apart, so that the usual case has no tests in its loop
                        _add_vectors(lanes, advance(line, z), first_slice + np.float32(z), _GROUP, scan, taps)
                    else:
                        _add_vectors(lanes, advance(line, z), first_slice + np.float32(z), members, scan, taps)
                continue
            for z in range(start, start + vectors * step, step):
                total, zs = load(lanes, line, z), lanes + (first_slice + z)
                for view in range(count):
                    source, weights = advance(data, ints[_OFFSET + view]), advance(floats, _WEIGHTS + view)
                    row = _rows(zs, advance(floats, view), low, high)
                    total = total + sample_anywhere(row, source, rows, weights, taps)
                store(line, z, total)
