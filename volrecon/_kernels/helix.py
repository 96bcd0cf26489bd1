"""Weighted back-projection of a helix that was rebinned to parallel views (WFBP).

The lines of voxels along one ray meet the same columns, at rows that change only slowly with their distance. So the
weighted mean over the half turns is taken just on a series of planes across the rays, and a line takes the cells of
its nearest plane as the 2D engine takes the columns of a view.
"""

import math

import numpy as np
from numpy.typing import NDArray

from volrecon._kernels.helix_cells import CELL, SLAB, WORK_FLOATS, WORK_INTS, Helix, fill_cells
from volrecon._kernels.isa import WIDEST, lane_numbers
from volrecon._kernels.jit import inline, kernel
from volrecon._kernels.layout import Block, aligned_empty, aligned_zeros, with_rows
from volrecon._kernels.sampling import BATCH, Detector, store_taps
from volrecon._kernels.stack import add_line
from volrecon._kernels.vector import (
    Floats,
    Pointer,
    advance,
    fma,
    from_tuple,
    load,
    pointer,
    splat,
    store,
    whole,
    width,
)

ABSENT = 1e7  # the height that marks a view which the scan does not hold
_GROUP = 2  # directions whose cells are held at a time, in the second cache
_TILE = 32  # lines a side that share cells, at most
_LINES = _TILE**2
_MOST_CELLS = 1024  # for a direction and a tile
_CELLS_A_LINE = 24  # on a coarser grid, lines do better with cells of their own
_MOST_COLUMNS = 2**20


