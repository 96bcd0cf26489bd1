"""A scan's projector as a SciPy operator."""

from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from volrecon._api.reconstruction import require_scan
from volrecon._engines.projector import Projector
from volrecon._formats.scan import Scan
from volrecon._geometry.grid import GridRequest
from volrecon._methods.system import wanted_grid
from volrecon._options.declaration import checked
from volrecon._options.groups import GridOptions

if TYPE_CHECKING:
    from scipy.sparse.linalg import LinearOperator


def projector(scan: Scan, *, shape: Any = None, voxel_size: Any = None, grid_center: Any = None) -> "LinearOperator":
    """The forward projector from a flattened volume [z, y, x] to flattened line integrals [view, row, column].

    It is Joseph's, in float32 and in memory, and `.T` is its exact transpose. Only the geometry of `scan` is used.
    The grid options are those of `reconstruct`, and the operator's `volume_shape` is the grid's.
    """
    from scipy.sparse.linalg import LinearOperator

    geometry = require_scan(scan, may_be_absent=True)._geometry
    grid = checked(GridOptions, {"shape": shape, "voxel_size": voxel_size, "grid_center": grid_center})
    engine = Projector(geometry, wanted_grid(geometry, GridRequest(grid.shape, grid.voxel_size, grid.grid_center)))
    views = np.arange(scan.shape[0])

    def forward(volume: NDArray) -> NDArray:
        voxels = np.reshape(volume, engine.grid.shape).transpose(1, 2, 0)
        projections = np.zeros((len(views), geometry.columns, geometry.rows), np.float32)
        for block in engine.blocks(views):
            engine.forward(voxels[block], block, views, projections)
        return projections.swapaxes(1, 2).ravel()

    def transpose(projections: NDArray) -> NDArray:
        data = np.ascontiguousarray(np.reshape(projections, scan.shape).swapaxes(1, 2), np.float32)
        voxels = np.empty(engine.volume_shape, np.float32)
        for block in engine.blocks(views):
            voxels[block] = engine.transpose(data, views, block)
        return voxels.transpose(2, 0, 1).ravel()

    operator = LinearOperator(
        (int(np.prod(scan.shape)), int(np.prod(engine.grid.shape))), forward, transpose, dtype=np.float32
    )
    operator.volume_shape = engine.grid.shape
    return operator
