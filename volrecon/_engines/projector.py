"""The forward projector of a grid and its exact transpose, for every geometry."""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from volrecon._geometry.boxes import Box, Shape, Tiling, even_part, placed_in, runs, shape_of, whole_box
from volrecon._geometry.grid import Grid, centred
from volrecon._geometry.orbit import Orbit
from volrecon._geometry.vectors import FreePath, Geometry
from volrecon._kernels.joseph import (
    BORDER,
    DX,
    DY,
    DZ0,
    DZ1,
    FAN_SIZE,
    X0,
    Y0,
    Z0,
    Z1,
    Z_BORDER,
    sweep_fans,
    sweep_rays,
)
from volrecon._kernels.layout import aligned_zeros, whole_vectors
from volrecon._kernels.sampling import BATCH

_BORDERS = np.array([BORDER, BORDER, Z_BORDER])
_YXZ = [1, 0, 2]  # from (x, y, z)
_FAN_AXES = [0, 1, 2, 2, 0, 1, 2, 2]  # along which each of a fan's numbers lies
_CACHED_VOXELS = 2**19  # of a block that many views pass through in turn
_DEEPEST_BLOCK = 512
_WIDEST_BLOCK = 256  # for single rays, which gain little from the cache
_UPRIGHT = 1e-7  # radians


class BorderedBlock(NamedTuple):
    """Voxels [y, x, z] with the border of zeros that the kernels need."""

    whole: NDArray
    shape: Shape  # without the border
    corner: NDArray  # the (y, x, z) of the first voxel of `whole`
    sizes: NDArray  # of a voxel, likewise

    @classmethod
    def of_zeros(cls, grid: Grid, box: Box) -> "BorderedBlock":
        """For the part `box`, in [y, x, z], of a grid."""
        height, length, depth = shape_of(box)
        whole = aligned_zeros((height + 2 * BORDER, length + 2 * BORDER, whole_vectors(depth) + 2 * Z_BORDER))
        sizes = np.roll(grid.voxel_size, -1)
        first = np.array([part.start for part in box]) - _BORDERS
        corner = np.roll(grid.origin, -1) + first * sizes
        return cls(whole, shape_of(box), corner, sizes)

    @property
    def inside(self) -> NDArray:
        return self.whole[BORDER:-BORDER, BORDER:-BORDER, Z_BORDER : Z_BORDER + self.shape[2]]

    def sweep_fans(self, fans: NDArray, views: NDArray, is_transposed: bool) -> None:
        """For `fans` in mm, which are overwritten."""
        fans[..., Y0 : Z0 + 1] -= self.corner
        fans /= self.sizes[_FAN_AXES]
        sweep_fans(self.whole, fans, self.sizes, views, is_transposed)

    def sweep_rays(self, points: NDArray, directions: NDArray, sums: NDArray, is_transposed: bool) -> None:
        """For any rays, in (x, y, z) mm."""
        points = np.ascontiguousarray((points.reshape(-1, 3)[:, _YXZ] - self.corner) / self.sizes)
        directions = np.ascontiguousarray(directions.reshape(-1, 3)[:, _YXZ] / self.sizes)
        sweep_rays(self.whole, points, directions, self.sizes, sums.reshape(-1), is_transposed)


def _path_fans(path: FreePath, views: NDArray) -> NDArray:
    sources = path.sources[views, None]
    lowest_row = np.full(1, -(path.rows - 1) / 2)
    lowest_rays = path.points(views, lowest_row, centred(path.columns)) - sources
    fans = np.zeros((len(views), path.columns, FAN_SIZE))
    fans[..., [X0, Y0, Z0]] = sources
    fans[..., [DX, DY, DZ0]] = lowest_rays
    fans[..., DZ1] = path.row_steps[views, 2, None]
    return fans


