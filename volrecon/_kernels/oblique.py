"""Joseph's projector and its exact transpose for a detector at any slant, with one ray in each lane.

Coordinates are voxel indices of a bordered block, in the order (main, cell, line) of `ray_bundles`. A sweep takes only
the rays that run mainly along its first axis, so a view may need one sweep for each axis.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from volrecon._kernels.isa import WIDEST, LaneNumbers, lane_numbers
from volrecon._kernels.jit import inline, kernel
from volrecon._kernels.joseph import BORDER
from volrecon._kernels.layout import aligned_zeros
from volrecon._kernels.ray_bundles import (
    MOST_TAPS,
    SLACK,
    USUAL_TAPS,
    WORK_FLOATS,
    WORK_INTS,
    Bundle,
    Outline,
    Planes,
    Scratch,
    Track,
    spread_in_windows,
    sum_in_windows,
    trace_singly,
)
from volrecon._kernels.vector import (
    PORTABLE_LANES,
    FloatPointer,
    Pointer,
    Vector,
    absolute,
    advance,
    fma,
    from_tuple,
    greatest,
    load,
    maximum,
    minimum,
    pointer,
    sqrt,
    store,
    where_positive,
    width,
)

SHORTEST_LINE = 2 * WIDEST
_MAIN, _CELL, _LINE = range(3)
_SOURCE, _MIDDLE, _COLUMN_STEP, _ROW_STEP, _NORMAL = range(5)  # the vectors of a view
# A column's rays form a fan: that of row r is (origin + r origin step) + t (direction + r direction step).
_ORIGIN, _ORIGIN_STEP, _DIRECTION, _DIRECTION_STEP = range(0, 12, 3)
_FAN_SIZE = 12
_TINY = np.float32(1e-30)  # breaks a tie between two axes
_LEAST_DRIFT = 1e-12
_MOST_LINES = 12  # beyond which single voxels are quicker
_FEWEST_RAYS = 4  # likewise


class Detectors(NamedTuple):
    vectors: NDArray  # [view, (source, middle, column step, row step, normal as long as the column step), axis]
    bends: NDArray  # each curved detector's radius in columns; 0 for a flat one
    numbers: NDArray  # of these views among the images
    source_follows_rows: bool  # as in a fan or a parallel beam
    source_follows_columns: bool


class Frame(NamedTuple):
    """What the kernel knows of its three axes."""

    is_main_second: bool  # in the block's memory, where the line is always last
    sizes: NDArray  # of a voxel
    ranks: NDArray  # the higher wins where a ray follows two axes equally


class _Work(NamedTuple):
    fan: NDArray
    floats: NDArray
    ints: NDArray


def sweep_oblique(block: NDArray, frame: Frame, detectors: Detectors, images: NDArray, is_transposed: bool) -> None:
    """Add the block's projection to `images` [view, column, row], or their transpose to the block."""
    work = _Work(np.zeros(_FAN_SIZE), aligned_zeros((WORK_FLOATS,)), aligned_zeros((WORK_INTS,), np.int32))
    _sweep(block, frame, detectors, images, is_transposed, work, lane_numbers())


@inline
def _set_fan(fan: Pointer[float], detectors: Detectors, view: int, column: float, rows: int, block: Planes) -> bool:
    """For the `column` from the middle, with its origin near the block. False if its plane passes beside that."""
    vectors = detectors.vectors
    bend = detectors.bends[view]
    across = bend * math.sin(column / bend) if bend else column
    inwards = bend * (math.cos(column / bend) - 1) if bend else 0.0
    sides = (block.planes, block.cells, block.length)
    along = 0.0
    square = 0.0
    for axis in range(3):
        row_step = vectors[view, _ROW_STEP, axis]
        sideways = across * vectors[view, _COLUMN_STEP, axis] + inwards * vectors[view, _NORMAL, axis]
        origin_step = row_step if detectors.source_follows_rows else 0.0
        source = vectors[view, _SOURCE, axis] + (sideways if detectors.source_follows_columns else 0.0)
        direction = vectors[view, _MIDDLE, axis] + sideways - source
        fan[_ORIGIN + axis] = source - (rows - 1) / 2 * origin_step
        fan[_ORIGIN_STEP + axis] = origin_step
        fan[_DIRECTION + axis] = direction - (rows - 1) / 2 * (row_step - origin_step)
        fan[_DIRECTION_STEP + axis] = row_step - origin_step
        along += (sides[axis] / 2 - source) * direction
        square += direction * direction

    distance = 0.0
    reach = 0.0
    for axis in range(3):
        one = (axis + 1) % 3
        two = (axis + 2) % 3
        normal = fan[_DIRECTION + one] * vectors[view, _ROW_STEP, two]
        normal -= fan[_DIRECTION + two] * vectors[view, _ROW_STEP, one]
        distance += normal * (fan[_ORIGIN + axis] - sides[axis] / 2)
        reach += abs(normal) * sides[axis] / 2
    # From near the block, single precision is enough however far the source is.
    for axis in range(3):
        fan[_ORIGIN + axis] += along / square * fan[_DIRECTION + axis]
        fan[_ORIGIN_STEP + axis] += along / square * fan[_DIRECTION_STEP + axis]
    return abs(distance) <= reach


