"""The iterations themselves. Each step is an operation on the tiles of the rays or of the voxels."""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from volrecon._geometry.boxes import Box, shape_of
from volrecon._kernels.kaczmarz import sweep
from volrecon._methods.loop import Loop, Runner, State, Sums
from volrecon._methods.system import MEASURED, RAYS, VOXELS, RaySpace, System, VoxelSpace
from volrecon._options.groups import Settings
from volrecon._stage import Inputs

START = "start"  # the stage of an analytic reconstruction on the system's grid
Tiles = tuple[Sequence[NDArray], Sums]
_DUAL_STEP = 0.1  # of `tv`: any positive value converges, and about this one does so soonest on sparse scans


def _square(values: NDArray) -> float:
    return float(np.einsum("ijk,ijk->", values, values, dtype=np.float64))


def _over(numerator: NDArray, denominator: NDArray, least: float = 0.0, otherwise: float = 0.0) -> NDArray:
    return np.divide(
        numerator, denominator, out=np.full(denominator.shape, otherwise, np.float32), where=denominator > least
    )


def _zeros(box: Box) -> Tiles:
    return [np.zeros(shape_of(box), np.float32)], ()


class Solver(Loop):
    """Every state has the iterate "x", each voxel's "weight" (the column sums of A) and the "usual weight"."""

    after, copies = MEASURED, (3, 5)  # of the rays' arrays and of the voxels'

    def __init__(self, system: System, settings: Settings) -> None:
        self.system, self.settings, self._all = system, settings, slice(0, system.data_shape[0])
        self.iterations, self.tolerance = settings.iterations, settings.tolerance
        self.spaces = RaySpace(system, self.copies[0]), VoxelSpace(system, self.copies[1])
        self._floor = np.float32(0 if settings.non_negative else -np.inf)
        self._grazing = 0.1 * min(system.grid.voxel_size[1:])  # a ray with less length in the grid is left out

    def _forward(
        self, run: Runner, combine: Any, arrays: Sequence[Any], outputs: int, part: slice | None = None
    ) -> Any:
        return run(RAYS, partial(self.system.project, combine), arrays, outputs, part)

    def start(self, run: Runner, inputs: Inputs) -> State:
        (weight,), (total, squares) = run(VOXELS, self._weights, [], 1)
        (lengths,), (energy, along) = self._forward(run, self._lengths, [None, inputs[MEASURED]], 1)
        numbers = {
            "usual weight": squares / max(total, 1e-30),
            "energy": max(energy, 1e-60),
            "usual value": energy / max(along, 1e-30),
        }
        (x,), _ = run(VOXELS, partial(self._first, numbers["usual value"]), [inputs.arrays.get(START)], 1)
        return State({"x": x, "weight": weight, "lengths": lengths}, numbers)

    def _weights(self, box: Box) -> Tiles:
        weight = self.system.transposed(None, self._all, box)
        return [weight], (float(weight.sum(dtype=float)), _square(weight))

    def _lengths(self, lengths: NDArray, measured: NDArray) -> Tiles:
        lengths[lengths < self._grazing] = 0
        return [lengths], (_square(measured), float((lengths * np.abs(measured)).sum(dtype=float)))

    def _first(self, usual_value: float, box: Box, start: Any) -> Tiles:
        if start is None:
            return _zeros(box)
        return [np.maximum(np.ascontiguousarray(start[box[2], box[0], box[1]].transpose(1, 2, 0)), self._floor)], ()


class Sart(Solver):
    """x += relaxation C A' R (b - A x) for each subset in turn, where R and C are one over the row and column sums."""

    def iterate(self, run: Runner, inputs: Inputs, state: State) -> tuple[State, float]:
        x, squares = state.arrays["x"], 0.0
        for part in self.system.subsets:
            (errors,), sums = self._forward(run, self._compare, [x, inputs[MEASURED], state.arrays["lengths"]], 1, part)
            (x,), _ = run(
                VOXELS,
                partial(self._update, part, state.numbers["usual weight"]),
                [errors, x, state.arrays["weight"]],
                1,
            )
            squares += sums[0]
        return State({**state.arrays, "x": x}, state.numbers), math.sqrt(squares / state.numbers["energy"])

    def _compare(self, projected: NDArray, measured: NDArray, lengths: NDArray) -> Tiles:
        return [_over(measured - projected, lengths)], (_square(measured - projected),)

    def _mean_error(
        self, part: slice, usual: float, box: Box, errors: Any, weight: Any, otherwise: float = 0.0
    ) -> NDArray:
        weights = weight[box] if part == self._all else self.system.transposed(None, part, box)
        return _over(self.system.transposed(errors, part, box), weights, 1e-6 * usual, otherwise)

    def _update(self, part: slice, usual: float, box: Box, errors: Any, x: Any, weight: Any) -> Tiles:
        step = self.settings.relaxation * self._mean_error(part, usual, box, errors, weight)
        return [np.maximum(x[box] + step, self._floor)], ()


