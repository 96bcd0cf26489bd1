"""Short filters along detector rows, and within slices."""

import numpy as np
from numpy.typing import NDArray

from volrecon._kernels.jit import kernel
from volrecon._kernels.kappa import Taps
from volrecon._kernels.layout import transpose
from volrecon._kernels.vector import pointer

SLICE_TAPS = 8


@kernel
def smooth_rows(images: NDArray, taps: NDArray, smoothed: NDArray) -> None:
    """Convolve the rows of each of `images` [view, row, column] with its own `taps` [view, lag], an odd number.

    A row goes on as its point reflection, which keeps the value and the slope at a truncated end.
    """
    count, rows, columns = images.shape
    half = taps.shape[1] // 2
    padded = np.empty(columns + 2 * half, np.float32)
    for view in range(count):
        for row in range(rows):
            line = images[view, row]
            result = smoothed[view, row]
            for column in range(columns):
                padded[half + column] = line[column]
                result[column] = 0
            for beyond in range(1, half + 1):
                within = min(beyond, columns - 1)
                padded[half - beyond] = 2 * line[0] - line[within]
                padded[half + columns - 1 + beyond] = 2 * line[-1] - line[-1 - within]
            for lag in range(taps.shape[1]):
                tap = taps[view, lag]
                shifted = padded[lag:]
                for column in range(columns):
                    result[column] += tap * shifted[column]


def shrink_views(images: NDArray, first: NDArray, taps: NDArray, shrunk: NDArray) -> None:
    """shrunk[row, j] is the sum over `images` and t of taps[j, t] times their column first[j] + t."""
    _, rows, columns = images.shape
    # Made here, since a kernel frees an array of its own at its last mention, even if a pointer into it lives on.
    work = (
        np.empty((rows, columns), np.float32),
        np.empty((columns, rows), np.float32),
        np.zeros((len(first), rows), np.float32),
    )
    _shrink_views(images, first, taps, work, shrunk)


@kernel
def _shrink_views(images: NDArray, first: NDArray, taps: NDArray, work: tuple[NDArray, ...], shrunk: NDArray) -> None:
    count, rows, columns = images.shape
    total, by_column, result = work
    for row in range(rows):
        for column in range(columns):
            total[row, column] = images[0, row, column]
        for view in range(1, count):
            for column in range(columns):
                total[row, column] += images[view, row, column]
    transpose(pointer(total), columns, pointer(by_column), rows, rows, columns)
    for j in range(len(first)):
        sums = result[j]
        for t in range(taps.shape[1]):
            tap = taps[j, t]
            source = by_column[first[j] + t]
            for row in range(rows):
                sums[row] += tap * source[row]
    transpose(pointer(result), rows, pointer(shrunk), len(first), len(first), rows)


@kernel
def add_enlarged(coarse: NDArray, y_taps: Taps, x_taps: Taps, voxels: NDArray) -> None:
    """Add the slices `coarse` [z, y, x], resampled along x and y, to `voxels` [y, z, x]."""
    height, slices, length = voxels.shape
    wide = np.empty((coarse.shape[1], length), np.float32)
    total_line = np.empty(length, np.float32)
    for z in range(slices):
        for row in range(len(wide)):
            for x in range(length):
                total = np.float32(0)
                start = np.uint64(x_taps.first[x])
                for tap in range(SLICE_TAPS):
                    total += x_taps.weights[x, tap] * coarse[z, row, start + np.uint64(tap)]
                wide[row, x] = total
        for y in range(height):
            line = voxels[y, z]
            total_line[:] = 0
            for tap in range(SLICE_TAPS):
                weight = y_taps.weights[y, tap]
                near = wide[y_taps.first[y] + tap]
                for x in range(length):
                    total_line[x] += weight * near[x]
            for x in range(length):
                line[x] += total_line[x]
