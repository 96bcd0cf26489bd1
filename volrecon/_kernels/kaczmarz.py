"""Kaczmarz's method on square pixels, for a stack of slices that share their rays."""

import math

import numpy as np
from numpy.typing import NDArray

from volrecon._kernels.jit import inline, kernel


@inline
def trace(ray: NDArray, height: int, length: int, pixels: NDArray, chords: NDArray) -> int:
    """List the pixels that a ray crosses and its length in each (Siddon); return how many.

    The ray is (y, x) + t (dy, dx), in pixels from the grid's corner, with t in mm.
    """
    y, x, dy, dx = ray[0], ray[1], ray[2] if ray[2] != 0 else 1e-15, ray[3] if ray[3] != 0 else 1e-15
    t = max(min(-y / dy, (height - y) / dy), min(-x / dx, (length - x) / dx))
    end, count = min(max(-y / dy, (height - y) / dy), max(-x / dx, (length - x) / dx)), 0
    row, column = min(max(math.floor(y + t * dy), 0), height - 1), min(max(math.floor(x + t * dx), 0), length - 1)
    while t < end and 0 <= row < height and 0 <= column < length:
        to_row, to_column = (row + (dy > 0) - y) / dy, (column + (dx > 0) - x) / dx
        leave = min(to_row, to_column, end)
        if leave > t:
            pixels[count], chords[count], count, t = row * length + column, leave - t, count + 1, leave
        if to_row < to_column:
            row += 1 if dy > 0 else -1
        else:
            column += 1 if dx > 0 else -1
    return count


@kernel
def sweep(slices: NDArray, rays: NDArray, measured: NDArray, order: NDArray, relaxation: float, floor: float,
          squares: NDArray) -> None:  # fmt: skip
    """Project `slices` [y, x, z] onto each ray's equation in `order`, adding up the squared residuals."""
    height, length, depth = slices.shape
    flat, steps = slices.reshape(height * length, depth), np.empty(depth, np.float32)
    pixels, chords = np.empty(height + length + 2, np.int64), np.empty(height + length + 2, np.float32)
    for ray in order:
        count, norm = trace(rays[ray], height, length, pixels, chords), 0.0
        for z in range(depth):
            steps[z] = measured[ray, z]
        for at in range(count):
            norm += chords[at] ** 2
            line, chord = flat[pixels[at]], chords[at]
            for z in range(depth):
                steps[z] -= chord * line[z]
        # A ray that only grazes a corner would turn its noise into a huge value.
        if norm * (rays[ray, 2] ** 2 + rays[ray, 3] ** 2) < 1e-2:
            continue
        for z in range(depth):
            squares[z] += float(steps[z]) ** 2
            steps[z] *= relaxation / norm
        for at in range(count):
            line, chord = flat[pixels[at]], chords[at]
            for z in range(depth):
                line[z] = max(line[z] + chord * steps[z], np.float32(floor))