class Mlem(Sart):
    """x *= A' (b / A x) / A' 1, after Shepp and Vardi (1982); with subsets, after Hudson and Larkin (1994)."""

    def _first(self, usual_value: float, box: Box, start: Any) -> Tiles:
        # A voxel at zero would stay there.
        return [
            np.maximum(
                super()._first(usual_value, box, start)[0][0], np.float32(usual_value * (1 if start is None else 0.01))
            )
        ], ()

    def _compare(self, projected: NDArray, measured: NDArray, lengths: NDArray) -> Tiles:
        return [_over(np.maximum(measured, 0), projected, 1e-25)], (_square(measured - projected),)

    def _update(self, part: slice, usual: float, box: Box, errors: Any, x: Any, weight: Any) -> Tiles:
        voxels = x[box] * self._mean_error(part, usual, box, errors, weight, 1.0)
        voxels[voxels < 1e-20] = 0  # subnormal numbers are a hundred times slower
        return [voxels], ()


class Cgls(Solver):
    """Conjugate gradients on the normal equations (Hestenes and Stiefel, 1952)."""

    copies = (5, 8)

    def start(self, run: Runner, inputs: Inputs) -> State:
        state = super().start(run, inputs)
        (errors,), _ = self._forward(run, self._errors, [state.arrays["x"], inputs[MEASURED]], 1)
        (direction,), (steepness,) = run(VOXELS, self._gradient, [errors], 1)
        arrays = {"x": state.arrays["x"], "weight": state.arrays["weight"], "errors": errors, "direction": direction}
        return State(arrays, {**state.numbers, "steepness": steepness})

    def iterate(self, run: Runner, inputs: Inputs, state: State) -> tuple[State, float]:
        old, before = state.arrays, state.numbers["steepness"]
        (change,), (curvature,) = self._forward(run, self._kept, [old["direction"]], 1)
        step = before / curvature if curvature else 0.0
        (errors,), (squares,) = run(RAYS, partial(self._moved, -step), [old["errors"], change], 1)
        (gradient,), (steepness,) = run(VOXELS, self._gradient, [errors], 1)
        (x,), _ = run(VOXELS, partial(self._moved, step), [old["x"], old["direction"]], 1)
        (direction,), _ = run(
            VOXELS, partial(self._moved, steepness / before if before else 0.0), [gradient, old["direction"]], 1
        )
        arrays = {**old, "x": x, "errors": errors, "direction": direction}
        return State(arrays, {**state.numbers, "steepness": steepness}), math.sqrt(squares / state.numbers["energy"])

    def _errors(self, projected: NDArray, measured: NDArray) -> Tiles:
        return [measured - projected], ()

    def _kept(self, values: NDArray) -> Tiles:
        return [values], (_square(values),)

    def _gradient(self, box: Box, errors: Any) -> Tiles:
        return self._kept(self.system.transposed(errors, self._all, box))

    def _moved(self, step: float, box: Box, start: Any, direction: Any) -> Tiles:
        return self._kept(start[box] + np.float32(step) * direction[box])


