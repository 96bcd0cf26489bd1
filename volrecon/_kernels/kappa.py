"""The steps of Katsevich's filter before and after the Hilbert transform: onto the kappa lines, and back."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from volrecon._kernels.jit import inline, kernel

TAPS = 4


class Taps(NamedTuple):
    """For each result, the weights of TAPS neighbouring samples from `first` on."""

    first: NDArray
    weights: NDArray


class Gains(NamedTuple):
    """Of the differences between views, columns and rows in the derivative, for [row, column]."""

    by_view: NDArray
    by_column: NDArray
    by_row: NDArray


@inline
def _derive(early: NDArray, late: NDArray, step: np.float32, gains: Gains, derivative: NDArray) -> None:
    """Midway between two views and between two columns, times the `step` between the views.

    The step is the view's weight in the back-projection; multiplied in here, a repeated angle does no harm.
    """
    by_view, by_column, by_row = gains
    rows, columns = by_view.shape
    for i in range(rows):
        below = max(i - 1, 0)
        above = min(i + 1, rows - 1)
        row_step = step / np.float32(above - below)
        for j in range(columns):
            change = (late[i, j + 1] - early[i, j + 1]) + (late[i, j] - early[i, j])
            across = (late[i, j + 1] + early[i, j + 1]) - (late[i, j] + early[i, j])
            upper = (late[above, j + 1] + early[above, j + 1]) + (late[above, j] + early[above, j])
            lower = (late[below, j + 1] + early[below, j + 1]) + (late[below, j] + early[below, j])
            in_view = step * by_column[i, j] * across + row_step * by_row[i, j] * (upper - lower)
            derivative[i, j] = by_view[i, j] * change + in_view


@kernel
def derive_on_lines(images: NDArray, steps: NDArray, gains: Gains, taps: Taps, on_lines: NDArray) -> None:
    """The derivative between neighbouring `images` [view, row, column], as `on_lines` [view, line, column]."""
    count, lines, columns = on_lines.shape
    derivative = np.zeros((max(images.shape[1], TAPS), columns), np.float32)
    first, weights = taps
    for view in range(count):
        _derive(images[view], images[view + 1], steps[view], gains, derivative)
        for line in range(lines):
            for j in range(columns):
                total = np.float32(0)
                row = np.uint64(first[line, j])
                for tap in range(TAPS):
                    total += weights[line, j, tap] * derivative[row + np.uint64(tap), j]
                on_lines[view, line, j] = total


@kernel
def onto_rows(on_lines: NDArray, taps: Taps, on_rows: NDArray) -> None:
    """From [view, column, line] to [view, column, row]."""
    count, columns, rows = on_rows.shape
    first, weights = taps
    for view in range(count):
        for j in range(columns):
            for row in range(rows):
                total = np.float32(0)
                line = np.uint64(first[j, row])
                for tap in range(TAPS):
                    total += weights[j, row, tap] * on_lines[view, j, line + np.uint64(tap)]
                on_rows[view, j, row] = total
