"""Back-projection of rays that climb through a plate."""

import math

import numpy as np
from numpy.typing import NDArray

from volrecon._engines.backprojector import ConeBackprojector, corners, new_block, slice_spans
from volrecon._geometry.boxes import Array, Box, Shape, covering, runs
from volrecon._geometry.grid import Grid
from volrecon._geometry.laminography import Laminography
from volrecon._geometry.orbit import Orbit
from volrecon._kernels.cone import Beam, add_cone
from volrecon._kernels.layout import whole_vectors
from volrecon._kernels.sampling import BATCH

_ROW_SLACK = 0.01  # for the kernel's rounding
_BATCH_WIDENING = 1.5  # a block's depth over a batch of views, as a multiple of its depth in one


class PlateBackprojector(ConeBackprojector):
    """For a cone beam, whose views have been resampled to an upright detector. The real one decides what is seen."""

    def __init__(self, scan: Laminography, orbit: Orbit, grid: Grid, interpolation: str) -> None:
        """`orbit` is the scan's, with the columns as they are filtered."""
        self._outline = scan.outline
        self._tilt = scan.tilt
        super().__init__(orbit, grid, float(scan.outline[0][-1]), interpolation)

    def _covered(self, box: Box) -> NDArray:
        radii, bottoms, tops = self._outline
        _, ys, xs = self.grid.coordinates(box)
        from_axis = np.hypot(ys[:, None], xs)
        limits = (np.interp(from_axis, radii, heights) for heights in (bottoms, tops))
        return slice_spans(self.grid, box, self.radius, *limits)


class LeaningBackprojector(PlateBackprojector):
    """For a parallel beam: a point at the depth d along the level ray lands at v = z cos(tilt) - d sin(tilt)."""

    def _rows_between(self, zs: NDArray, depths: NDArray) -> tuple[float, float]:
        lifts = (zs[[0, -1]] - self.orbit.z_start) * math.cos(self._tilt)
        rows = self.orbit.row_at(lifts[:, None] - depths.ravel() * math.sin(self._tilt))
        return rows.min() - _ROW_SLACK, rows.max() + _ROW_SLACK

    def _rows_needed(self) -> range:
        low, high = self._rows_between(self.grid.coordinates()[0], np.array([-self.reach, self.reach]))
        needed = covering(low + 1, high + 1, self.orbit.rows + 2, least=2)
        return range(needed.start - 1, needed.stop - 1)

    def rows_read(self, tile: Shape) -> int:
        thickness, height, length = np.multiply(tile, self.grid.voxel_size)
        depth = _BATCH_WIDENING * math.hypot(height, length)
        extent = thickness * math.cos(self._tilt) + depth * abs(math.sin(self._tilt))
        return min(len(self.rows), math.ceil(extent / self.orbit.row_pitch) + 3)

    def backproject(self, filtered: Array, box: Box) -> NDArray:
        orbit = self.orbit
        grid = self.grid
        block = new_block(grid, box, self._covered(box))
        ys, xs = corners(grid, box)
        row_scale = np.float32(grid.voxel_size[0] * math.cos(self._tilt) / orbit.row_pitch)
        shear = np.float32(-math.sin(self._tilt) / orbit.row_pitch)
        count = len(self.rows)
        for views in runs(0, 0 if block.is_empty else len(orbit.angles), BATCH):
            angles = orbit.angles[views, None]
            low, high = self._rows_between(grid.coordinates(box)[0], ys * np.cos(angles) - xs * np.sin(angles))
            needed = covering(low - self.rows.start, high - self.rows.start, count, least=2)
            length = min(count, whole_vectors(needed.stop - needed.start))  # so that every column is aligned
            first_row = min(needed.start, count - length)
            columns = self._columns_at(orbit.project(views, ys, xs)[0])
            detector = self._detector(columns.start, orbit.row_at(0.0) - self.rows.start, first_row)
            beam = Beam(detector._replace(row_scale=row_scale), self.power, shear=shear)
            read = filtered[views, columns, first_row : first_row + length]
            add_cone(block, read, self._table(views), beam, self.taps)
        return block.voxels()
