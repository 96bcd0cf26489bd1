"""Total variation with weights and a strength from the measured noise, in ordered subsets with momentum.

It minimises sum(w (A x - b)^2) / 2 + sum(strength |gradient(x)|), where w is one over each ray's variance. The strength
at a voxel is a multiple of the noise that the first term's gradient has there, sqrt(sum(A^2 w)), so a step in the
image survives if the data speak for it more loudly than noise would.

Each subset makes a step of separable quadratic surrogates (Erdogan and Fessler, 1999), denoises that, and goes on
along the change, after Nesterov and after Kim, Ramani and Fessler (2015).
"""

import math
from collections.abc import Mapping
from functools import partial

import numpy as np
from numpy.typing import NDArray

from volrecon._geometry.boxes import Array, Box, Shape, relative_to, shape_of
from volrecon._kernels.denoising import denoise
from volrecon._methods.loop import Runner, State, Tiles
from volrecon._methods.noise import Noise, count_differences, fit_noise, smoothed
from volrecon._methods.solvers import Solver, over, relative_residual, square, zeros
from volrecon._methods.spaces import MEASURED, RAYS, VOXELS, VoxelSpace
from volrecon._stage import FLOAT, Cost, Inputs

Numbers = Mapping[str, float]

_STRENGTH = 1.4  # times the noise of the gradient
_MODEL_ERROR = 0.4  # voxels of the usual value, by which the projection of a grid misses that of a sharp object
_WEIGHT_RANGE = (1 / 3, 1e4)  # of a ray's variance over the usual; surer rays would only slow the rest
_LEAST_CURVATURE = 0.01  # of the usual one, for voxels that hardly any ray meets
_MOST_MOMENTUM = 0.8
_DENOISING_STEPS = 4
_HALO = _DENOISING_STEPS + 1
_DUALS = ("slope 0", "slope 1", "slope 2")


class _HaloSpace(VoxelSpace):
    _HALO_COPIES = 10

    def cost(self, tile: Shape) -> Cost:
        cost = super().cost(tile)
        with_halo = math.prod(min(side + 2 * _HALO, size) for side, size in zip(tile, self.shape, strict=True))
        return cost._replace(memory=cost.memory + FLOAT * self._HALO_COPIES * (with_halo - math.prod(tile)))


