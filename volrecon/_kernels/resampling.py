"""Interpolation of measured views at other rays."""

import numpy as np
from numpy.typing import NDArray

from volrecon._kernels.jit import inline, kernel


@inline
def cubic_weights(t: float) -> tuple[float, float, float, float]:
    """Keys' weights of the samples at -1, 0, 1 and 2 for a position `t` between 0 and 1."""
    s = 1 - t
    return -0.5 * t * s * s, 1 + t * t * (1.5 * t - 2.5), 1 + s * s * (1.5 * s - 2.5), -0.5 * t * t * s


@inline
def cubic_taps(position: float, count: int) -> tuple[tuple[int, ...], tuple[float, ...]]:
    """Indices and weights for `position` among `count` samples, of which the outermost are repeated."""
    position = min(max(position, 0.0), count - 1.0)
    at = int(position)
    return (max(at - 1, 0), at, min(at + 1, count - 1), min(at + 2, count - 1)), cubic_weights(position - at)


@kernel
def rebin(views: NDArray, view_positions: NDArray, column_positions: NDArray, rebinned: NDArray) -> None:
    """rebinned[i, :, j] = views[view_positions[i, j], column_positions[j], :], from views [view, column, row].

    Linear between views, and cubic between columns so that little sharpness is lost.
    """
    count, columns, rows = views.shape
    line = np.empty(rows, np.float32)
    for i in range(rebinned.shape[0]):
        for j in range(rebinned.shape[2]):
            before = int(view_positions[i, j])
            after, share = min(before + 1, count - 1), view_positions[i, j] - before
            indices, weights = cubic_taps(column_positions[j], columns)
            line[:] = 0
            for tap in range(4):
                column = indices[tap]
                early, late = np.float32(weights[tap] * (1 - share)), np.float32(weights[tap] * share)
                for row in range(rows):
                    line[row] += early * views[before, column, row] + late * views[after, column, row]
            for row in range(rows):
                rebinned[i, row, j] = line[row]


@kernel
def shift_columns(rows: NDArray, shift: float) -> None:
    """Sample each of `rows` less than one column further on, in place."""
    count = rows.shape[1]
    padded, start = np.empty(count + 4, np.float32), 1 if shift >= 0 else 0
    a, b, c, d = cubic_weights(shift % 1)
    for row in rows:
        padded[0] = padded[1] = row[0]
        padded[count + 2] = padded[count + 3] = row[count - 1]
        for column in range(count):
            padded[column + 2] = row[column]
        near = padded[start:]
        for column in range(count):
            row[column] = a * near[column] + b * near[column + 1] + c * near[column + 2] + d * near[column + 3]
