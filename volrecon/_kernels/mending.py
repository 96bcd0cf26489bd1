"""Changing views [view, row, column] by the projections of a first volume, which are on a coarser detector.

`coarse_rows` gives each row's place on that detector, and `wide` the columns in one of its pixels.
"""

import numpy as np
from numpy.typing import NDArray

from volrecon._kernels.jit import inline, kernel

# Added to both sides of the normalisation, so that it stays tame where the prior has next to nothing.
_PEDESTAL = 0.5
_ANCHOR = 2  # columns on each side of a gap, whose mean it is bridged from


@inline
def _between_rows(coarse: NDArray, place: float, line: NDArray) -> None:
    below = int(place)
    above = min(below + 1, len(coarse) - 1)
    share = np.float32(place - below)
    for column in range(len(line)):
        line[column] = coarse[below, column] + share * (coarse[above, column] - coarse[below, column])


@inline
def _at_column(line: NDArray, column: int, wide: int) -> float:
    place = min(max((column + 0.5) / wide - 0.5, 0.0), len(line) - 1.0)
    left = int(place)
    right = min(left + 1, len(line) - 1)
    return line[left] + np.float32(place - left) * (line[right] - line[left])


@inline
def _ratio(row: NDArray, trace: NDArray, prior: NDArray, wide: int, first: int, step: int) -> float:
    """Of the measured values to the prior's, beside a gap; NaN if the detector ends there."""
    measured = expected = 0.0
    for column in range(first, first + _ANCHOR * step, step):
        if not 0 <= column < len(row) or trace[column]:
            break
        measured += row[column] + _PEDESTAL
        expected += _at_column(prior, column, wide) + _PEDESTAL
    return measured / expected if expected else np.nan


@kernel
def bridge_trace(images: NDArray, traces: NDArray, priors: NDArray, coarse_rows: NDArray, wide: int) -> None:
    """In the trace, the prior times the ratio of measured to prior, which is interpolated along the row.

    This is the normalised metal artefact reduction of Meyer and others (2010). A prior of zeros makes it linear.
    """
    views, rows, columns = images.shape
    prior = np.empty(priors.shape[2], np.float32)
    for view in range(views):
        for number in range(rows):
            row = images[view, number]
            trace = traces[view, number]
            has_prior = False
            start = 0
            while start < columns:
                stop = start
                while stop < columns and trace[stop]:
                    stop += 1
                if 0 < stop - start < columns:
                    if not has_prior:
                        _between_rows(priors[view], coarse_rows[number], prior)
                        has_prior = True
                    left = _ratio(row, trace, prior, wide, start - 1, -1)
                    right = _ratio(row, trace, prior, wide, stop, 1)
                    left = right if np.isnan(left) else left
                    right = left if np.isnan(right) else right
                    for column in range(start, stop):
                        share = (column - start + (_ANCHOR + 1) / 2) / (stop - start + _ANCHOR)
                        ratio = left + share * (right - left)
                        row[column] = ratio * (_at_column(prior, column, wide) + _PEDESTAL) - _PEDESTAL
                start = stop + 1


@kernel
def subtract_errors(
    images: NDArray, excesses: NDArray, coarse_rows: NDArray, wide: int, errors: NDArray, step: float
) -> None:
    """`errors` is a table by [excess, line integral], both in steps of `step` from 0."""
    views, rows, columns = images.shape
    line = np.empty(excesses.shape[2], np.float32)
    scale = np.float32(1 / step)
    highest_excess = np.float32(errors.shape[0] - 1.001)
    highest_value = np.float32(errors.shape[1] - 1.001)
    for view in range(views):
        for number in range(rows):
            row = images[view, number]
            _between_rows(excesses[view], coarse_rows[number], line)
            for column in range(columns):
                excess = min(_at_column(line, column, wide) * scale, highest_excess)
                if excess <= 0:
                    continue
                value = min(max(row[column] * scale, np.float32(0)), highest_value)
                i = int(excess)
                j = int(value)
                share = value - np.float32(j)
                low = errors[i, j] + share * (errors[i, j + 1] - errors[i, j])
                high = errors[i + 1, j] + share * (errors[i + 1, j + 1] - errors[i + 1, j])
                row[column] -= low + (excess - np.float32(i)) * (high - low)
