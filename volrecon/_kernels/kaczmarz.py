"""Kaczmarz's method on square pixels, for a stack of slices that share their rays.

For each ray in turn, with its weights a and its measurement b: x += relaxation * a (b - a.x) / a.a (Kaczmarz, 1937).
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from volrecon._kernels.jit import inline, kernel

_GRAZING = 1e-2  # a.a in pixels, below which a ray would turn its noise into a huge value


class Equations(NamedTuple):
    rays: NDArray  # [ray, (y, x, dy, dx)]
    measured: NDArray  # [ray, slice]
    order: NDArray  # in which to take them


@inline
def trace(ray: NDArray, height: int, length: int, pixels: NDArray, chords: NDArray) -> int:
    """List the pixels that a ray meets and its length in each, as the projector weights them; return how many.

    The ray is (y, x) + t (dy, dx) in pixel indices, with t in mm. In each line of pixels across its main direction it
    is a strip one pixel wide, and two pixels share its length by their overlap with that strip.
    """
    is_along_x = abs(ray[2]) < abs(ray[3])
    main = 1 if is_along_x else 0
    other = 1 - main
    lines = length if is_along_x else height
    cells = height if is_along_x else length
    line_stride = 1 if is_along_x else length
    cell_stride = length if is_along_x else 1
    pace = ray[2 + main]
    ratio = ray[2 + other] / pace
    stretch = 1 / abs(pace)
    main_start = ray[main]
    other_start = ray[other]
    count = 0
    for line in range(lines):
        place = other_start + (line - main_start) * ratio
        for cell in range(max(math.floor(place), 0), min(math.floor(place) + 2, cells)):
            pixels[count] = line * line_stride + cell * cell_stride
            chords[count] = (1 - abs(place - cell)) * stretch
            count += 1
    return count


@kernel
def sweep(slices: NDArray, equations: Equations, relaxation: float, floor: float, squares: NDArray) -> None:
    """Project `slices` [y, x, z] onto each ray's equation, adding up the squared residuals of each slice."""
    rays, measured, order = equations
    height, length, depth = slices.shape
    flat = slices.reshape(height * length, depth)
    steps = np.empty(depth, np.float32)
    pixels = np.empty(2 * max(height, length), np.int64)
    chords = np.empty(2 * max(height, length), np.float32)
    for ray in order:
        count = trace(rays[ray], height, length, pixels, chords)
        norm = 0.0
        for z in range(depth):
            steps[z] = measured[ray, z]
        for at in range(count):
            norm += chords[at] ** 2
            line = flat[pixels[at]]
            chord = chords[at]
            for z in range(depth):
                steps[z] -= chord * line[z]
        if norm * (rays[ray, 2] ** 2 + rays[ray, 3] ** 2) < _GRAZING:
            continue
        for z in range(depth):
            squares[z] += float(steps[z]) ** 2
            steps[z] *= relaxation / norm
        for at in range(count):
            line = flat[pixels[at]]
            chord = chords[at]
            for z in range(depth):
                line[z] = max(line[z] + chord * steps[z], np.float32(floor))