@inline
def _direction(rows: Vector, fan: Pointer[float], axis: int) -> Vector:
    return fma(rows, fan[_DIRECTION_STEP + axis], fan[_DIRECTION + axis])


@inline
def _origin(rows: Vector, fan: Pointer[float], axis: int) -> Vector:
    return fma(rows, fan[_ORIGIN_STEP + axis], fan[_ORIGIN + axis])


@inline
def _lead(rows: Vector, fan: Pointer[float], ranks: NDArray) -> Vector:
    """Above zero for the rays that run mainly along the first axis."""
    pace = absolute(_direction(rows, fan, _MAIN))
    over_cell = pace - absolute(_direction(rows, fan, _CELL)) + _TINY * (ranks[_MAIN] - ranks[_CELL])
    over_line = pace - absolute(_direction(rows, fan, _LINE)) + _TINY * (ranks[_MAIN] - ranks[_LINE])
    return minimum(over_cell, over_line)


@inline
def _within(start: Vector, drift: Vector, count: int) -> tuple[Vector, Vector]:
    """Between which planes, from the middle one, start + drift * plane lies among `count` voxels with their border."""
    run = 1.0 / where_positive(absolute(drift) - _LEAST_DRIFT, drift, _LEAST_DRIFT)
    at_low = (0.5 - start) * run
    at_high = ((count - 1.5) - start) * run
    return minimum(at_low, at_high), maximum(at_low, at_high)


@inline
def _bundle(rows: Vector, fan: Pointer[float], lead: Vector, block: Planes) -> Bundle:
    run = where_positive(lead, 1.0 / _direction(rows, fan, _MAIN), 0.0)
    cell_drift = _direction(rows, fan, _CELL) * run
    line_drift = _direction(rows, fan, _LINE) * run
    middle = block.planes // 2
    to_middle = float(middle) - _origin(rows, fan, _MAIN)
    cell_start = fma(to_middle, cell_drift, _origin(rows, fan, _CELL))
    line_start = fma(to_middle, line_drift, _origin(rows, fan, _LINE))

    cell_entry, cell_exit = _within(cell_start, cell_drift, block.cells)
    line_entry, line_exit = _within(line_start, line_drift, block.length)
    entry = maximum(maximum(cell_entry, line_entry), BORDER - middle)
    leaving = minimum(minimum(cell_exit, line_exit), block.planes - BORDER - 1 - middle)
    meets = minimum(lead, leaving - entry + 0.5)
    first = int(middle - greatest(where_positive(meets, -0.0 - entry, -block.planes)))
    end = int(middle + greatest(where_positive(meets, leaving, -block.planes))) + 1
    return Bundle(first, end, middle, cell_start, cell_drift, line_start, line_drift)


@inline
def _ends(starts: Vector, drifts: Vector, floats: FloatPointer) -> tuple[Track, Track]:
    """The first and the last ray, between which the others lie in order."""
    last = width(starts) - 1
    store(floats, 0, starts)
    store(floats, WIDEST, drifts)
    first = Track(np.float32(floats[0]), np.float32(floats[WIDEST]))
    return first, Track(np.float32(floats[last]), np.float32(floats[WIDEST + last]))


@inline
def _gaps(first: Track, last: Track, bundle: Bundle) -> tuple[np.float32, np.float32]:
    """From one ray to another, in the bundle's first plane and in its last."""
    start = last.start - first.start
    drift = last.drift - first.drift
    at_first = start + drift * np.float32(bundle.first_plane - bundle.middle)
    return at_first, start + drift * np.float32(bundle.end_plane - 1 - bundle.middle)


@inline
def _outline(bundle: Bundle, rays: int, bow: float, floats: FloatPointer) -> tuple[Outline, np.float32]:
    """And the most that the bundle spans along a line. No ray is more than `bow` rays from an even spacing."""
    left, right = _ends(bundle.cell_start, bundle.cell_drift, floats)
    early, late = _gaps(left, right, bundle)
    half = max(abs(early), abs(late)) * np.float32(0.5) + SLACK
    middle = Track((left.start + right.start) * np.float32(0.5), (left.drift + right.drift) * np.float32(0.5))
    lowest_cell = Track(middle.start - half, middle.drift)
    first, last = _ends(bundle.line_start, bundle.line_drift, floats)
    early, late = _gaps(first, last, bundle)
    least = min(abs(early), abs(late)) if early * late > 0 else np.float32(0)
    reach = min((rays - 1) / (float(least) + 1e-6) + bow, MOST_TAPS) + SLACK
    outline = Outline(
        lowest_cell,
        np.float32(2) * half,
        int(min(2 * float(half), _MOST_LINES)) + 3,
        first,
        last,
        rays,
        np.float32(reach),
    )
    return outline, max(abs(early), abs(late))


