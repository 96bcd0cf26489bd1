"""Hermite-Birkhoff interpolation of line integrals with radial kernels.

It takes any rays in a plane, regular or scattered, and solves a dense system, so it is for few of them.
"""

import math
from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from volrecon._engines.planar import DetectorRows
from volrecon._engines.ridges import Ridges
from volrecon._errors import InputError
from volrecon._geometry.boxes import Box, Shape, runs, shape_of
from volrecon._geometry.grid import Field, Grid, GridRequest
from volrecon._geometry.orbit import Orbit
from volrecon._geometry.vectors import Geometry
from volrecon._methods.method_plan import MethodPlan
from volrecon._options.groups import Settings
from volrecon._stage import VOLUME, VOLUME_CHUNK, Cost, Inputs, Stage, halvings

MOST_RAYS = 6000
_COEFFICIENTS = "coefficients"


def plan(geometry: Geometry, request: GridRequest, settings: Settings) -> MethodPlan:
    views, _, columns = geometry.shape
    if views * columns > MOST_RAYS:
        raise InputError(
            f"rbf solves a dense system and takes at most {MOST_RAYS:,} rays a slice; this scan has "
            f"{views * columns:,}. "
            "Use tv, or fewer rays with --binning."
        )
    rays = [np.broadcast_arrays(*geometry.rays(view)) for view in range(views)]
    points, directions = (np.concatenate([pair[part][0] for pair in rays]) for part in (0, 1))
    rows = DetectorRows(geometry) if isinstance(geometry, Orbit) and geometry.beam != "cone" else None
    if rows is None and (geometry.rows > 1 or np.ptp(points[:, 2]) + np.abs(directions[:, 2]).max() > 1e-6):
        raise InputError("rbf needs rays that lie in slices, and this is a cone beam. Use tv or cgls.")
    angles = np.arctan2(-directions[:, 0], directions[:, 1])
    offsets = points[:, 0] * np.cos(angles) + points[:, 1] * np.sin(angles)
    # Scattered rays leave wider gaps than a regular scan of as many.
    spacing = 3 * np.abs(offsets).max() / math.sqrt(len(offsets)) if rows is None else rows.orbit.pixel_at_axis
    heights: tuple[float, float]
    heights = (points[0, 2] - spacing / 2, points[0, 2] + spacing / 2) if rows is None else rows.heights
    field = Field(
        float(np.abs(offsets).max()) + spacing / 2, *heights, rows.slice_spacing if rows else spacing, spacing
    )
    shape = settings.kernel_shape or _SHAPES[settings.kernel] * min(
        field.radius / spacing, math.sqrt(len(offsets)) / 1.5
    )
    ridges, grid = (
        Ridges(angles, offsets / field.radius, settings.kernel, settings.kernel_window, shape),
        request.resolve(field),
    )
    stages = (
        _Solve(ridges, rows, grid, field, (views, columns), settings.regularization),
        _Evaluate(ridges, grid, field),
    )
    return MethodPlan(
        grid, stages, [f"shape parameter {shape:.4g}, in units of one over the field's radius"], outer_edges=()
    )


# The shape parameter, over the number of ray spacings in a radius, at which neighbouring ridges overlap best.
_SHAPES = {"gaussian": 1.4, "inverse-multiquadric": 2.5, "multiquadric": 1.4, "wendland": 1.4}


class _Solve(Stage):
    """One task, so that the matrix is factored once for all slices."""

    name, activity, reads_views = _COEFFICIENTS, "solving", True

    def __init__(
        self, ridges: Ridges, rows: DetectorRows | None, grid: Grid, field: Field, views: Shape, ridge: float
    ) -> None:
        self._ridges, self._rows, self._grid, self._radius, self._ridge = ridges, rows, grid, field.radius, ridge
        self._views, self.shape, self.chunk = views[0], (math.prod(views), grid.shape[0]), (math.prod(views), 64)

    def tiles(self) -> Iterator[Shape]:
        yield self.shape

    def compute(self, box: Box, inputs: Inputs) -> NDArray:
        from scipy.linalg import lapack, lu_factor, lu_solve

        views, zs, matrix = inputs.views, self._grid.coordinates()[0], self._ridges.matrix()
        images = (
            self._rows.read(views, slice(0, self._views), zs)
            if self._rows
            else views[np.arange(self._views), slice(0, 1)]
        )
        matrix[np.diag_indices_from(matrix)] += self._ridge * matrix.diagonal().mean()
        norm = np.linalg.norm(matrix, 1)
        factors = lu_factor(matrix)
        condition = 1 / max(lapack.dgecon(factors[0], norm)[0], 1e-300)
        if condition > 1e10:
            raise InputError(
                f"the system's condition number is {condition:.2g}. Raise --kernel-shape or --regularization."
            )
        views.remark(f"condition number {condition:.3g}")
        coefficients = lu_solve(factors, images.swapaxes(1, 2).reshape(self.shape[0], -1) / self._radius)
        return np.broadcast_to(coefficients, self.shape).astype(np.float32)[box]

    def cost(self, tile: Shape) -> Cost:
        return Cost(8 * tile[0] * (3 * tile[0] + 4 * tile[1] + 400), 4 * math.prod(tile), tile[0] ** 2 * 3e-7)


class _Evaluate(Stage):
    name, activity, chunk = VOLUME, "evaluating", VOLUME_CHUNK

    def __init__(self, ridges: Ridges, grid: Grid, field: Field) -> None:
        self._ridges, self._grid, self._field, self.shape = ridges, grid, field, grid.shape

    def tiles(self) -> Iterator[Shape]:
        return halvings(self.shape, (512, 128, 128), VOLUME_CHUNK)

    def compute(self, box: Box, inputs: Inputs) -> NDArray:
        (zs, ys, xs), field = self._grid.coordinates(box), self._field
        ys, xs = (axis.ravel() / field.radius for axis in np.meshgrid(ys, xs, indexing="ij"))
        coefficients = inputs[_COEFFICIENTS][0 : len(self._ridges.angles), box[0]].astype(float)
        voxels = np.empty((len(zs), len(ys)), np.float32)
        for part in runs(0, len(ys), 64):
            voxels[:, part] = (self._ridges.values(ys[part], xs[part]) @ coefficients).T
        voxels[(zs < field.bottom - 1e-6) | (zs > field.top + 1e-6)] = voxels[:, np.hypot(ys, xs) > 1] = np.nan
        return voxels.reshape(shape_of(box))

    def cost(self, tile: Shape) -> Cost:
        rays = len(self._ridges.angles)
        return Cost(
            4 * math.prod(tile) + 12 * rays * (tile[0] + 400) + 48 * tile[1] * tile[2],
            4 * rays * tile[0],
            rays * tile[1] * tile[2] * 2e-8,
        )