def add_helix(
    block: Block, views: NDArray, angles: NDArray, phases: NDArray, heights: NDArray, detector: Detector, taps: int,
    helix: Helix,
) -> None:  # fmt: skip
    """Add, for each direction of `views` [half turn, direction, column, row], the weighted mean over the half turns.

    `angles` are those of half turn 0, and `heights` [half turn, direction] are in slices. A direction's plane 0 lies
    its phase, a share of their spacing, beyond the axis. A voxel that no half turn sees from a direction becomes NaN.
    """
    if heights.shape != views.shape[:2] or len(angles) != views.shape[1]:
        raise ValueError(f"views {views.shape} do not fit heights {heights.shape} and {len(angles)} angles")
    tile, planes, columns = _tiling(block, detector, helix)
    directions = np.stack([np.cos(angles), np.sin(angles), phases], axis=1).astype(np.float32)
    scan = with_rows(views, max(views.shape[3], 2 * WIDEST)), directions, heights.T.astype(np.float32, order="C")
    cells = aligned_empty((_GROUP, planes, columns, CELL)), np.zeros((_GROUP, planes, 2), np.int32)
    lines = np.zeros(_LINES, np.int64), aligned_zeros((2, _LINES))
    taken = (aligned_zeros((_LINES // BATCH, 2 * _GROUP, taps, BATCH), kind) for kind in (np.int32, np.float32))
    work = aligned_zeros((WORK_FLOATS,)), aligned_zeros((max(WORK_INTS, 3 * WIDEST),), np.int32)
    volume = block.sums, block.spans, block.ys, block.xs, block.first_slice, tile
    _add_helix(*volume, *scan, detector, helix, *cells, *lines, *taken, *work, lane_numbers(), (0,) * taps)


def _tiling(block: Block, detector: Detector, helix: Helix) -> tuple[int, int, int]:
    """The side of a tile, and the planes and columns that hold it from any direction, with room for the taps."""
    diagonal = math.hypot(*(np.abs(np.diff(axis)).max(initial=0) for axis in (block.ys, block.xs)))
    for tile in range(_TILE, 0, -1):
        planes = math.ceil((tile - 1) * diagonal / helix.plane_spacing) + 5
        columns = math.ceil((tile - 1) * diagonal * detector.column_scale) + 12
        if planes * columns <= min(_MOST_CELLS, _CELLS_A_LINE * tile**2):
            break
    return tile, planes, columns


@inline
def _first_cell(y: float, x: float, direction: tuple, shape: tuple, detector: Detector, helix: Helix) -> tuple:
    """The plane and the column at which the cells start that are centred on (y, x)."""
    cos, sin, phase = direction
    plane = math.floor((cos * y - sin * x) / helix.plane_spacing + 0.5 - phase)
    column = math.floor((cos * x + sin * y) * detector.column_scale + detector.central_column)
    return plane - shape[1] // 2, column - shape[2] // 2


@inline
def _slot(line: int, view: int, taps: int) -> int:
    """Where a line's offset and weights lie, for one side of one of the directions held."""
    return (line // BATCH * 2 * _GROUP + view) * taps * BATCH + line % BATCH


@inline
def _place_lines(
    lanes: Floats, places: Pointer, count: int, direction: tuple, member: int, first: tuple, shape: tuple,
    detector: Detector, helix: Helix, taps: int, offsets: Pointer, weights: Pointer, used: Pointer, ints: Pointer,
) -> None:  # fmt: skip
    """Note the cells that each line takes from a direction, and for each plane the range of those `used`."""
    (cos, sin, phase), (_, planes, columns, _), per_mm = direction, shape, np.float32(1) / helix.plane_spacing
    below_axis = int(helix.radius * per_mm) + 2  # added, so that no plane's number is negative
    for plane in range(planes):
        used[2 * plane], used[2 * plane + 1] = columns, 0
    for at in range(0, count, width(lanes)):
        ys, xs = load(lanes, places, at), load(lanes, places, _LINES + at)
        column = fma(fma(xs, cos, ys * sin), detector.column_scale, detector.central_column)
        on_plane = whole(fma(fma(ys, cos, xs * -sin), per_mm, below_axis + 0.5 - phase)) - (below_axis + first[0])
        store(ints, 2 * WIDEST, on_plane)
        for parity in range(2):
            slot, own = _slot(at, 2 * member + parity, taps), column + parity * helix.odd_shift
            start = store_taps(weights, slot, own, splat(lanes, 1.0), 0, _MOST_COLUMNS, taps) - first[1]
            store(ints, parity * WIDEST, start)
            store(offsets, slot, ((on_plane + member * planes) * columns + start) * CELL + parity * SLAB)
        for lane in range(min(width(lanes), count - at)):
            ends, even, odd = advance(used, 2 * ints[2 * WIDEST + lane]), ints[lane], ints[WIDEST + lane]
            ends[0], ends[1] = min(ends[0], even, odd), max(ends[1], even + taps, odd + taps)


@kernel
def _add_helix(
    sums: NDArray, spans: NDArray, ys: NDArray, xs: NDArray, first_slice: float, tile: int, views: NDArray,
    directions: NDArray, heights: NDArray, detector: Detector, helix: Helix, cells: NDArray, used: NDArray,
    lines: NDArray, places: NDArray, offsets_array: NDArray, weights_array: NDArray, floats: NDArray, ints: NDArray,
    numbers: tuple, tap_marks: tuple,
) -> None:  # fmt: skip
    lanes, step, taps = from_tuple(numbers), len(numbers), len(tap_marks)
    offsets, weights, work = pointer(offsets_array), pointer(weights_array), (pointer(floats), pointer(ints))
    (_, planes, columns, _), across = cells.shape, (len(xs) + tile - 1) // tile
    for number in range((len(ys) + tile - 1) // tile * across):
        top, left = number // across * tile, number % across * tile
        bottom, right = min(top + tile, len(ys)), min(left + tile, len(xs))
        y, x = (ys[top] + ys[bottom - 1]) / 2, (xs[left] + xs[right - 1]) / 2
        count, start, end = 0, sums.shape[2], 0
        for iy in range(top, bottom):
            for ix in range(left, right):
                if spans[iy, ix, 0] < spans[iy, ix, 1]:
                    lines[count], places[0, count], places[1, count] = iy * len(xs) + ix, ys[iy], xs[ix]
                    count, start, end = count + 1, min(start, spans[iy, ix, 0]), max(end, spans[iy, ix, 1])
        for z in range(start // step * step, end, SLAB):
            slices, low = min(SLAB, end - z), first_slice + np.float32(z)
            for direction in range(len(directions)):
                member, phase = direction % _GROUP, directions[direction, 2]
                frame = directions[direction, 0], directions[direction, 1], phase
                first = _first_cell(y, x, frame, cells.shape, detector, helix)
                _place_lines(
                    lanes, pointer(places), count, frame, member, first, cells.shape, detector, helix, taps, offsets,
                    weights, advance(pointer(used), 2 * member * planes), work[1],
                )  # fmt: skip
                view = advance(pointer(views), direction * views.shape[2] * views.shape[3])
                levels = advance(pointer(heights), direction * heights.shape[1])
                for plane in range(planes):
                    along, stop = (np.float32(first[0] + plane) + phase) * helix.plane_spacing, used[member, plane, 1]
                    for at in range(used[member, plane, 0], stop, step):
                        own = advance(pointer(cells), ((member * planes + plane) * columns + at) * CELL)
                        fill_cells(
                            lanes, own, first[1] + at, min(step, stop - at), along, low, slices, view, views.shape,
                            levels, detector, helix, work,
                        )  # fmt: skip
                if member == _GROUP - 1 or direction == len(directions) - 1:
                    for line in range(count):
                        target, slot = advance(pointer(sums), lines[line] * sums.shape[2] + z), _slot(line, 0, taps)
                        add_line(
                            lanes, target, 0, slices, pointer(cells), CELL, advance(offsets, slot),
                            advance(weights, slot), 2 * (member + 1), taps * BATCH, taps,
                        )  # fmt: skip
