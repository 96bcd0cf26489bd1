"""Kaczmarz's method on square pixels, for a stack of slices that share their rays."""

import math

import numpy as np
from numpy.typing import NDArray

from volrecon._kernels.jit import inline, kernel


@inline
def trace(ray: NDArray, height: int, length: int, pixels: NDArray, chords: NDArray) -> int:
    """List the pixels that a ray meets and its length in each, as the projector weights them; return how many.

    The ray is (y, x) + t (dy, dx) in pixel indices, with t in mm. In each line of pixels across its main direction it
    is a strip one pixel wide, and two pixels share its length by their overlap with that strip.
    """
    main, other, pace, drift, lines, line_stride, cells, cell_stride = (
        ray[0],
        ray[1],
        ray[2],
        ray[3],
        height,
        length,
        length,
        1,
    )
    if abs(pace) < abs(drift):
        main, other, pace, drift = other, main, drift, pace
        lines, line_stride, cells, cell_stride = cells, cell_stride, lines, line_stride
    count, ratio, stretch = 0, drift / pace, 1 / abs(pace)
    for line in range(lines):
        place = other + (line - main) * ratio
        for cell in range(max(math.floor(place), 0), min(math.floor(place) + 2, cells)):
            pixels[count], chords[count] = line * line_stride + cell * cell_stride, (1 - abs(place - cell)) * stretch
            count += 1
    return count


@kernel
def sweep(slices: NDArray, rays: NDArray, measured: NDArray, order: NDArray, relaxation: float, floor: float,
          squares: NDArray) -> None:  # fmt: skip
    """Project `slices` [y, x, z] onto each ray's equation in `order`, adding up the squared residuals."""
    height, length, depth = slices.shape
    flat, steps = slices.reshape(height * length, depth), np.empty(depth, np.float32)
    pixels, chords = np.empty(2 * max(height, length), np.int64), np.empty(2 * max(height, length), np.float32)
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
