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

MOST_TAPS = 8  # rays that add to one voxel of a line
SLACK = np.float32(0.01)  # voxels, for rounding
# The scratch holds a vector of each of these, with one plane to a lane, and then the weights of the transpose.
_OFFSET, _CELL, _START, _RUN, _NEAREST, _WEIGHTS = range(0, 6 * WIDEST, WIDEST)
WORK_FLOATS = _WEIGHTS + MOST_TAPS * WIDEST
_ADDRESS, _WHOLE_START = range(0, 2 * WIDEST, WIDEST)
WORK_INTS = 2 * WIDEST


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
    lines: int  # that it meets from there on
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
    cells = clamp(_at(outline.lowest_cell, offsets), 0.0, block.cells - outline.lines)
    lowest = minimum(_at(outline.first_ray, offsets), _at(outline.last_ray, offsets))
    starts = clamp(lowest - SLACK, 0.0, block.length - window)
    addresses = whole(planes) * block.plane_stride + whole(cells) * block.cell_stride + whole(starts)
    store(scratch.ints, _ADDRESS, addresses)
    store(scratch.ints, _WHOLE_START, whole(starts))
    store(scratch.floats, _OFFSET, offsets)
    store(scratch.floats, _CELL, cells - fraction(cells))
    return starts - fraction(starts)


@inline
def _beyond(across: Vector, line: int, lines: int) -> Vector:
    """The share of each ray that falls on the lines after this one."""
    return clamp(across - np.float32(line), 0.0, 1.0) if line < lines - 1 else splat(across, 0.0)


@inline
def sum_in_windows(
    lanes: Vector, block: Planes, bundle: Bundle, outline: Outline, lines: int, scratch: Scratch
) -> Vector:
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
            above = below + 1
            across = fma(bundle.cell_drift, offset, bundle.cell_start) - floats[_CELL + plane]
            voxels = advance(block.voxels, ints[_ADDRESS + plane])
            lower = splat(lanes, -0.0)
            upper = splat(lanes, -0.0)
            left = splat(lanes, 1.0)
            for line in range(lines):
                low = load(lanes, voxels, 0)
                high = load(lanes, voxels, step)
                prefetch(voxels, 3 * step)  # for the next bundle
                beyond = _beyond(across, line, lines)
                lower = fma(left - beyond, pick(low, high, below), lower)
                upper = fma(left - beyond, pick(low, high, above), upper)
                left = beyond
                voxels = advance(voxels, block.cell_stride)
            total = total + fma(fraction(places), upper - lower, lower)
    return total


@inline
def spread_in_windows(
    values: Vector,
    lanes: Vector,
    block: Planes,
    bundle: Bundle,
    outline: Outline,
    counts: tuple[int, int],
    scratch: Scratch,
) -> None:
    """The transpose, for rays that span less than one vector of a line. Each voxel gathers the rays near it.

    `counts` are those of the lines and of the taps.
    """
    step = width(lanes)
    lines, taps = counts
    floats, ints = scratch
    zeros = splat(lanes, 0.0)
    for first_plane in range(bundle.first_plane, bundle.end_plane, step):
        starts = _note_windows(lanes + first_plane, block, bundle.middle, outline, step, scratch)
        firsts = _at(outline.first_ray, lanes + (first_plane - bundle.middle))
        runs = (outline.rays - 1) / (_at(outline.last_ray, lanes + (first_plane - bundle.middle)) - firsts)
        store(floats, _START, starts)
        store(floats, _RUN, runs)
        # Rays are counted from -taps, so that none is negative. One that does not exist picks a zero.
        store(floats, _NEAREST, fma(starts - firsts, runs, np.float32(taps + 1) - outline.reach))
        for plane in range(min(step, bundle.end_plane - first_plane)):
            offset = floats[_OFFSET + plane]
            places = fma(bundle.line_drift, offset, bundle.line_start) - floats[_START + plane]
            nearest = fma(lanes, floats[_RUN + plane], floats[_NEAREST + plane])
            first_rays = whole(clamp(nearest, 0.0, step + taps)) - taps
            for tap in range(taps):
                distances = absolute(pick(places, places, first_rays + tap) - lanes)
                store(floats, _WEIGHTS + tap * WIDEST, maximum(1.0 - distances, 0.0))
            across = fma(bundle.cell_drift, offset, bundle.cell_start) - floats[_CELL + plane]
            voxels = advance(block.voxels, ints[_ADDRESS + plane])
            left = values
            for line in range(lines):
                prefetch(voxels, 2 * step)
                beyond = values * _beyond(across, line, lines)
                total = load(lanes, voxels, 0)
                for tap in range(taps):
                    weights = load(lanes, floats, _WEIGHTS + tap * WIDEST)
                    total = fma(weights, pick(left - beyond, zeros, first_rays + tap), total)
                store(voxels, 0, total)
                left = beyond
                voxels = advance(voxels, block.cell_stride)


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
