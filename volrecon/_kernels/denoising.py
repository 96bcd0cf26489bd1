"""Total-variation denoising of a block [y, x, z], by the dual iteration of Chambolle (2004)."""

import numpy as np
from numpy.typing import NDArray

from volrecon._kernels.jit import inline, kernel
from volrecon._kernels.vector import Real


@inline
def _primal(noisy: NDArray, weights: NDArray, duals: NDArray, scales: NDArray, floor: Real, out: NDArray) -> None:
    """max(noisy + divergence(duals) / weights, floor)"""
    height, length, depth = noisy.shape
    zero = np.float32(0)
    for y in range(height):
        for x in range(length):
            # Nothing flows in from before the first voxel.
            from_y = scales[0] if y else zero
            from_x = scales[1] if x else zero
            before_y = max(y - 1, 0)
            before_x = max(x - 1, 0)
            for z in range(depth):
                outflow = scales[0] * duals[0, y, x, z] + scales[1] * duals[1, y, x, z] + scales[2] * duals[2, y, x, z]
                out[y, x, z] = outflow - from_y * duals[0, before_y, x, z] - from_x * duals[1, y, before_x, z]
            for z in range(depth - 1):
                out[y, x, z + 1] -= scales[2] * duals[2, y, x, z]
            for z in range(depth):
                out[y, x, z] = max(noisy[y, x, z] + out[y, x, z] / weights[y, x, z], floor)


@kernel
def denoise(
    noisy: NDArray,
    weights: NDArray,
    radii: NDArray,
    scales: NDArray,
    floor: Real,
    steps: int,
    duals: NDArray,
    out: NDArray,
) -> None:
    """Steps towards the least sum of weights (out - noisy)^2 / 2 + radii |gradient(out)|, with out >= floor.

    The gradient is of forward differences times `scales`. `duals` [axis, y, x, z] go on from an earlier call, and are
    updated. A voxel depends on those within `steps` + 1 of it.
    """
    height, length, depth = noisy.shape
    # The largest safe step is one over the norm of the differences, which is 4 for each axis.
    pace = np.float32(0.25 / max(scales[0] ** 2 + scales[1] ** 2 + scales[2] ** 2, 1))
    above = np.empty(depth, np.float32)
    above_weights = np.empty(depth, np.float32)
    for _ in range(steps):
        _primal(noisy, weights, duals, scales, floor, out)
        for y in range(height):
            for x in range(length):
                next_y = min(y + 1, height - 1)
                next_x = min(x + 1, length - 1)
                for z in range(depth - 1):
                    above[z] = out[y, x, z + 1]
                    above_weights[z] = weights[y, x, z + 1]
                above[depth - 1] = out[y, x, depth - 1]
                above_weights[depth - 1] = weights[y, x, depth - 1]
                for z in range(depth):
                    here = out[y, x, z]
                    least = min(
                        min(weights[y, x, z], above_weights[z]), min(weights[next_y, x, z], weights[y, next_x, z])
                    )
                    step = pace * least
                    a = duals[0, y, x, z] + step * scales[0] * (out[next_y, x, z] - here)
                    b = duals[1, y, x, z] + step * scales[1] * (out[y, next_x, z] - here)
                    c = duals[2, y, x, z] + step * scales[2] * (above[z] - here)
                    shrink = radii[y, x, z] / max(np.sqrt(a * a + b * b + c * c), radii[y, x, z])
                    duals[0, y, x, z] = a * shrink
                    duals[1, y, x, z] = b * shrink
                    duals[2, y, x, z] = c * shrink
    _primal(noisy, weights, duals, scales, floor, out)
