"""A user's own volume as a phantom."""

import numpy as np
from numpy.typing import ArrayLike, NDArray

from volrecon._engines.projector import BorderedBlock
from volrecon._errors import InputError
from volrecon._geometry.boxes import whole_box
from volrecon._geometry.grid import Grid


class VoxelPhantom:
    """Voxels [z, y, x], held whole by each process that projects them."""

    def __init__(self, voxels: ArrayLike, grid: Grid) -> None:
        self.grid = grid
        self._block = BorderedBlock.of_zeros(grid, whole_box((*grid.shape[1:], grid.shape[0])))
        self._block.inside[:] = np.asarray(voxels).transpose(1, 2, 0)
        if not np.isfinite(self._block.inside).all():
            raise InputError("the phantom's volume has values that are not finite. Replace them.")
        self.work_a_ray = max(grid.shape)
        self.size = self._block.whole.nbytes

    def __str__(self) -> str:
        return "{} x {} x {} voxels".format(*self.grid.shape)

    def contents(self) -> list[Grid | NDArray]:
        return [self.grid, self._block.whole]

    def project(self, points: NDArray, directions: NDArray) -> NDArray:
        points, directions = np.broadcast_arrays(points, directions)
        sums = np.zeros(points.shape[:-1], np.float32)
        self._block.sweep_rays(points, directions, sums, is_transposed=False)
        return sums