@inline
def _stretch(bundle: Bundle, lead: Vector, sizes: NDArray) -> Vector:
    """The mm between two planes; 0 for a ray with another main direction."""
    cell_step = bundle.cell_drift * sizes[_CELL]
    line_step = bundle.line_drift * sizes[_LINE]
    return where_positive(lead, sqrt(fma(cell_step, cell_step, fma(line_step, line_step, sizes[_MAIN] ** 2))), 0.0)


@inline
def _values(lanes: Vector, pixels: FloatPointer, rays: int, left: int, floats: FloatPointer) -> Vector:
    """Those of so many `rays`, and zeros after them. The column has `left` pixels from here on."""
    if left >= width(lanes):
        return where_positive(rays - lanes, load(lanes, pixels, 0), 0.0)
    for lane in range(width(lanes)):
        floats[lane] = pixels[lane] if lane < rays else np.float32(0)
    return load(lanes, floats, 0)


@inline
def _add_values(values: Vector, pixels: FloatPointer, rays: int, floats: FloatPointer) -> None:
    if rays == width(values):
        store(pixels, 0, load(values, pixels, 0) + values)
        return
    store(floats, 0, values)
    for lane in range(rays):
        pixels[lane] += floats[lane]


@inline
def _sweep_fan(
    lanes: Vector, block: Planes, frame: Frame, column: FloatPointer, rows: int, is_transposed: bool, work: _Work
) -> None:
    step = width(lanes)
    fan = pointer(work.fan)
    floats = pointer(work.floats)
    scratch = Scratch(floats, pointer(work.ints))
    room = (step if is_transposed else 2 * step) - 2 - 3 * SLACK  # the span of a bundle that fits its window
    usual_taps = int(np.int64(USUAL_TAPS))  # for a literal, numba would compile the helper a second time
    most_rays = step
    row = 0
    while row < rows:
        rays = min(most_rays, rows - row)
        own_rows = minimum(lanes, rays - 1) + row
        lead = _lead(own_rows, fan, frame.ranks)
        if not greatest(lead) > 0:
            row += rays
            continue
        bundle = _bundle(own_rows, fan, lead, block)
        if bundle.first_plane >= bundle.end_plane:
            row += rays
            continue
        pace = fan[_DIRECTION + _MAIN] + (row + (rays - 1) / 2) * fan[_DIRECTION_STEP + _MAIN]
        bow = abs(fan[_DIRECTION_STEP + _MAIN] / pace) * rays * rays / 3
        outline, span = _outline(bundle, rays, bow, floats)
        taps = int(2 * outline.reach) + 1
        has_windows = step != PORTABLE_LANES and rays > 1 and greatest(-0.0 - lead) < 0
        has_windows = has_windows and outline.lines <= min(_MOST_LINES, block.cells)
        has_windows = has_windows and (taps <= MOST_TAPS or not is_transposed)
        fitting = int(min((rays - 1) * room / (span + SLACK), step - 1)) + 1
        most_rays = fitting if has_windows and fitting >= _FEWEST_RAYS else step
        if most_rays < rays:
            continue
        has_windows = has_windows and span <= room

        stretch = _stretch(bundle, lead, frame.sizes)
        if is_transposed:
            values = _values(lanes, advance(column, row), rays, rows - row, floats) * stretch
            if not has_windows:
                trace_singly(block, bundle, values, is_transposed)
            elif taps <= USUAL_TAPS:  # apart, so that the compiler drops the loops over further taps
                spread_in_windows(values, lanes, block, bundle, outline, usual_taps, scratch)
            else:
                spread_in_windows(values, lanes, block, bundle, outline, taps, scratch)
        else:
            if has_windows:
                sums = sum_in_windows(lanes, block, bundle, outline, scratch)
            else:
                sums = trace_singly(block, bundle, lanes, is_transposed)
            _add_values(sums * stretch, advance(column, row), rays, floats)
        row += rays


@kernel
def _sweep(
    voxels: NDArray,
    frame: Frame,
    detectors: Detectors,
    images: NDArray,
    is_transposed: bool,
    work: _Work,
    numbers: LaneNumbers,
) -> None:
    lanes = from_tuple(numbers)
    first, second, length = voxels.shape
    if frame.is_main_second:
        block = Planes(pointer(voxels), second, first, length, length, second * length)
    else:
        block = Planes(pointer(voxels), first, second, length, second * length, length)
    _, columns, rows = images.shape
    for view in range(len(detectors.numbers)):
        for column in range(columns):
            if _set_fan(pointer(work.fan), detectors, view, column - (columns - 1) / 2, rows, block):
                own = advance(pointer(images), (detectors.numbers[view] * columns + column) * rows)
                _sweep_fan(lanes, block, frame, own, rows, is_transposed, work)