class TotalVariation(Solver):
    """Minimises sum((A x - b)^2 / length) / 2 + strength TV(x) by the primal-dual method of Chambolle and Pock (2011).

    Their diagonal step sizes need no estimate of a norm and always converge. The strength is `regularization` times
    the usual weight and the usual value, so that one setting suits scans of any scale.
    """

    copies = (4, 13)

    def start(self, run: Runner, inputs: Inputs) -> State:
        state, ((rays,), _), ((voxels,), _) = (
            super().start(run, inputs),
            run(RAYS, _zeros, [], 1),
            run(VOXELS, _zeros, [], 1),
        )
        duals = {f"slope {axis}": voxels for axis in range(3)}
        return State({**state.arrays, "ahead": state.arrays["x"], "rays": rays, **duals}, state.numbers)

    def iterate(self, run: Runner, inputs: Inputs, state: State) -> tuple[State, float]:
        old, names, numbers = state.arrays, [f"slope {axis}" for axis in range(3)], state.numbers
        balance = numbers["usual weight"] / 12
        strength = self.settings.regularization * numbers["usual weight"] * numbers["usual value"]
        (rays,), (squares,) = self._forward(
            run, self._ray_duals, [old["ahead"], inputs[MEASURED], old["lengths"], old["rays"]], 1
        )
        slopes, _ = run(
            VOXELS, partial(self._slope_duals, balance, strength), [old["ahead"], *(old[name] for name in names)], 3
        )
        (x, ahead), _ = run(VOXELS, partial(self._primal, balance), [rays, old["x"], old["weight"], *slopes], 2)
        arrays = {**old, "x": x, "ahead": ahead, "rays": rays, **dict(zip(names, slopes, strict=True))}
        return State(arrays, numbers), math.sqrt(squares / numbers["energy"])

    def _ray_duals(self, projected: NDArray, measured: NDArray, lengths: NDArray, duals: NDArray) -> Tiles:
        return [(duals + _DUAL_STEP * _over(projected - measured, lengths)) / (1 + _DUAL_STEP)], (
            _square(projected - measured),
        )

    def _difference(self, array: Any, box: Box, axis: int, is_forward: bool) -> NDArray:
        """The forward difference, which is zero at the far end, or minus its transpose."""
        sizes, size, part = (
            np.roll(self.system.grid.voxel_size, -1),
            self.system.projector.volume_shape[axis],
            box[axis],
        )
        wider = slice(part.start, min(part.stop + 1, size)) if is_forward else slice(max(part.start - 1, 0), part.stop)
        values, padding = array[(*box[:axis], wider, *box[axis + 1 :])], [(0, 0)] * 3
        padding[axis] = (0, int(part.stop == size)) if is_forward else (int(part.start == 0), 0)
        return np.diff(np.pad(values, padding, "edge" if is_forward else "constant"), axis=axis) * np.float32(
            sizes.min() / sizes[axis]
        )

    def _slope_duals(self, balance: float, strength: float, box: Box, ahead: Any, *duals: Any) -> Tiles:
        step = np.float32(_DUAL_STEP * balance / 2)
        moved = [dual[box] + step * self._difference(ahead, box, axis, True) for axis, dual in enumerate(duals)]
        shrink = np.maximum(np.sqrt(sum((part / np.float32(strength + 1e-30)) ** 2 for part in moved)), 1)
        return [part / shrink for part in moved], ()

    def _primal(self, balance: float, box: Box, rays: Any, x: Any, weight: Any, *slopes: Any) -> Tiles:
        gradient, before = self.system.transposed(rays, self._all, box), x[box]
        for axis, slope in enumerate(slopes):
            gradient -= self._difference(slope, box, axis, False)
        after = np.maximum(before - gradient / (_DUAL_STEP * (weight[box] + np.float32(6 * balance))), self._floor)
        return [after, 2 * after - before], ()


class Art(Solver):
    """Kaczmarz's method (1937), as Gordon, Bender and Herman (1970) used it: one ray at a time, on square pixels."""

    def __init__(self, system: System, settings: Settings) -> None:
        super().__init__(system, settings)
        self.spaces = self.spaces[0], VoxelSpace(system, self.copies[1], whole_slices=True)

    def iterate(self, run: Runner, inputs: Inputs, state: State) -> tuple[State, float]:
        (x,), (squares,) = run(VOXELS, self._sweep, [state.arrays["x"], inputs[MEASURED]], 1)
        return State({**state.arrays, "x": x}, state.numbers), math.sqrt(squares / state.numbers["energy"])

    def rays(self) -> tuple[NDArray, NDArray]:
        """As the kernel takes them, and their order.

        Successive rays are a golden section of the detector apart, so they share no pixel, and successive views a
        golden section of the half turn.
        """
        system, (views, columns, _) = self.system, self.system.data_shape
        fans, sizes = system.projector.fans(system.order), np.array(system.grid.voxel_size[1:])
        rays = np.concatenate([(fans[..., :2] - system.grid.origin[1:]) / sizes, fans[..., 4:6] / sizes], axis=-1)
        assert system.orbit is not None
        by_direction = np.argsort(system.orbit.angles[system.order] % math.pi, kind="stable")
        view_stride, column_stride = (
            next(step for step in range(round(0.382 * count), 2 * count + 2) if math.gcd(step, count) == 1)
            for count in (views, columns)
        )
        places, steps = np.divmod(np.arange(views * columns), columns)
        return rays.reshape(-1, 4), by_direction[
            places * view_stride % views
        ] * columns + steps * column_stride % columns

    def _sweep(self, box: Box, x: Any, measured: Any) -> Tiles:
        (views, columns, _), slices, (rays, order) = self.system.data_shape, np.array(x[box], order="C"), self.rays()
        data, squares = (
            np.array(measured[0:views, 0:columns, box[2]], order="C").reshape(len(rays), -1),
            np.zeros(slices.shape[2]),
        )
        sweep(slices, rays, data, order, self.settings.relaxation, float(self._floor), squares)
        return [slices], (float(squares.sum()),)
