"""A vector of neighbouring rays on its way through a block, for Joseph's projector and its transpose.

The rays cross planes along their main axis. Within a plane they lie along the block's last axis, the `line`, and drift
only a little across it, the `cell`. So they meet a few lines of voxels, each of which is loaded once and permuted.
Rays that do not lie like that take their voxels one by one.
"""

from typing import NamedTuple

import numpy as np

from volrecon._kernels.isa import WIDEST
from volrecon._kernels.jit import inline
from volrecon._kernels.sampling import clamp
from volrecon._kernels.vector import (
    FloatPointer,
    IntPointer,
    Vector,
    absolute,
    add_pairs,
    advance,
    fma,
    fraction,
    gather_pairs,
    load,
    maximum,
    minimum,
    pick,
    prefetch,
    splat,
    store,
    whole,
    width,
)

USUAL_TAPS = 3  # rays that add to one voxel of a line
MOST_TAPS = 8
SLACK = np.float32(0.01)  # voxels, for rounding
# The scratch holds a vector of each of these, with one plane to a lane, and then the weights of the transpose.
_OFFSET, _CELL, _START, _RUN, _NEAREST, _WEIGHTS = range(0, 6 * WIDEST, WIDEST)
WORK_FLOATS = _WEIGHTS + MOST_TAPS * WIDEST
_ADDRESS, _WHOLE_START, _LAST_LINE = range(0, 3 * WIDEST, WIDEST)
WORK_INTS = 3 * WIDEST


class Scratch(NamedTuple):
    floats: FloatPointer
    ints: IntPointer


class Planes(NamedTuple):
    """A block as the rays of one main direction see it."""

    voxels: FloatPointer
    planes: int
    cells: int
    length: int  # of a line
    plane_stride: int
    cell_stride: int


class Bundle(NamedTuple):
    """In the plane p the rays are at `start + (p - middle) drift` along each of the other axes."""

    first_plane: int
    end_plane: int
    middle: int
    cell_start: Vector
    cell_drift: Vector
    line_start: Vector
    line_drift: Vector


class Track(NamedTuple):
    """One such coordinate."""

    start: np.float32
    drift: np.float32


class Outline(NamedTuple):
    """Of a bundle, in every plane."""

    lowest_cell: Track
    breadth: np.float32  # in cells
    lines: int  # the most that it meets
    first_ray: Track  # along the line
    last_ray: Track
    rays: int
    reach: np.float32  # the most rays between a voxel and one that adds to it


@inline
def _at(track: Track, offsets: Vector) -> Vector:
    return fma(offsets, track.drift, track.start)


@inline
def _note_windows(
    planes: Vector, block: Planes, middle: int, outline: Outline, window: int, scratch: Scratch
) -> Vector:
    """For a vector of planes, the first cell that a bundle meets. Returns where in its lines the window starts."""
    offsets = planes - middle
    lowest_cells = _at(outline.lowest_cell, offsets)
    cells = clamp(lowest_cells, 0.0, block.cells - outline.lines)
    first_cells = cells - fraction(cells)
    lowest = minimum(_at(outline.first_ray, offsets), _at(outline.last_ray, offsets))
    starts = clamp(lowest - SLACK, 0.0, block.length - window)
    addresses = whole(planes) * block.plane_stride + whole(cells) * block.cell_stride + whole(starts)
    store(scratch.ints, _ADDRESS, addresses)
    store(scratch.ints, _WHOLE_START, whole(starts))
    store(scratch.floats, _OFFSET, offsets)
    store(scratch.floats, _CELL, first_cells)
    store(
        scratch.ints, _LAST_LINE, whole(clamp(lowest_cells - first_cells + outline.breadth, 0.0, outline.lines - 2)) + 1
    )
    return starts - fraction(starts)


@inline
def _sample(voxels: FloatPointer, below: Vector, to_upper: Vector) -> Vector:
    """One line of voxels, where the rays pass it."""
    step = width(below)
    low = load(to_upper, voxels, 0)
    high = load(to_upper, voxels, step)
    prefetch(voxels, 3 * step)  # for the next bundle
    lower = pick(low, high, below)
    return fma(to_upper, pick(low, high, below + 1) - lower, lower)


@inline
def sum_in_windows(lanes: Vector, block: Planes, bundle: Bundle, outline: Outline, scratch: Scratch) -> Vector:
    """For rays that span less than two vectors of a line."""
    step = width(lanes)
    floats, ints = scratch
    total = splat(lanes, 0.0)
    for first_plane in range(bundle.first_plane, bundle.end_plane, step):
        _note_windows(lanes + first_plane, block, bundle.middle, outline, 2 * step, scratch)
        for plane in range(min(step, bundle.end_plane - first_plane)):
            offset = floats[_OFFSET + plane]
            places = clamp(fma(bundle.line_drift, offset, bundle.line_start), 0.0, block.length - 1.5)
            below = whole(places) - ints[_WHOLE_START + plane]
            to_upper = fraction(places)
            across = fma(bundle.cell_drift, offset, bundle.cell_start) - floats[_CELL + plane]
            voxels = advance(block.voxels, ints[_ADDRESS + plane])
            left = _sample(voxels, below, to_upper)
            value = left
            for _ in range(ints[_LAST_LINE + plane]):
                voxels = advance(voxels, block.cell_stride)
                right = _sample(voxels, below, to_upper)
                value = fma(clamp(across, 0.0, 1.0), right - left, value)
                left = right
                across = across - 1.0
            total = total + value
    return total


