"""Back-projection of a stack of 2D sinograms that share one parallel or fan geometry.

f(x, y, z) += g(column(x, y), z) / L^2 for each filtered view g, where L is the distance from the source, or 1 in a
parallel beam (Kak and Slaney, Principles of Computerized Tomographic Imaging, chapter 3).
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from volrecon._kernels.jit import inline, kernel
from volrecon._kernels.layout import Block, Lines, aligned_zeros, with_rows
from volrecon._kernels.sampling import (
    BATCH,
    TILE,
    Batch,
    Columns,
    Constants,
    Detector,
    batches,
    blend,
    constants_for,
    line_of,
    locate,
    store_taps,
    tile_count,
)
from volrecon._kernels.vector import (
    FloatPointer,
    IntPointer,
    Vector,
    advance,
    from_tuple,
    load,
    pointer,
    store,
    whole,
    width,
)


class Landings(NamedTuple):
    """Where a line of voxels meets each of some views."""

    data: FloatPointer
    stride: int  # between columns
    offsets: IntPointer  # of each view's first column in `data`
    weights: FloatPointer
    spacing: int  # between the offsets of two views, and between their weights
    view_count: int
    taps: int


class _Work(NamedTuple):
    offsets: NDArray
    weights: NDArray


def add_stack(block: Block, views: NDArray, table: NDArray, detector: Detector, taps: int) -> None:
    """Add filtered `views` [view, column, slice]."""
    work = _Work(offsets=aligned_zeros((BATCH,), np.int32), weights=aligned_zeros((taps, BATCH)))
    constants = constants_for(taps)
    for batch in batches(views, table, taps):
        padded = with_rows(batch.views, block.sums.shape[2])
        _add_stack(block.lines, Batch(padded, batch.table), detector, work, constants)


@inline
def _columns(landings: Landings, view: int, z: int) -> Columns:
    """Of one view, from slice `z` on."""
    at = view * landings.spacing
    first = advance(landings.data, landings.offsets[at] + z)
    return Columns(first, landings.stride, advance(landings.weights, at), landings.taps)


@inline
def add_line(lanes: Vector, line: FloatPointer, z: int, end: int, landings: Landings) -> None:
    """Add the views to the slices from `z` to `end`: four vectors at a time, and then the rest singly."""
    step = width(lanes)
    while z + 3 * step < end:
        a = load(lanes, line, z)
        b = load(lanes, line, z + step)
        c = load(lanes, line, z + 2 * step)
        d = load(lanes, line, z + 3 * step)
        for view in range(landings.view_count):
            columns = _columns(landings, view, z)
            a = a + blend(lanes, columns, 0)
            b = b + blend(lanes, columns, step)
            c = c + blend(lanes, columns, 2 * step)
            d = d + blend(lanes, columns, 3 * step)
        store(line, z, a)
        store(line, z + step, b)
        store(line, z + 2 * step, c)
        store(line, z + 3 * step, d)
        z += 4 * step
    while z < end:
        a = load(lanes, line, z)
        for view in range(landings.view_count):
            a = a + blend(lanes, _columns(landings, view, z), 0)
        store(line, z, a)
        z += step


@kernel
def _add_stack(lines: Lines, batch: Batch, detector: Detector, work: _Work, constants: Constants) -> None:
    sums, spans, ys, xs, _ = lines
    lanes = from_tuple(constants.lane_numbers)
    step = width(lanes)
    taps = len(constants.tap_marks)
    count, columns, depth = batch.views.shape
    table = pointer(batch.table)
    offsets = pointer(work.offsets)
    weights = pointer(work.weights)
    landings = Landings(pointer(batch.views), depth, offsets, weights, spacing=1, view_count=count, taps=taps)
    for tile in range(tile_count(len(ys), len(xs))):
        for cell in range(TILE * TILE):
            iy, ix = line_of(tile, cell, len(xs))
            if iy >= len(ys) or ix >= len(xs) or spans[iy, ix, 0] >= spans[iy, ix, 1]:
                continue
            for at in range(0, BATCH, step):
                column, nearness = locate(lanes, advance(table, at), xs[ix], ys[iy], detector)
                gain = nearness * nearness
                first = store_taps(advance(weights, at), column, gain, detector.first_column, columns, taps)
                store(offsets, at, (whole(lanes + at) * columns + first) * depth)
            line = advance(pointer(sums), (iy * len(xs) + ix) * depth)
            start = spans[iy, ix, 0] // step * step
            add_line(lanes, line, start, spans[iy, ix, 1], landings)
