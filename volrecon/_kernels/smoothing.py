"""Short filters along detector rows."""

import numpy as np
from numpy.typing import NDArray

from volrecon._kernels.jit import kernel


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