class _Taps(NamedTuple):
    """The rays that add to each voxel of a window, from the `first` on. The usual three stay in registers."""

    rays: int
    first: Vector
    weights: tuple[Vector, Vector, Vector]
    more_weights: FloatPointer


@inline
def _weight(lanes: Vector, places: Vector, rays: Vector) -> Vector:
    return maximum(1.0 - absolute(pick(places, places, rays) - lanes), 0.0)


@inline
def _add_to_line(voxels: FloatPointer, shares: Vector, taps: _Taps) -> None:
    zeros = splat(shares, 0.0)
    prefetch(voxels, 2 * width(shares))
    total = fma(taps.weights[0], pick(shares, zeros, taps.first), load(shares, voxels, 0))
    total = fma(taps.weights[1], pick(shares, zeros, taps.first + 1), total)
    total = fma(taps.weights[2], pick(shares, zeros, taps.first + 2), total)
    for tap in range(USUAL_TAPS, taps.rays):
        total = fma(load(shares, taps.more_weights, tap * WIDEST), pick(shares, zeros, taps.first + tap), total)
    store(voxels, 0, total)


@inline
def spread_in_windows(
    values: Vector, lanes: Vector, block: Planes, bundle: Bundle, outline: Outline, count: int, scratch: Scratch
) -> None:
    """The transpose, for rays that span less than one vector of a line. Each voxel gathers the `count` rays near it."""
    step = width(lanes)
    floats, ints = scratch
    more_weights = advance(floats, _WEIGHTS)
    for first_plane in range(bundle.first_plane, bundle.end_plane, step):
        starts = _note_windows(lanes + first_plane, block, bundle.middle, outline, step, scratch)
        firsts = _at(outline.first_ray, lanes + (first_plane - bundle.middle))
        runs = (outline.rays - 1) / (_at(outline.last_ray, lanes + (first_plane - bundle.middle)) - firsts)
        store(floats, _START, starts)
        store(floats, _RUN, runs)
        # Rays are counted from -count, so that none is negative. One that does not exist picks a zero.
        store(floats, _NEAREST, fma(starts - firsts, runs, np.float32(count + 1) - outline.reach))
        for plane in range(min(step, bundle.end_plane - first_plane)):
            offset = floats[_OFFSET + plane]
            places = fma(bundle.line_drift, offset, bundle.line_start) - floats[_START + plane]
            nearest = fma(lanes, floats[_RUN + plane], floats[_NEAREST + plane])
            first = whole(clamp(nearest, 0.0, step + count)) - count
            weights = (
                _weight(lanes, places, first),
                _weight(lanes, places, first + 1),
                _weight(lanes, places, first + 2),
            )
            for tap in range(USUAL_TAPS, count):
                store(more_weights, tap * WIDEST, _weight(lanes, places, first + tap))
            taps = _Taps(count, first, weights, more_weights)

            across = fma(bundle.cell_drift, offset, bundle.cell_start) - floats[_CELL + plane]
            voxels = advance(block.voxels, ints[_ADDRESS + plane])
            left = values
            for _ in range(ints[_LAST_LINE + plane]):
                beyond = values * clamp(across, 0.0, 1.0)  # the share that falls on the later lines
                _add_to_line(voxels, left - beyond, taps)
                left = beyond
                across = across - 1.0
                voxels = advance(voxels, block.cell_stride)
            _add_to_line(voxels, left, taps)


@inline
def trace_singly(block: Planes, bundle: Bundle, values: Vector, is_transposed: bool) -> Vector:
    """Spread `values` along any rays, or else return their sums. Beyond the block they run in its border."""
    total = splat(values, 0.0)
    for plane in range(bundle.first_plane, bundle.end_plane):
        offset = np.float32(plane - bundle.middle)
        cell = clamp(fma(bundle.cell_drift, offset, bundle.cell_start), 0.0, block.cells - 1.5)
        place = clamp(fma(bundle.line_drift, offset, bundle.line_start), 0.0, block.length - 1.5)
        index = whole(cell) * block.cell_stride + whole(place)
        left = advance(block.voxels, plane * block.plane_stride)
        right = advance(left, block.cell_stride)
        to_right = fraction(cell)
        to_upper = fraction(place)
        if is_transposed:
            upper = values * to_upper
            lower = values - upper
            lower_right = lower * to_right
            upper_right = upper * to_right
            add_pairs(left, index, lower - lower_right, upper - upper_right)
            add_pairs(right, index, lower_right, upper_right)
        else:
            lower_left, upper_left = gather_pairs(left, index)
            lower_right, upper_right = gather_pairs(right, index)
            lower = fma(to_right, lower_right - lower_left, lower_left)
            upper = fma(to_right, upper_right - upper_left, upper_left)
            total = total + fma(to_upper, upper - lower, lower)
    return total
