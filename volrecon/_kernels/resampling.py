"""Interpolation of measured views at other rays."""

import math

import numpy as np
from numpy.typing import NDArray

from volrecon._kernels.jit import inline, kernel
from volrecon._kernels.layout import transpose
from volrecon._kernels.vector import Pointer, advance, pointer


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


@inline
def _weighted(values: Pointer, at: tuple[int, ...], weights: tuple[float, ...]) -> float:
    left = values[at[0]] * weights[0] + values[at[1]] * weights[1]
    return left + (values[at[2]] * weights[2] + values[at[3]] * weights[3])


@kernel
def rebin(views: NDArray, view_positions: NDArray, column_positions: NDArray, rebinned: NDArray) -> None:
    """rebinned[i, :, j] = views[view_positions[i, j], column_positions[j], :], from views [view, column, row].

    Linear between views, and cubic between columns so that little sharpness is lost.
    """
    count, columns, rows = views.shape
    lines = np.empty((rebinned.shape[2], rows), np.float32)
    for i in range(rebinned.shape[0]):
        for j in range(len(lines)):
            before = int(view_positions[i, j])
            after, share = min(before + 1, count - 1), np.float32(view_positions[i, j] - before)
            (a, b, c, d), taps = cubic_taps(column_positions[j], columns)
            weights = np.float32(taps[0]), np.float32(taps[1]), np.float32(taps[2]), np.float32(taps[3])
            starts = a * rows, b * rows, c * rows, d * rows
            early, late = (
                advance(pointer(views), before * columns * rows),
                advance(pointer(views), after * columns * rows),
            )
            for row in range(rows):
                first = _weighted(advance(early, row), starts, weights)
                lines[j, row] = first + share * (_weighted(advance(late, row), starts, weights) - first)
        transpose(pointer(lines), rows, pointer(rebinned[i]), len(lines), len(lines), rows)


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


@kernel
def sample_rows(image: NDArray, below: NDArray, weights: NDArray, sampled: NDArray) -> None:
    """sampled[i, j] is the sum of weights[i, j] times four rows of image[:, j], from row below[i, j] on."""
    for i in range(sampled.shape[0]):
        for j in range(sampled.shape[1]):
            total, first = np.float32(0), np.uint64(below[i, j])
            for tap in range(4):
                total += weights[i, j, tap] * image[first + np.uint64(tap), j]
            sampled[i, j] = total


@kernel
def land_rays(
    source: NDArray, level: NDArray, up: NDArray, vs: NDArray, bend: float, rows: NDArray, columns: NDArray
) -> None:
    """Where the rays source + t (level[j] + vs[i] up[j]) meet a detector, as rows[i, j] and columns[i, j].

    The frame is the detector's: columns, rows and the normal, about its middle. A curved one has the radius `bend`,
    and the normal is then in columns too.
    """
    for i in range(len(vs)):
        for j in range(len(level)):
            dx, dy, dz = level[j, 0] + vs[i] * up[j, 0], level[j, 1] + vs[i] * up[j, 1], level[j, 2] + vs[i] * up[j, 2]
            if bend == 0:
                t = -source[2] / dz
                columns[i, j] = source[0] + t * dx
            else:
                x, z = source[0], source[2] + bend
                square, half = dx * dx + dz * dz, x * dx + z * dz
                t = (math.sqrt(half * half + square * (bend * bend - x * x - z * z)) - half) / square
                columns[i, j] = bend * math.atan2(x + t * dx, z + t * dz)
            rows[i, j] = source[1] + t * dy


@kernel
def sample_image(image: NDArray, first_row: int, rows: NDArray, columns: NDArray, sampled: NDArray) -> None:
    """Cubic interpolation at `rows` and `columns` of an image of which the rows from `first_row` on are given."""
    for i in range(sampled.shape[0]):
        for j in range(sampled.shape[1]):
            ys, row_weights = cubic_taps(rows[i, j] - first_row, image.shape[0])
            xs, weights = cubic_taps(columns[i, j], image.shape[1])
            total = 0.0
            for tap in range(4):
                y = ys[tap]
                left = weights[0] * image[y, xs[0]] + weights[1] * image[y, xs[1]]
                total += row_weights[tap] * (left + weights[2] * image[y, xs[2]] + weights[3] * image[y, xs[3]])
            sampled[i, j] = total
