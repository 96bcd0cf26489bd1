"""The steps that all back-projection kernels share: where a line of voxels meets a view, and what it finds there.

Views are stored [view, column, row] and blocks [y, x, z]. Detector columns are parallel to the axis, so the column
and the distance weight hold for a whole line of voxels, and the row is linear in z.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from volrecon._kernels.jit import inline
from volrecon._kernels.vector import (
    PORTABLE_LANES,
    Floats,
    Pointer,
    advance,
    fma,
    fraction,
    gather_pairs,
    load,
    maximum,
    minimum,
    pick,
    splat,
    sqrt,
    store,
    whole,
    width,
)

BATCH = 32  # views that a line of voxels takes in before it goes back to memory
TILE = 16  # lines a side that are worked together, so that their detector columns stay in the cache
PARALLEL, FLAT, CURVED = 0, 1, 2
COS, SIN, RADIUS, HEIGHT = range(4)  # the rows of a table of views
TAPS = {"nearest": 1, "linear": 2, "cubic": 4}


class Detector(NamedTuple):
    """Where rays land, in indices of the whole filtered array, so that no result depends on the part that is read."""

    shape: int  # PARALLEL, FLAT or CURVED
    central_column: np.float32
    column_scale: np.float32  # columns for a mm, for a unit of the fan angle's tangent, or for a radian
    central_row: np.float32
    row_scale: np.float32  # rows for a slice, at 1 mm from the source
    first_column: int  # of the part that was read
    first_row: int


def batches(views: NDArray, table: NDArray, taps: int) -> Iterator[tuple[NDArray, NDArray]]:
    """Views [view, column, row] and their table [quantity, view] in the batches that a kernel takes."""
    count, columns, _ = views.shape
    if table.shape[-1] != count or columns < taps:
        raise ValueError(f"views {views.shape} do not fit a table {table.shape} and {taps} taps")
    for start in range(0, count, BATCH):
        filled = np.minimum(np.arange(start, start + BATCH), count - 1)
        yield views[start : start + BATCH], np.ascontiguousarray(table[:, filled], np.float32)


@inline
def tile_count(height: int, length: int) -> int:
    return ((height + TILE - 1) // TILE) * ((length + TILE - 1) // TILE)


@inline
def line_of(tile: int, cell: int, length: int) -> tuple[int, int]:
    """The (y, x) index of a tile's cell, which may lie beyond the block's edge."""
    tiles_across = (length + TILE - 1) // TILE
    return tile // tiles_across * TILE + cell // TILE, tile % tiles_across * TILE + cell % TILE


@inline
def clamp(x: Floats, low: float, high: float) -> Floats:
    return minimum(maximum(x, low), high)


@inline
def angle_of(opposite: Floats, adjacent: Floats, hypotenuse: Floats) -> Floats:
    """An angle of at most 90 degrees either way, to 1e-7, from the arc tangent of its half."""
    t = opposite / (adjacent + hypotenuse)
    square = t * t
    series = fma(square, 0.0028662257, -0.0161657367)
    series = fma(fma(fma(series, square, 0.0429096138), square, -0.0752896400), square, 0.1065626393)
    series = fma(fma(fma(series, square, -0.1420889944), square, 0.1999355085), square, -0.3333314528)
    return fma(series * square, t, t) * 2.0


@inline
def locate(lanes: Floats, table: Pointer, at: int, x: float, y: float, detector: Detector) -> tuple[Floats, Floats]:
    """For a vector of views, the column that (x, y) lands on and one over its distance from the source.

    That distance is measured along the central ray for a flat detector, and along the ray itself for a curved one.
    """
    cos, sin = load(lanes, table, COS * BATCH + at), load(lanes, table, SIN * BATCH + at)
    across = fma(cos, x, sin * y)
    if detector.shape == PARALLEL:
        return fma(across, detector.column_scale, detector.central_column), splat(lanes, 1.0)
    depth = fma(cos, y, fma(sin, -x, load(lanes, table, RADIUS * BATCH + at)))
    if detector.shape == FLAT:
        nearness = 1.0 / depth
        return fma(across * nearness, detector.column_scale, detector.central_column), nearness
    distance = sqrt(fma(across, across, depth * depth))
    return fma(angle_of(across, depth, distance), detector.column_scale, detector.central_column), 1.0 / distance


@inline
def store_taps(weights: Pointer, at: int, column: Floats, gain: Floats, first: int, count: int, taps: int) -> Floats:
    """Store the interpolation weights of a vector of views; return each one's first column among the `count` read."""
    start = clamp(column + (1.0 - taps / 2), first, first + count - taps + 0.99)
    t = fraction(start)
    if taps == 1:
        store(weights, at, gain)
    elif taps == 2:
        store(weights, at, gain - gain * t)
        store(weights, BATCH + at, gain * t)
    else:
        # Keys' cubic convolution, which is exact for quadratics.
        s = 1.0 - t
        store(weights, at, gain * t * s * s * -0.5)
        store(weights, BATCH + at, gain * fma(t * t, fma(t, 1.5, -2.5), 1.0))
        store(weights, 2 * BATCH + at, gain * fma(s * s, fma(s, 1.5, -2.5), 1.0))
        store(weights, 3 * BATCH + at, gain * t * t * s * -0.5)
    return whole(start) - first


@inline
def blend(lanes: Floats, column: Pointer, at: int, stride: int, weights: Pointer, taps: int) -> Floats:
    """A vector of consecutive rows, interpolated between columns."""
    total = load(lanes, column, at) * weights[0]
    for tap in range(1, taps):
        total = fma(load(lanes, column, at + tap * stride), weights[tap * BATCH], total)
    return total


@inline
def fits_window(lanes: Floats, rows_per_slice: float) -> bool:
    """Whether two vectors of rows hold all that one vector of slices needs, and can be permuted quickly."""
    return width(lanes) != PORTABLE_LANES and rows_per_slice < 1.99


@inline
def sample_window(row: Floats, first: int, column: Pointer, stride: int, weights: Pointer, taps: int) -> Floats:
    """The view at rows that all lie in the two vectors from row `first` on."""
    low = blend(row, column, first, stride, weights, taps)
    return in_window(low, blend(row, column, first + width(row), stride, weights, taps), row, first)


@inline
def in_window(low: Floats, high: Floats, row: Floats, first: int) -> Floats:
    """Interpolate within two vectors of consecutive rows, which start at row `first`."""
    index = whole(row) - first
    here = pick(low, high, index)
    return fma(fraction(row), pick(low, high, index + 1) - here, here)


@inline
def sample_anywhere(row: Floats, column: Pointer, stride: int, weights: Pointer, taps: int) -> Floats:
    """The same, to the bit, at any rows that were read."""
    index = whole(row)
    here, above = gather_pairs(column, index)
    here, above = here * weights[0], above * weights[0]
    for tap in range(1, taps):
        next_here, next_above = gather_pairs(advance(column, tap * stride), index)
        here, above = fma(next_here, weights[tap * BATCH], here), fma(next_above, weights[tap * BATCH], above)
    return fma(fraction(row), above - here, here)
