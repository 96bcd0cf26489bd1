"""The forward projector of a grid and its exact transpose, for every geometry."""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from volrecon._engines.oblique import ObliqueViews
from volrecon._geometry.boxes import Box, Shape, Tiling, even_part, placed_in, runs, shape_of, whole_box
from volrecon._geometry.carried import as_path
from volrecon._geometry.grid import Grid, centred
from volrecon._geometry.orbit import Orbit
from volrecon._geometry.vectors import FreePath, Geometry, dot, length, unit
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
_WIDEST_OBLIQUE_BLOCK = 128
_COLUMNS = 9  # that stand for a view
_SAMPLING_MARGIN = 0.1  # of the height that they reach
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
        height, breadth, depth = shape_of(box)
        whole = aligned_zeros((height + 2 * BORDER, breadth + 2 * BORDER, whole_vectors(depth) + 2 * Z_BORDER))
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
    origins, origin_steps, directions, direction_steps = np.moveaxis(path.fans(views), 2, 0)
    fans = np.zeros((len(views), path.columns, FAN_SIZE))
    fans[..., [X0, Y0, Z0]] = origins
    fans[..., [DX, DY, DZ0]] = directions
    fans[..., Z1] = origin_steps[..., 2]
    fans[..., DZ1] = direction_steps[..., 2]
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
        self.geometry = as_path(geometry) if isinstance(geometry, Orbit) and not geometry.is_upright else geometry
        self.grid = grid
        self.volume_shape = (*grid.shape[1:], grid.shape[0])

    @cached_property
    def _oblique(self) -> ObliqueViews | None:
        """None if all columns run straight up, as the quicker kernel needs."""
        path = self.geometry
        if isinstance(path, Orbit):
            return None
        x, y, z = path.row_steps.T
        has_upright_columns = np.hypot(x, y) < _UPRIGHT * z
        has_level_rows = np.abs(path.column_steps[:, 2]) < _UPRIGHT * z
        is_upright = (has_upright_columns & has_level_rows).all()
        return None if is_upright else ObliqueViews(path, np.roll(self.grid.voxel_size, -1))

    def fans(self, views: NDArray) -> NDArray:
        """For [view, column], the numbers of a fan in mm, as the kernel defines them."""
        if isinstance(self.geometry, Orbit):
            return _orbit_fans(self.geometry, views)
        return _path_fans(self.geometry, views)

    def blocks(self, box: Box | None = None) -> list[Box]:
        """`box`, or the whole volume, in pieces that stay in the cache."""
        box = box or whole_box(self.volume_shape)
        shape = shape_of(box)
        depth = min(shape[2], _DEEPEST_BLOCK)
        side = math.isqrt(_CACHED_VOXELS // whole_vectors(depth))
        if self._oblique:  # whose rays cost more to aim at each block
            side = min(2 * side, _WIDEST_OBLIQUE_BLOCK)
        sides = tuple(even_part(size, most) for size, most in zip(shape, (side, side, depth), strict=True))
        return [placed_in(box, piece) for piece in Tiling(shape, sides)]

    @cached_property
    def _heights_reached(self) -> tuple[NDArray, NDArray]:
        """For each view, a z below and one above all that its rays pass within the grid."""
        geometry = self.geometry
        if isinstance(geometry, Orbit):
            shrink = 1.0  # heights at the far side of the grid over those on the detector
            if geometry.beam == "cone":
                shrink = (geometry.source_to_axis + self.grid.radii()[1]) / geometry.source_to_detector
            reach = max(map(abs, geometry.v_edges)) * shrink
            return geometry.heights - reach, geometry.heights + reach
        pixels = centred(2, geometry.rows)[:, None], centred(_COLUMNS, geometry.columns / (_COLUMNS - 1))[None]
        origins = geometry.origins(slice(None), *pixels)
        directions = geometry.points(slice(None), *pixels) - origins
        # A flat detector's steepest rays lie between the samples, and one that lies flat has vertical rays.
        is_steep = (np.abs(directions[..., 2]) > length(directions[..., :2])).any(axis=(1, 2))
        is_steep |= np.abs(unit(geometry.row_steps)[:, 2]) < math.sqrt(0.5)
        directions /= np.maximum(length(directions[..., :2]), 1e-12)[..., None]
        to_middle = dot(self.grid.center[:0:-1] - origins[..., :2], directions[..., :2])
        radius = math.hypot(*np.multiply(self.grid.shape, self.grid.voxel_size)[1:]) / 2 + max(self.grid.voxel_size)
        heights = np.array([origins[..., 2] + (to_middle + side * radius) * directions[..., 2] for side in (-1, 1)])
        margins = np.where(is_steep, np.inf, _SAMPLING_MARGIN * np.ptp(heights, axis=(0, 2, 3)))
        return heights.min(axis=(0, 2, 3)) - margins, heights.max(axis=(0, 2, 3)) + margins

    def reaches(self, views: NDArray, box: Box) -> bool:
        """False if these views are sure to miss `box`, as most of a long path does."""
        lowest, highest = self._heights_reached
        zs = self.grid.coordinates()[0][box[2]]
        slack = 2 * self.grid.voxel_size[0]
        return bool(lowest[views].min() - slack < zs[-1] and highest[views].max() + slack > zs[0])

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
        if self._oblique:
            self._oblique.sweep(block.whole, block.corner, views, projections, is_transposed)
            return
        for part in runs(0, len(views), BATCH):
            block.sweep_fans(self.fans(views[part]), projections[part], is_transposed)
