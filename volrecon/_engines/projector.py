"""The forward projector of a grid and its exact transpose, for every geometry."""

import math
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from volrecon._geometry.boxes import Box, Shape, Tiling, even_part, runs, shape_of
from volrecon._geometry.grid import Grid, centred
from volrecon._geometry.orbit import Orbit
from volrecon._geometry.vectors import Geometry
from volrecon._kernels.isa import lane_numbers
from volrecon._kernels.joseph import BORDER, ROW_BORDER, Z_BORDER, sweep_fans, sweep_rays
from volrecon._kernels.layout import aligned_zeros, whole_vectors
from volrecon._kernels.sampling import BATCH

_BORDERS = np.array([BORDER, BORDER, Z_BORDER])
_CACHED_VOXELS = 2**19  # of a block that many views pass through in turn


def bordered(shape: Shape) -> tuple[NDArray, NDArray]:
    """Zeros with a border, and their inside."""
    block = aligned_zeros((shape[0] + 2 * BORDER, shape[1] + 2 * BORDER, whole_vectors(shape[2]) + 2 * Z_BORDER))
    return block, block[BORDER:-BORDER, BORDER:-BORDER, Z_BORDER : Z_BORDER + shape[2]]


class Projector:
    """Volumes are [y, x, z] and views [view, column, row]. Both operators are sums over blocks, so any cut will do."""

    def __init__(self, geometry: Geometry, grid: Grid) -> None:
        self.geometry, self.grid = geometry, grid
        self.volume_shape = (*grid.shape[1:], grid.shape[0])
        self._sizes, self._origin = np.roll(grid.voxel_size, -1), np.roll(grid.origin, -1)

    @cached_property
    def is_upright(self) -> NDArray:
        """For each view, whether its columns run straight up, which the vector kernel needs."""
        if isinstance(self.geometry, Orbit):
            return np.ones(self.geometry.shape[0], bool)
        steps, sideways = self.geometry.row_steps, self.geometry.column_steps
        return (np.hypot(steps[:, 0], steps[:, 1]) < 1e-7 * steps[:, 2]) & (np.abs(sideways[:, 2]) < 1e-7 * steps[:, 2])

    def fans(self, views: NDArray) -> NDArray:
        """For [view, column], the eight numbers of `sweep_fans` in mm."""
        geometry, fans = self.geometry, np.zeros((len(views), self.geometry.columns, 8))
        if not isinstance(geometry, Orbit):
            sources = geometry.sources[views, None]
            lowest = geometry.points(views, np.full(1, -(geometry.rows - 1) / 2), centred(geometry.columns)) - sources
            fans[..., :3], fans[..., 4:7] = sources[..., [1, 0, 2]], lowest[..., [1, 0, 2]]
            fans[..., 7] = geometry.row_steps[views, 2, None]
            return fans
        angles, us = geometry.angles[views, None], geometry.us
        directions, distances = angles - geometry.fan_angle(us), geometry.level_distance(us)
        fans[..., 2], fans[..., 4], fans[..., 5] = (
            geometry.heights[views, None],
            np.cos(directions),
            -np.sin(directions),
        )
        if geometry.beam == "parallel":
            fans[..., 0], fans[..., 1] = us * np.sin(angles), us * np.cos(angles)
        else:
            fans[..., 0], fans[..., 1] = (
                -geometry.radii[views, None] * np.cos(angles),
                geometry.radii[views, None] * np.sin(angles),
            )
        if geometry.beam == "cone":
            fans[..., 6], fans[..., 7] = geometry.vs[0] / distances, geometry.row_pitch / distances
        else:
            fans[..., 2] += geometry.vs[0]
            fans[..., 3] = geometry.row_pitch
        return fans

    def blocks(self, views: NDArray, box: Box | None = None) -> list[Box]:
        """`box`, or the whole volume, in the pieces that suit these views."""
        box = box or tuple(slice(0, side) for side in self.volume_shape)
        depth = min(shape_of(box)[2], 512)
        side = math.isqrt(_CACHED_VOXELS // whole_vectors(depth)) if self.is_upright[views].all() else 256
        sides = [even_part(size, most) for size, most in zip(shape_of(box), (side, side, depth), strict=True)]
        pieces = Tiling(shape_of(box), tuple(sides))
        return [
            tuple(slice(w.start + p.start, w.start + p.stop) for w, p in zip(box, piece, strict=True))
            for piece in pieces
        ]

    def reaches(self, views: NDArray, box: Box) -> bool:
        """False if these views are sure to miss `box`, as most of a long helix does."""
        geometry, zs = self.geometry, self.grid.coordinates()[0][box[2]]
        if not isinstance(geometry, Orbit):
            return True
        far = (
            (geometry.source_to_axis + self.grid.radii()[1]) / geometry.source_to_detector
            if geometry.beam == "cone"
            else 1
        )
        reach, heights = max(map(abs, geometry.v_edges)) * far + 2 * self._sizes[2], geometry.heights[views]
        return bool(heights.min() - reach < zs[-1] and heights.max() + reach > zs[0])

    def forward(self, voxels: NDArray, box: Box, views: NDArray, projections: NDArray) -> None:
        """Add the projections of `voxels`, which are the part `box` of the volume."""
        block, inside = bordered(voxels.shape)
        inside[:] = voxels
        self._sweep(block, box, views, projections, False)

    def transpose(self, projections: NDArray, views: NDArray, box: Box) -> NDArray:
        block, inside = bordered(shape_of(box))
        self._sweep(block, box, views, np.require(projections, np.float32, ["C", "W"]), True)
        return inside

    def _sweep(self, block: NDArray, box: Box, views: NDArray, projections: NDArray, is_transposed: bool) -> None:
        corner = self._origin + (np.array([part.start for part in box]) - _BORDERS) * self._sizes
        work = aligned_zeros((self.geometry.rows + 3 * ROW_BORDER,)), aligned_zeros((2 * BATCH,))
        for part in runs(0, len(views), BATCH):
            if self.is_upright[views[part]].all():
                fans = self.fans(views[part])
                fans[..., :3] -= corner
                fans /= self._sizes[[0, 1, 2, 2, 0, 1, 2, 2]]
                sweep_fans(block, fans, self._sizes, projections[part], is_transposed, *work, lane_numbers())
                continue
            for view, image in zip(views[part].tolist(), projections[part], strict=True):
                points, directions = (rays.swapaxes(0, 1) for rays in np.broadcast_arrays(*self.geometry.rays(view)))
                sweep_any_rays(block, corner, self._sizes, points, directions, image, is_transposed)


def sweep_any_rays(
    block: NDArray,
    corner: NDArray,
    sizes: NDArray,
    points: NDArray,
    directions: NDArray,
    sums: NDArray,
    is_transposed: bool,
) -> None:
    """For rays in (x, y, z) mm; `corner` is the (y, x, z) of the bordered block's first voxel."""
    points, directions = (
        (rays.reshape(-1, 3)[:, [1, 0, 2]] - start) / sizes for rays, start in ((points, corner), (directions, 0))
    )
    sweep_rays(
        block, np.ascontiguousarray(points), np.ascontiguousarray(directions), sizes, sums.reshape(-1), is_transposed
    )
