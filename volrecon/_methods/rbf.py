"""Hermite-Birkhoff interpolation of line integrals with radial kernels.

f = the sum of c(j) b(j) over the rays j, where b(j) is a window times the kernel's integral along ray j. The
coefficients solve (A + regularization) c = p, where A[i, j] is the integral of b(j) along ray i (De Marchi, Iske and
Sironi, 2016).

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
from volrecon._methods.method_plan import MethodPlan, Unsuited
from volrecon._options.groups import Settings
from volrecon._stage import FLOAT, VOLUME, VOLUME_CHUNK, Cost, Inputs, Stage, halvings

MOST_RAYS = 6000
_COEFFICIENTS = "coefficients"
# The shape parameter, over the number of ray spacings in a radius, at which neighbouring ridges overlap best.
SHAPES = {"gaussian": 1.4, "inverse-multiquadric": 2.5, "multiquadric": 1.4, "wendland": 1.4}
_WORST_CONDITION = 1e10
_ROUNDING = 1e-6  # mm
_POINTS_AT_A_TIME = 64
_DOUBLE = 8  # bytes
_WORKING_ROWS = 400  # arrays with a value for each ray
_PIXEL_BYTES = 48  # for the coordinates
_ENTRY_SECONDS = 3e-7  # for an entry of the matrix
_VALUE_SECONDS = 2e-8  # for a basis function at a point


def plan(geometry: Geometry, request: GridRequest, settings: Settings) -> MethodPlan:
    views, _, columns = geometry.shape
    if views * columns > MOST_RAYS:
        raise Unsuited(
            f"rbf solves a dense system and takes at most {MOST_RAYS:,} rays a slice; this scan has "
            f"{views * columns:,}. "
            "--binning gives fewer."
        )
    points, directions = _first_row_of_rays(geometry)
    rows = DetectorRows(geometry) if isinstance(geometry, Orbit) and geometry.beam != "cone" else None
    climb = np.ptp(points[:, 2]) + np.abs(directions[:, 2]).max()
    if rows is None and (geometry.rows > 1 or climb > _ROUNDING):
        raise Unsuited("rbf needs rays that lie in slices, and this is a cone beam.")
    angles = np.arctan2(-directions[:, 0], directions[:, 1])
    offsets = points[:, 0] * np.cos(angles) + points[:, 1] * np.sin(angles)
    field = _field(offsets, rows, height=points[0, 2])
    spacings_in_radius = min(field.radius / field.pixel_size, math.sqrt(len(offsets)) / 1.5)
    shape = settings.kernel_shape or SHAPES[settings.kernel] * spacings_in_radius
    ridges = Ridges(angles, offsets / field.radius, settings.kernel, settings.kernel_window, shape)
    grid = request.resolve(field)
    stages = (_Solve(ridges, rows, grid, field, views, settings.regularization), _Evaluate(ridges, grid, field))
    notes = [f"shape parameter {shape:.4g}, in units of one over the field's radius"]
    return MethodPlan(grid, stages, notes, outer_edges=())


def _first_row_of_rays(geometry: Geometry) -> tuple[NDArray, NDArray]:
    """Points and directions, [ray, xyz], of all the views."""
    rays = [np.broadcast_arrays(*geometry.rays(view)) for view in range(geometry.shape[0])]
    points = np.concatenate([view_points[0] for view_points, _ in rays])
    directions = np.concatenate([view_directions[0] for _, view_directions in rays])
    return points, directions


def _field(offsets: NDArray, rows: DetectorRows | None, height: float) -> Field:
    """Of detector `rows`, or else of scattered rays at one `height`."""
    reach = float(np.abs(offsets).max())
    if rows is not None:
        return rows.field(reach + rows.orbit.pixel_at_axis / 2)
    spacing = 3 * reach / math.sqrt(len(offsets))  # scattered rays leave wider gaps than a regular scan of as many
    return Field(reach + spacing / 2, height - spacing / 2, height + spacing / 2, spacing, spacing)


class _Solve(Stage):
    """One task, so that the matrix is factored once for all slices."""

    name = _COEFFICIENTS
    activity = "solving"
    reads_views = True

    def __init__(
        self, ridges: Ridges, rows: DetectorRows | None, grid: Grid, field: Field, views: int, regularization: float
    ) -> None:
        self.shape = (len(ridges.angles), grid.shape[0])
        self.chunk = (len(ridges.angles), 64)
        self._ridges = ridges
        self._rows = rows
        self._grid = grid
        self._radius = field.radius
        self._views = views
        self._regularization = regularization

    def tiles(self) -> Iterator[Shape]:
        yield self.shape

    def compute(self, box: Box, inputs: Inputs) -> NDArray:
        from scipy.linalg import lapack, lu_factor, lu_solve

        views = inputs.views
        if self._rows:
            images = self._rows.read(views, slice(0, self._views), self._grid.coordinates()[0])
        else:
            images = views[np.arange(self._views), slice(0, 1)]
        matrix = self._ridges.matrix()
        matrix[np.diag_indices_from(matrix)] += self._regularization * matrix.diagonal().mean()
        norm = np.linalg.norm(matrix, 1)
        factors = lu_factor(matrix)
        reciprocal, _ = lapack.dgecon(factors[0], norm)
        condition = 1 / max(reciprocal, 1e-300)
        if condition > _WORST_CONDITION:
            raise InputError(
                f"the system's condition number is {condition:.2g}. Raise --kernel-shape or --regularization."
            )
        views.remark(f"condition number {condition:.3g}")
        by_ray = images.swapaxes(1, 2).reshape(self.shape[0], -1)
        coefficients = lu_solve(factors, by_ray / self._radius)
        return np.broadcast_to(coefficients, self.shape).astype(np.float32)[box]

    def cost(self, tile: Shape) -> Cost:
        rays, slices = tile
        return Cost(
            memory=_DOUBLE * rays * (3 * rays + 4 * slices + _WORKING_ROWS),  # three matrices, four right-hand sides
            read=FLOAT * rays * slices,
            seconds=rays**2 * _ENTRY_SECONDS,
        )


class _Evaluate(Stage):
    name = VOLUME
    activity = "evaluating"
    chunk = VOLUME_CHUNK

    def __init__(self, ridges: Ridges, grid: Grid, field: Field) -> None:
        self.shape = grid.shape
        self._ridges = ridges
        self._grid = grid
        self._field = field

    def tiles(self) -> Iterator[Shape]:
        return halvings(self.shape, (512, 128, 128), VOLUME_CHUNK)

    def compute(self, box: Box, inputs: Inputs) -> NDArray:
        field = self._field
        zs, ys, xs = self._grid.coordinates(box)
        ys, xs = (axis.ravel() / field.radius for axis in np.meshgrid(ys, xs, indexing="ij"))
        coefficients = inputs[_COEFFICIENTS][0 : len(self._ridges.angles), box[0]].astype(float)
        voxels = np.empty((len(zs), len(ys)), np.float32)
        for part in runs(0, len(ys), _POINTS_AT_A_TIME):
            voxels[:, part] = (self._ridges.values(ys[part], xs[part]) @ coefficients).T
        voxels[(zs < field.bottom - _ROUNDING) | (zs > field.top + _ROUNDING)] = np.nan
        voxels[:, np.hypot(ys, xs) > 1] = np.nan
        return voxels.reshape(shape_of(box))

    def cost(self, tile: Shape) -> Cost:
        rays = len(self._ridges.angles)
        pixels = tile[1] * tile[2]
        by_ray = (FLOAT + _DOUBLE) * rays * (tile[0] + _WORKING_ROWS)
        return Cost(
            memory=FLOAT * math.prod(tile) + by_ray + _PIXEL_BYTES * pixels,
            read=FLOAT * rays * tile[0],
            seconds=rays * pixels * _VALUE_SECONDS,
        )
