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
    Vector,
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
WEIGHT_FLOATS = MOST_TAPS * WIDEST
SLACK = np.float32(0.01)  # voxels, for rounding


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
def _at(track: Track, offset: np.float32) -> np.float32:
    return track.start + track.drift * offset


@inline
def _tent(distance: Vector) -> Vector:
    return maximum(1.0 + minimum(distance, -0.0 - distance), 0.0)


@inline
def _corner(block: Planes, outline: Outline, offset: np.float32, window: int) -> tuple[int, int]:
    """The first cell that a bundle meets in a plane, and where in the lines its window starts."""
    cell = min(max(int(_at(outline.lowest_cell, offset)), 0), block.cells - outline.lines)
    lowest = min(_at(outline.first_ray, offset), _at(outline.last_ray, offset)) - SLACK
    return cell, min(max(int(lowest), 0), block.length - window)


@inline
def sum_in_windows(lanes: Vector, block: Planes, bundle: Bundle, outline: Outline) -> Vector:
    """For rays that span less than two vectors of a line."""
    step = width(lanes)
    total = splat(lanes, 0.0)
    for plane in range(bundle.first_plane, bundle.end_plane):
        offset = np.float32(plane - bundle.middle)
        cell, start = _corner(block, outline, offset, 2 * step)
        places = clamp(fma(bundle.line_drift, offset, bundle.line_start), 0.0, block.length - 1.5)
        below = whole(places) - start
        above = below + 1
        across = fma(bundle.cell_drift, offset, bundle.cell_start) - np.float32(cell)
        voxels = advance(block.voxels, plane * block.plane_stride + cell * block.cell_stride + start)
        lower = splat(lanes, 0.0)
        upper = splat(lanes, 0.0)
        for _ in range(outline.lines):
            low = load(lanes, voxels, 0)
            high = load(lanes, voxels, step)
            prefetch(voxels, 3 * step)  # for the next bundle
            weight = _tent(across)
            lower = fma(weight, pick(low, high, below), lower)
            upper = fma(weight, pick(low, high, above), upper)
            across = across - 1.0
            voxels = advance(voxels, block.cell_stride)
        total = total + fma(fraction(places), upper - lower, lower)
    return total


@inline
def spread_in_windows(
    lanes: Vector, block: Planes, bundle: Bundle, outline: Outline, values: Vector, weights: FloatPointer, taps: int
) -> None:
    """The transpose, for rays that span less than one vector of a line. Each voxel gathers the rays near it."""
    step = width(lanes)
    zeros = splat(lanes, 0.0)
    for plane in range(bundle.first_plane, bundle.end_plane):
        offset = np.float32(plane - bundle.middle)
        cell, start = _corner(block, outline, offset, step)
        places = fma(bundle.line_drift, offset, bundle.line_start) - np.float32(start)
        first = _at(outline.first_ray, offset)
        run = np.float32(outline.rays - 1) / (_at(outline.last_ray, offset) - first)
        # Counted from -taps, so that it is never negative. A ray that does not exist picks a zero.
        nearest = fma(lanes, run, (np.float32(start) - first) * run + (np.float32(taps + 1) - outline.reach))
        first_rays = whole(clamp(nearest, 0.0, step + taps)) - taps
        for tap in range(taps):
            store(weights, tap * WIDEST, _tent(pick(places, places, first_rays + tap) - lanes))
        across = fma(bundle.cell_drift, offset, bundle.cell_start) - np.float32(cell)
        voxels = advance(block.voxels, plane * block.plane_stride + cell * block.cell_stride + start)
        for _ in range(outline.lines):
            prefetch(voxels, 2 * step)
            shares = values * _tent(across)
            total = load(lanes, voxels, 0)
            for tap in range(taps):
                total = fma(load(lanes, weights, tap * WIDEST), pick(shares, zeros, first_rays + tap), total)
            store(voxels, 0, total)
            across = across - 1.0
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
