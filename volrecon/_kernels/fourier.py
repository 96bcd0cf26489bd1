"""Interpolation between polar and Cartesian samples of a Fourier transform, and between harmonics and radii."""

import math

import numpy as np
from numpy.typing import NDArray

from volrecon._kernels.jit import kernel
from volrecon._kernels.resampling import cubic_taps
from volrecon._kernels.vector import advance, fma, from_tuple, load, pointer, store

_BAND = 16  # samples of each line that are spread together, so that their ring of the grid stays in the cache


@kernel
def spread(values: NDArray, places: NDArray, table: NDArray, signs: NDArray, grid: NDArray, numbers: tuple) -> None:
    """Add `values` [line, sample, channel] to `grid` [y, x, channel] round `places` [line, sample, (y, x, mirrored)].

    `table` [phase, tap] holds the kernel, and a place is that of its first tap plus one. Rows wrap round.
    A mirrored value is first multiplied by `signs`, which conjugates it.
    """
    lanes, step = from_tuple(numbers), len(numbers)
    (lines, samples, depth), (height, length, _), (phases, taps) = values.shape, grid.shape, table.shape
    for first in range(0, samples, _BAND):
        for line in range(lines):
            for sample in range(first, min(first + _BAND, samples)):
                y, x = places[line, sample, 0], places[line, sample, 1]
                top, left = int(y), int(x)
                y_weights = advance(pointer(table), int((y - top) * phases) * taps)
                x_weights = advance(pointer(table), int((x - left) * phases) * taps)
                for z in range(0, depth, step):
                    value = load(lanes, pointer(values), (line * samples + sample) * depth + z)
                    if places[line, sample, 2]:
                        value = value * load(lanes, pointer(signs), 0)
                    for i in range(taps):
                        row = top + i if top + i < height else top + i - height
                        target, weighted = (
                            advance(pointer(grid), (row * length + left) * depth + z),
                            value * y_weights[i],
                        )
                        for j in range(taps):
                            store(target, j * depth, fma(weighted, x_weights[j], load(lanes, target, j * depth)))


@kernel
def polar_to_cartesian(
    spectra: NDArray,
    nodes: NDArray,
    gains: NDArray,
    table: NDArray,
    kys: NDArray,
    kxs: NDArray,
    limit: float,
    grid: NDArray,
) -> None:
    """grid[i, j] from `spectra` [angle, radius, slice] at the frequency (kys[i], kxs[j]), in radial samples.

    Linear between the rising angles `nodes`, which span all that occur, times the `gains` of each interval; and with
    the kernel `table` [phase, tap] along the radius, whose sample 0 is at the index taps.
    """
    phases, taps = table.shape
    for i in range(len(kys)):
        node = 0
        for j in range(len(kxs)):
            radius, angle = math.hypot(kys[i], kxs[j]), math.atan2(kys[i], kxs[j])
            grid[i, j] = 0
            if radius > limit:
                continue
            while nodes[node + 1] <= angle:
                node += 1
            while nodes[node] > angle:
                node -= 1
            late = (angle - nodes[node]) / (nodes[node + 1] - nodes[node])
            place = radius + taps / 2 + 1
            first, phase = int(place), int(place % 1 * phases)
            for tap in range(taps):
                weight = gains[node] * table[phase, tap]
                before, after = np.float32(weight * (1 - late)), np.float32(weight * late)
                for z in range(grid.shape[2]):
                    grid[i, j, z] += before * spectra[node, first + tap, z] + after * spectra[node + 1, first + tap, z]


@kernel
def radial_harmonics(harmonics: NDArray, centre: float, radii: NDArray, result: NDArray) -> None:
    """result[r, m] = the mean over a half turn of harmonics[centre + r cos a, m] cos(m a), as (real, imaginary).

    This is Gauss-Chebyshev quadrature of T_m(t / r) / sqrt(r^2 - t^2) over |t| < r, where T_m is bounded.
    """
    columns, orders, _ = harmonics.shape
    cosines = np.empty(orders + 16, np.float32)
    for number, radius in enumerate(radii):
        count = int(math.pi * radius) + 12  # a circle of this radius holds no higher harmonic
        used = min(orders, count)
        result[number] = 0
        for node in range(count):
            angle = (node + 0.5) * math.pi / count
            before, now, twice = math.cos(angle), 1.0, 2 * math.cos(angle)
            for order in range(used):
                cosines[order], before, now = now / count, now, twice * now - before
            indices, weights = cubic_taps(centre + radius * math.cos(angle), columns)
            for tap in range(4):
                source, weight, target = harmonics[indices[tap]], np.float32(weights[tap]), result[number]
                for order in range(used):
                    target[order, 0] += weight * cosines[order] * source[order, 0]
                    target[order, 1] += weight * cosines[order] * source[order, 1]
