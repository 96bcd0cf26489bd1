"""A user's own volume as a phantom."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from volrecon._engines.projector import bordered, sweep_any_rays
from volrecon._errors import InputError
from volrecon._geometry.grid import Grid
from volrecon._kernels.joseph import BORDER, Z_BORDER


class VoxelPhantom:
    """Voxels [z, y, x], held whole by each process that projects them."""

    def __init__(self, voxels: Any, grid: Grid) -> None:
        self._block, inside = bordered((*grid.shape[1:], grid.shape[0]))
        inside[:] = np.asarray(voxels).transpose(1, 2, 0)
        if not np.isfinite(inside).all():
            raise InputError("the phantom's volume has values that are not finite. Replace them.")
        self.grid, self._sizes = grid, np.roll(grid.voxel_size, -1)
        self._corner = np.roll(grid.origin, -1) - np.array([BORDER, BORDER, Z_BORDER]) * self._sizes
        self.work_a_ray, self.size = max(grid.shape), self._block.nbytes

    def __str__(self) -> str:
        return "{} x {} x {} voxels".format(*self.grid.shape)

    def contents(self) -> list[Any]:
        return [self.grid, self._block]

    def project(self, points: NDArray, directions: NDArray) -> NDArray:
        points, directions = np.broadcast_arrays(points, directions)
        sums = np.zeros(points.shape[:-1], np.float32)
        sweep_any_rays(self._block, self._corner, self._sizes, points, directions, sums, False)
        return sums
