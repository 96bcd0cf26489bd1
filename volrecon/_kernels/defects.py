"""Finding pixels that do not fit their neighbours along a row."""

import numpy as np
from numpy.typing import NDArray

from volrecon._kernels.jit import inline, kernel
from volrecon._kernels.vector import Real

_ECHO_BASE = 3  # columns from an echo to the ground beside it
_REFITS = 4
_BIWEIGHT_REACH = 7  # median misfits, beyond which a value has no weight
_STRIPE_LEVEL = 6  # median misfits, beyond which a value is a stripe


@kernel
def find_peaks(image: NDArray, threshold: Real, peaks: NDArray) -> None:
    """Each value less the median of five along its row, where that exceeds `threshold` in size; else 0."""
    columns = image.shape[1]
    line = np.empty(columns + 4, np.float32)
    for number in range(len(image)):
        row = image[number]
        for column in range(columns):
            line[column + 2] = row[column]
        # Mirrored at both ends.
        line[0] = row[2]
        line[1] = row[1]
        line[columns + 2] = row[columns - 2]
        line[columns + 3] = row[columns - 3]
        for column in range(columns):
            a = line[column]
            b = line[column + 1]
            here = line[column + 2]
            c = line[column + 3]
            d = line[column + 4]
            # The middle two of the four neighbours, in either order.
            low = max(min(a, b), min(c, d))
            high = min(max(a, b), max(c, d))
            peak = here - min(max(here, min(low, high)), max(low, high))
            peaks[number, column] = peak if abs(peak) > threshold else np.float32(0)


@kernel
def find_echoes(image: NDArray, rows: NDArray, columns: NDArray, peaks: NDArray, reach: int, echoes: NDArray) -> None:
    """For each of `peaks`, the highest peak of its sign within `reach` columns of its place, as a share of it.

    An echo may be wider than its peak. It stands over the values a few columns to either side, or over the slopes that
    lead up to it there. An edge does neither.
    """
    last = image.shape[1] - 1
    for number in range(len(peaks)):
        echoes[number] = 0
        if not 0 <= rows[number] < len(image):
            continue
        row = image[rows[number]]
        peak = peaks[number]
        for column in range(max(columns[number] - reach, 2), min(columns[number] + reach, last - 2) + 1):
            left = row[max(column - _ECHO_BASE, 0)]
            right = row[min(column + _ECHO_BASE, last)]
            over_ends = min((row[column] - left) / peak, (row[column] - right) / peak)
            left_slope = left - row[max(column - 2 * _ECHO_BASE, 0)]
            right_slope = right - row[min(column + 2 * _ECHO_BASE, last)]
            over_slopes = min((row[column] - left - left_slope) / peak, (row[column] - right - right_slope) / peak)
            if over_ends > echoes[number]:
                echoes[number] = over_ends
            if over_slopes > echoes[number]:
                echoes[number] = over_slopes


@inline
def _median(values: NDArray) -> float:
    """Reorders `values`, which are few."""
    for count in range(1, len(values)):
        value = values[count]
        place = count
        while place and values[place - 1] > value:
            values[place] = values[place - 1]
            place -= 1
        values[place] = value
    return values[len(values) // 2]


@inline
def _parabola(values: NDArray, weights: NDArray) -> tuple[float, float, float]:
    """The weighted least-squares a + b t + c t^2, where t counts from the middle sample.

    The normal equations hold the sums sk of w t^k and rk of w t^k value. Eliminating a leaves m (b, c) = q.
    """
    s0 = s1 = s2 = s3 = s4 = r0 = r1 = r2 = 0.0
    for at in range(len(values)):
        t = at - len(values) // 2
        w = weights[at]
        s0 += w
        s1 += w * t
        s2 += w * t * t
        s3 += w * t**3
        s4 += w * t**4
        r0 += w * values[at]
        r1 += w * t * values[at]
        r2 += w * t * t * values[at]
    m11 = s2 - s1 * s1 / s0
    m12 = s3 - s1 * s2 / s0
    m22 = s4 - s2 * s2 / s0
    q1 = r1 - s1 * r0 / s0
    q2 = r2 - s2 * r0 / s0
    determinant = m11 * m22 - m12 * m12
    b = (q1 * m22 - q2 * m12) / determinant
    c = (q2 * m11 - q1 * m12) / determinant
    a = (r0 - b * s1 - c * s2) / s0
    return a, b, c


@kernel
def find_lone_stripes(image: NDArray, width: int, stripes: NDArray) -> None:
    """Each value less a robust parabola through `width` values round it, if it stands far out; else 0."""
    weights = np.empty(width)
    misfits = np.empty(width)
    ranked = np.empty(width)
    for row in range(image.shape[0]):
        for column in range(image.shape[1]):
            start = min(max(column - width // 2, 0), image.shape[1] - width)
            window = image[row, start : start + width]
            spread = 0.0
            for at in range(width):  # at first without the middle, which is under suspicion
                weights[at] = 1e-9 if abs(start + at - column) <= 1 else 1.0
            for _ in range(_REFITS):
                a, b, c = _parabola(window, weights)
                for at in range(width):
                    t = at - width // 2
                    misfits[at] = window[at] - (a + t * (b + t * c))
                    ranked[at] = abs(misfits[at])
                spread = _median(ranked)
                for at in range(width):
                    scaled = misfits[at] / (_BIWEIGHT_REACH * spread + 1e-12)
                    weights[at] = max(1 - scaled**2, 0.0) ** 2  # Tukey's biweight
            misfit = misfits[column - start]
            stripes[row, column] = misfit if abs(misfit) > _STRIPE_LEVEL * spread else 0.0
