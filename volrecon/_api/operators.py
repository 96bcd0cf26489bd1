"""A scan's projector as a SciPy operator."""

from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from volrecon._api.reference import takes
from volrecon._api.request import grid_request
from volrecon._engines.projector import Projector
from volrecon._methods.system import wanted_grid
from volrecon._options.groups import GridOptions, Numbers
from volrecon._scan.resolution import resolve
from volrecon._scan.scan import Scan, data_of

if TYPE_CHECKING:
    from scipy.sparse.linalg import LinearOperator


@takes(GridOptions)
def projector(
    scan: Scan,
    *,
    shape: "Numbers | None" = None,
    voxel_size: "float | Numbers | None" = None,
    grid_center: "Numbers | None" = None,
) -> "LinearOperator":
    """The forward projector from a flattened volume [z, y, x] to flattened line integrals [view, row, column].

    It is Joseph's, in float32 and in memory, and `.T` is its exact transpose. Its `volume_shape` is the grid's.

    Arguments:
      scan: gives the geometry. Its views are read only to find what is "auto".
    """
    request = grid_request(locals())
    from scipy.sparse.linalg import LinearOperator

    geometry = resolve(data_of(scan, may_be_absent=True)).geometry
    engine = Projector(geometry, wanted_grid(geometry, request))
    views = np.arange(scan.shape[0])

    def forward(volume: NDArray) -> NDArray:
        voxels = np.reshape(volume, engine.grid.shape).transpose(1, 2, 0)
        projections = np.zeros((len(views), geometry.columns, geometry.rows), np.float32)
        for block in engine.blocks():
            engine.forward(voxels[block], block, views, projections)
        return projections.swapaxes(1, 2).ravel()

    def transpose(projections: NDArray) -> NDArray:
        data = np.ascontiguousarray(np.reshape(projections, scan.shape).swapaxes(1, 2), np.float32)
        voxels = np.empty(engine.volume_shape, np.float32)
        for block in engine.blocks():
            voxels[block] = engine.transpose(data, views, block)
        return voxels.transpose(2, 0, 1).ravel()

    operator = LinearOperator(
        (int(np.prod(scan.shape)), int(np.prod(engine.grid.shape))), forward, transpose, dtype=np.float32
    )
    operator.volume_shape = engine.grid.shape
    return operator