def _orbit_fans(orbit: Orbit, views: NDArray) -> NDArray:
    angles = orbit.angles[views, None]
    directions = angles - orbit.fan_angle(orbit.us)
    fans = np.zeros((len(views), orbit.columns, FAN_SIZE))
    fans[..., Z0] = orbit.heights[views, None]
    fans[..., DY] = np.cos(directions)
    fans[..., DX] = -np.sin(directions)
    if orbit.beam == "parallel":
        fans[..., Y0] = orbit.us * np.sin(angles)
        fans[..., X0] = orbit.us * np.cos(angles)
    else:
        fans[..., Y0] = -orbit.radii[views, None] * np.cos(angles)
        fans[..., X0] = orbit.radii[views, None] * np.sin(angles)
    if orbit.beam == "cone":
        distances = orbit.level_distance(orbit.us)
        fans[..., DZ0] = orbit.vs[0] / distances
        fans[..., DZ1] = orbit.row_pitch / distances
    else:
        fans[..., Z0] += orbit.vs[0]
        fans[..., Z1] = orbit.row_pitch
    return fans


class Projector:
    """Volumes are [y, x, z] and views [view, column, row]. Both operators are sums over blocks, so any cut will do."""

    def __init__(self, geometry: Geometry, grid: Grid) -> None:
        self.geometry = geometry
        self.grid = grid
        self.volume_shape = (*grid.shape[1:], grid.shape[0])

    @cached_property
    def is_upright(self) -> NDArray:
        """For each view, whether its columns run straight up, which the vector kernel needs."""
        if isinstance(self.geometry, Orbit):
            return np.full(self.geometry.shape[0], self.geometry.is_upright)
        x, y, z = self.geometry.row_steps.T
        has_upright_columns = np.hypot(x, y) < _UPRIGHT * z
        has_level_rows = np.abs(self.geometry.column_steps[:, 2]) < _UPRIGHT * z
        return has_upright_columns & has_level_rows

    def fans(self, views: NDArray) -> NDArray:
        """For [view, column], the numbers of a fan in mm, as the kernel defines them."""
        if isinstance(self.geometry, Orbit):
            return _orbit_fans(self.geometry, views)
        return _path_fans(self.geometry, views)

    def blocks(self, views: NDArray, box: Box | None = None) -> list[Box]:
        """`box`, or the whole volume, in the pieces that suit these views."""
        box = box or whole_box(self.volume_shape)
        shape = shape_of(box)
        depth = min(shape[2], _DEEPEST_BLOCK)
        side = math.isqrt(_CACHED_VOXELS // whole_vectors(depth)) if self.is_upright[views].all() else _WIDEST_BLOCK
        sides = tuple(even_part(size, most) for size, most in zip(shape, (side, side, depth), strict=True))
        return [placed_in(box, piece) for piece in Tiling(shape, sides)]

    def reaches(self, views: NDArray, box: Box) -> bool:
        """False if these views are sure to miss `box`, as most of a long helix does."""
        orbit = self.geometry
        if not isinstance(orbit, Orbit):
            return True
        shrink = 1.0  # heights at the far side of the grid over those on the detector
        if orbit.beam == "cone":
            shrink = (orbit.source_to_axis + self.grid.radii()[1]) / orbit.source_to_detector
        reach = max(map(abs, orbit.v_edges)) * shrink + 2 * self.grid.voxel_size[0]
        heights = orbit.heights[views]
        zs = self.grid.coordinates()[0][box[2]]
        return bool(heights.min() - reach < zs[-1] and heights.max() + reach > zs[0])

    def forward(self, voxels: NDArray, box: Box, views: NDArray, projections: NDArray) -> None:
        """Add the projections of `voxels`, which are the part `box` of the volume."""
        block = BorderedBlock.of_zeros(self.grid, box)
        block.inside[:] = voxels
        self._sweep(block, views, projections, is_transposed=False)

    def transpose(self, projections: NDArray, views: NDArray, box: Box) -> NDArray:
        block = BorderedBlock.of_zeros(self.grid, box)
        self._sweep(block, views, np.require(projections, np.float32, ["C", "W"]), is_transposed=True)
        return block.inside

    def _sweep(self, block: BorderedBlock, views: NDArray, projections: NDArray, is_transposed: bool) -> None:
        for part in runs(0, len(views), BATCH):
            if self.is_upright[views[part]].all():
                block.sweep_fans(self.fans(views[part]), projections[part], is_transposed)
                continue
            for view, image in zip(views[part].tolist(), projections[part], strict=True):
                points, directions = np.broadcast_arrays(*self.geometry.rays(view))
                block.sweep_rays(points.swapaxes(0, 1), directions.swapaxes(0, 1), image, is_transposed)