class WeightedTotalVariation(Solver):
    """The weights are kept relative to that of the usual ray, so that single precision holds them at any scale."""

    ray_copies = 4
    voxel_copies = 15
    voxel_space = _HaloSpace

    def start(self, run: Runner, inputs: Inputs) -> State:
        state = super().start(run, inputs)
        lengths = state.arrays["lengths"]
        trust, strength = self._trust(run, inputs[MEASURED], state)
        (loads,), (total_load, total_trust) = run(RAYS, self._loads, [trust, lengths], 1)
        (curvature,), (total, squares) = run(VOXELS, self._curvature, [loads], 1)
        (nothing,), _ = run(VOXELS, zeros, [], 1)
        x = state.arrays["x"]
        arrays = {"x": x, "ahead": x, "weight": state.arrays["weight"], "trust": trust, "curvature": curvature}
        numbers = {
            "strength": strength,
            "usual length": total_load / total_trust if total_load else 1.0,
            "usual curvature": squares / total if total else 1.0,
            "pace": 1.0,
        }
        return State({**arrays, **dict.fromkeys(_DUALS, nothing)}, {**state.numbers, **numbers})

    def _trust(self, run: Runner, measured: Array, state: State) -> tuple[Array, float]:
        """The weight of each ray, and the strength for `_radii`."""
        lengths = state.arrays["lengths"]
        _, (total,) = run(RAYS, self._total, [measured], 0)
        usual = state.numbers["energy"] / total if total else 1.0
        _, histogram = run(RAYS, partial(self._differences, usual), [measured, lengths], 0)
        noise = fit_noise(np.array(histogram), usual)
        voxel = min(self.system.grid.voxel_size[1:])
        deviation = math.hypot(noise.deviation, _MODEL_ERROR * voxel * state.numbers["usual value"]) or 1.0
        relative = Noise(noise.deviation / deviation, noise.growth)
        (trust,), _ = run(RAYS, partial(self._weights_of_rays, relative, usual), [measured, lengths], 1)
        return trust, self.settings.smoothing * _STRENGTH * deviation

    def _total(self, box: Box, measured: Array) -> Tiles:
        return [], (float(np.abs(measured[box]).sum(dtype=float)),)

    def _differences(self, usual: float, box: Box, measured: Array, lengths: Array) -> Tiles:
        return [], tuple(count_differences(measured[box], lengths[box] > 0, usual).tolist())

    def _weights_of_rays(self, noise: Noise, usual: float, box: Box, measured: Array, lengths: Array) -> Tiles:
        exponents = np.clip(noise.growth * (smoothed(measured[box]) - usual), *np.log(_WEIGHT_RANGE).tolist())
        variances = 1 + noise.deviation**2 * (np.exp(exponents) - 1)
        return [(lengths[box] > 0) / variances], ()

    def _loads(self, box: Box, trust: Array, lengths: Array) -> Tiles:
        weights = trust[box]
        loads = weights * lengths[box]
        return [loads], (float(loads.sum(dtype=float)), float(weights.sum(dtype=float)))

    def _curvature(self, box: Box, loads: Array) -> Tiles:
        """A' w A 1 as the heaviest subset has it, so that no subset overshoots."""
        most = np.zeros(shape_of(box), np.float32)
        for part in self.system.subsets:
            np.maximum(most, self.system.transposed(loads, part, box), out=most)
        most *= len(self.system.subsets)
        return [most], (float(most.sum(dtype=float)), square(most))

    def _radii(self, numbers: Numbers, curvature: NDArray) -> NDArray:
        """The strength at each voxel. A ray passes a voxel for about its side."""
        voxel = min(self.system.grid.voxel_size[1:])
        return numbers["strength"] * np.sqrt(curvature * (voxel / numbers["usual length"]))

    def iterate(self, run: Runner, inputs: Inputs, state: State) -> tuple[State, float]:
        arrays = dict(state.arrays)
        numbers = dict(state.numbers)
        squares = 0.0
        for part in self.system.subsets:
            errors, sums = self._forward(run, self._compare, [arrays["ahead"], inputs[MEASURED], arrays["trust"]], part)
            squares += sums[0]
            descend = partial(self._descend, part, state.numbers)
            (noisy,), _ = run(VOXELS, descend, [errors, arrays["ahead"], arrays["curvature"]], 1)
            pace = (1 + math.sqrt(1 + 4 * numbers["pace"] ** 2)) / 2
            smooth = partial(self._smooth, min((numbers["pace"] - 1) / pace, _MOST_MOMENTUM), state.numbers)
            made, _ = run(VOXELS, smooth, [noisy, *(arrays[name] for name in ("x", "curvature", *_DUALS))], 5)
            arrays.update(zip(("x", "ahead", *_DUALS), made, strict=True))
            numbers["pace"] = pace
        return State(arrays, numbers), relative_residual(squares, state)

    def _compare(self, projected: NDArray, measured: NDArray, trust: NDArray) -> Tiles:
        errors = measured - projected
        return [errors * trust], (square(errors),)

    def _descend(self, part: slice, numbers: Numbers, box: Box, errors: Array, ahead: Array, curvature: Array) -> Tiles:
        gradient = self.system.transposed(errors, part, box) * len(self.system.subsets)
        return [ahead[box] + gradient / _bounded(curvature[box], numbers)], ()

    def _smooth(
        self, momentum: float, numbers: Numbers, box: Box, noisy: Array, x: Array, curvature: Array, *duals: Array
    ) -> Tiles:
        """The next iterate, the point ahead of it, and the duals."""
        shape = self.system.projector.volume_shape
        wider = tuple(
            slice(max(part.start - _HALO, 0), min(part.stop + _HALO, size))
            for part, size in zip(box, shape, strict=True)
        )
        sides = np.roll(self.system.grid.voxel_size, -1)
        scales = (sides.min() / sides * (np.array(shape) > 1)).astype(np.float32)
        weights = _bounded(curvature[wider], numbers)
        slopes = np.stack([dual[wider] for dual in duals])
        smooth = np.empty(weights.shape, np.float32)
        radii = np.maximum(self._radii(numbers, weights), np.float32(1e-30))
        denoise(np.array(noisy[wider]), weights, radii, scales, self._floor, _DENOISING_STEPS, slopes, smooth)
        inner = relative_to(wider, box)
        after = smooth[inner]
        return [after, after + np.float32(momentum) * (after - x[box]), *(slope[inner] for slope in slopes)], ()


def _bounded(curvature: NDArray, numbers: Numbers) -> NDArray:
    return np.maximum(curvature, np.float32(_LEAST_CURVATURE * numbers["usual curvature"]))


class FixedTotalVariation(WeightedTotalVariation):
    """The sum that `TotalVariation` minimises, with its `regularization`, but in subsets."""

    def _trust(self, run: Runner, measured: Array, state: State) -> tuple[Array, float]:
        (trust,), _ = run(RAYS, self._over_lengths, [state.arrays["lengths"]], 1)
        return trust, self.settings.regularization * state.numbers["usual weight"] * state.numbers["usual value"]

    def _over_lengths(self, box: Box, lengths: Array) -> Tiles:
        return [over(np.float32(1), lengths[box])], ()

    def _radii(self, numbers: Numbers, curvature: NDArray) -> NDArray:
        return np.full_like(curvature, numbers["strength"])
