"""Back-projection of a stack of 2D sinograms that share one parallel or fan geometry."""

import numpy as np
from numpy.typing import NDArray

from volrecon._kernels.isa import lane_numbers
from volrecon._kernels.jit import inline, kernel
from volrecon._kernels.layout import Block, aligned_zeros, with_rows
from volrecon._kernels.sampling import BATCH, TILE, Detector, batches, blend, line_of, locate, store_taps, tile_count
from volrecon._kernels.vector import Floats, Pointer, advance, from_tuple, load, pointer, store, whole, width


def add_stack(block: Block, views: NDArray, table: NDArray, detector: Detector, taps: int) -> None:
    """Add filtered `views` [view, column, slice], weighted by one over the squared distance in a fan beam."""
    work = aligned_zeros((BATCH,), np.int32), aligned_zeros((taps, BATCH))
    for batch, batch_table in batches(views, table, taps):
        padded = with_rows(batch, block.sums.shape[2])
        lines = block.sums, block.spans, block.ys, block.xs
        _add_stack(*lines, padded, batch_table, detector, *work, lane_numbers(), (0,) * taps)


@inline
def add_line(
    lanes: Floats, line: Pointer, z: int, end: int, data: Pointer, stride: int, offsets: Pointer, weights: Pointer,
    count: int, spacing: int, taps: int,
) -> None:  # fmt: skip
    """Add `count` views to the slices from `z` to `end`. Their offsets and their weights lie `spacing` apart."""
    step = width(lanes)
    while z + 3 * step < end:
        a, b = load(lanes, line, z), load(lanes, line, z + step)
        c, d = load(lanes, line, z + 2 * step), load(lanes, line, z + 3 * step)
        for view in range(count):
            source, weight = advance(data, offsets[view * spacing] + z), advance(weights, view * spacing)
            a = a + blend(lanes, source, 0, stride, weight, taps)
            b = b + blend(lanes, source, step, stride, weight, taps)
            c = c + blend(lanes, source, 2 * step, stride, weight, taps)
            d = d + blend(lanes, source, 3 * step, stride, weight, taps)
        store(line, z, a)
        store(line, z + step, b)
        store(line, z + 2 * step, c)
        store(line, z + 3 * step, d)
        z += 4 * step
    while z < end:
        a = load(lanes, line, z)
        for view in range(count):
            a = a + blend(lanes, data, offsets[view * spacing] + z, stride, advance(weights, view * spacing), taps)
        store(line, z, a)
        z += step


@kernel
def _add_stack(
    sums: NDArray, spans: NDArray, ys: NDArray, xs: NDArray, views: NDArray, table: NDArray, detector: Detector,
    offsets_array: NDArray, weights_array: NDArray, numbers: tuple, tap_marks: tuple,
) -> None:  # fmt: skip
    lanes, step, taps = from_tuple(numbers), len(numbers), len(tap_marks)
    count, columns, depth = views.shape
    data, offsets, weights = pointer(views), pointer(offsets_array), pointer(weights_array)
    for tile in range(tile_count(len(ys), len(xs))):
        for cell in range(TILE * TILE):
            iy, ix = line_of(tile, cell, len(xs))
            if iy >= len(ys) or ix >= len(xs) or spans[iy, ix, 0] >= spans[iy, ix, 1]:
                continue
            for at in range(0, BATCH, step):
                column, nearness = locate(lanes, pointer(table), at, xs[ix], ys[iy], detector)
                first = store_taps(weights, at, column, nearness * nearness, detector.first_column, columns, taps)
                store(offsets, at, (whole(lanes + at) * columns + first) * depth)
            line = advance(pointer(sums), (iy * len(xs) + ix) * depth)
            start, end = spans[iy, ix, 0] // step * step, spans[iy, ix, 1]
            add_line(lanes, line, start, end, data, depth, offsets, weights, count, 1, taps)
