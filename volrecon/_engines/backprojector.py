"""Back-projection of filtered views into blocks of a grid, reading only what each block needs."""

import math
from abc import ABC, abstractmethod
from typing import Any

import numpy as np
from numpy.typing import NDArray

from volrecon._geometry.boxes import Box, Shape, covering, runs, shape_of
from volrecon._geometry.grid import Grid
from volrecon._geometry.orbit import Orbit
from volrecon._kernels.cone import Support, add_cone
from volrecon._kernels.layout import Block, whole_vectors
from volrecon._kernels.sampling import BATCH, CURVED, FLAT, PARALLEL, TAPS, Detector
from volrecon._kernels.stack import add_stack

COLUMN_MARGIN = 2  # columns on either side that cubic interpolation reaches


def slice_spans(grid: Grid, box: Box, radius: float, bottom: Any, top: Any) -> NDArray:
    """For each line of `box` within `radius` of the axis, its slices from height `bottom` to `top`."""
    _, ys, xs = grid.coordinates(box)
    inside = np.hypot(ys[:, None], xs) <= radius
    first, end = np.ceil(grid.slice_at(bottom) - 1e-6), np.floor(grid.slice_at(top) + 1e-6) + 1
    return np.stack([np.where(inside, limit - box[0].start, 0) for limit in (first, end)], axis=-1)


def new_block(grid: Grid, box: Box, spans: NDArray) -> Block:
    _, ys, xs = grid.coordinates(box)
    return Block(ys, xs, box[0].start - (grid.shape[0] - 1) / 2, shape_of(box)[0], spans)


def corners(grid: Grid, box: Box) -> tuple[NDArray, NDArray]:
    _, ys, xs = grid.coordinates(box)
    return ys[[0, 0, -1, -1]], xs[[0, -1, 0, -1]]


class Backprojector(ABC):
    """Filtered views are indexed [view, column, row], where column 0 is the detector's `columns.start`."""

    def __init__(self, orbit: Orbit, grid: Grid, radius: float, interpolation: str) -> None:
        """Only voxels within `radius` of the axis are computed."""
        self.orbit, self.grid, self.radius, self.taps = orbit, grid, radius, TAPS[interpolation]
        self.reach = min(radius, grid.radii()[1])
        u = orbit.u_touching(self.reach)
        self.columns = range(
            math.floor(orbit.column_at(-u)) - COLUMN_MARGIN, math.ceil(orbit.column_at(u)) + COLUMN_MARGIN + 1
        )

    @property
    @abstractmethod
    def filtered_shape(self) -> Shape: ...

    @abstractmethod
    def backproject(self, filtered: Any, box: Box) -> NDArray:
        """The voxels of `box`, [z, y, x], with NaN for those that the scan did not cover."""

    @abstractmethod
    def rows_read(self, tile: Shape) -> int:
        """The most rows of a view that a block of shape `tile` reads."""

    def views_read(self, tile: Shape) -> int:
        return len(self.orbit.angles)

    def columns_read(self, tile: Shape) -> int:
        """The most columns of a batch of views that a block of shape `tile` usually reads."""
        diagonal = math.hypot(tile[1] * self.grid.voxel_size[1], tile[2] * self.grid.voxel_size[2])
        return min(len(self.columns), math.ceil(1.5 * diagonal / self.orbit.pixel_at_axis) + 2 * COLUMN_MARGIN)

    def batch_size(self, tile: Shape) -> int:
        """The most samples that a block holds at a time."""
        return BATCH * len(self.columns) * whole_vectors(self.rows_read(tile))

    def updates(self, tile: Shape) -> float:
        """Roughly the voxels of a block times the views that see them."""
        return math.prod(tile) * len(self.orbit.angles)

    def _columns_at(self, us: NDArray) -> slice:
        positions = self.orbit.column_at(us) - self.columns.start
        return covering(
            positions.min() - COLUMN_MARGIN, positions.max() + COLUMN_MARGIN, len(self.columns), least=2 * COLUMN_MARGIN
        )

    def _detector(self, first_column: int, central_row: float = 0.0, first_row: int = 0) -> Detector:
        orbit = self.orbit
        shape = PARALLEL if orbit.beam == "parallel" else CURVED if orbit.curved else FLAT
        scales = orbit.source_to_detector / orbit.column_pitch, orbit.source_to_detector / orbit.row_pitch
        central_column = orbit.column_at(0.0) - self.columns.start
        numbers = np.array([central_column, scales[0], central_row, scales[1] * self.grid.voxel_size[0]], np.float32)
        return Detector(shape, numbers[0], numbers[1], numbers[2], numbers[3], first_column, first_row)

    def _table(self, views: slice) -> NDArray:
        """What the kernels know of each view, [quantity, view]."""
        angles = self.orbit.angles[views]
        slices = (self.orbit.heights[views] - self.grid.center[0]) / self.grid.voxel_size[0]
        return np.stack(np.broadcast_arrays(np.cos(angles), np.sin(angles), self.orbit.radii[views], slices))


class StackBackprojector(Backprojector):
    """The 2D engine, parallel or fan: the rows of the filtered views are the grid's slices."""

    def __init__(self, orbit: Orbit, grid: Grid, radius: float, interpolation: str, heights: tuple[float, float]):
        super().__init__(orbit, grid, radius, interpolation)
        self._heights = heights

    @property
    def filtered_shape(self) -> Shape:
        return len(self.orbit.angles), len(self.columns), self.grid.shape[0]

    def rows_read(self, tile: Shape) -> int:
        return tile[0]

    def _covered(self, box: Box) -> NDArray:
        return slice_spans(self.grid, box, self.radius, *self._heights)

    def backproject(self, filtered: Any, box: Box) -> NDArray:
        block = new_block(self.grid, box, self._covered(box))
        for views in runs(0, 0 if block.is_empty else len(self.orbit.angles), BATCH):
            columns = self._columns_at(self.orbit.project(views, *corners(self.grid, box))[0])
            detector = self._detector(columns.start)
            add_stack(block, filtered[views, columns, box[0]], self._table(views), detector, self.taps)
        return block.voxels()


class ConeBackprojector(Backprojector):
    """The cone engine on a circle. Row 0 of the filtered views is the detector's `rows.start`.

    Those rows reach one beyond the detector, repeating its edge, so that the outer half of an edge pixel counts.
    """

    power, support = 2, Support()

    def __init__(self, orbit: Orbit, grid: Grid, radius: float, interpolation: str) -> None:
        super().__init__(orbit, grid, radius, interpolation)
        self.rows = self._rows_needed()

    def _rows_needed(self) -> range:
        orbit = self.orbit
        distances = orbit.radii.min() - self.reach, orbit.radii.max() + self.reach
        rows = self._rows_at(self.grid.coordinates()[0], orbit.heights, distances) + 1
        needed = covering(rows.min() - 0.01, rows.max() + 0.01, orbit.rows + 2, least=2)
        return range(needed.start - 1, needed.stop - 1)

    @property
    def filtered_shape(self) -> Shape:
        return len(self.orbit.angles), len(self.columns), len(self.rows)

    def rows_read(self, tile: Shape) -> int:
        orbit, (_, height, length) = self.orbit, np.multiply(tile, self.grid.voxel_size)
        nearest, depth = orbit.source_to_axis - self.reach, min(2 * self.reach, 1.5 * math.hypot(height, length))
        spread = max(map(abs, orbit.v_edges)) * depth / (nearest + depth)
        own = tile[0] * self.grid.voxel_size[0] * orbit.source_to_detector / nearest
        return min(len(self.rows), math.ceil((own + spread) / orbit.row_pitch) + 3)

    def _rows_at(self, zs: NDArray, heights: NDArray, distances: tuple[float, float]) -> NDArray:
        lifts = np.array([zs[0] - heights.max(), zs[-1] - heights.min()])
        return self.orbit.row_at(lifts[:, None] * self.orbit.source_to_detector / np.array(distances))

    def _covered(self, box: Box) -> NDArray:
        """The slices that every view sees."""
        orbit, (_, ys, xs) = self.orbit, self.grid.coordinates(box)
        from_axis = np.minimum(np.hypot(ys[:, None], xs), self.radius)
        distances = np.stack([orbit.radii.min() - from_axis, orbit.radii.max() + from_axis]) / orbit.source_to_detector
        bottom = orbit.heights.max() + (orbit.v_edges[0] * distances).max(axis=0)
        top = orbit.heights.min() + (orbit.v_edges[1] * distances).min(axis=0)
        return slice_spans(self.grid, box, self.radius, bottom, top)

    def _views_for(self, box: Box) -> range:
        return range(len(self.orbit.angles))

    def backproject(self, filtered: Any, box: Box) -> NDArray:
        orbit, zs = self.orbit, self.grid.coordinates(box)[0]
        block = new_block(self.grid, box, self._covered(box))
        wanted = range(0) if block.is_empty else self._views_for(box)
        for views in runs(wanted.start // BATCH * BATCH, wanted.stop, BATCH):
            us, distances = orbit.project(views, *corners(self.grid, box))
            # The least distance along a ray may lie between two corners, but the least depth does not.
            depths = distances * np.cos(orbit.fan_angle(us)) if orbit.curved else distances
            nearest = max(depths.min(), orbit.radii.min() - self.reach)
            farthest = max(nearest, min(distances.max(), orbit.radii.max() + self.reach))
            positions = self._rows_at(zs, orbit.heights[views], (nearest, farthest)) - self.rows.start
            rows = covering(positions.min() - 0.01, positions.max() + 0.01, len(self.rows), least=2)
            length = min(len(self.rows), whole_vectors(rows.stop - rows.start))  # so that every column is aligned
            rows = slice(min(rows.start, len(self.rows) - length), min(rows.start + length, len(self.rows)))
            columns = self._columns_at(us)
            detector = self._detector(columns.start, orbit.row_at(0.0) - self.rows.start, rows.start)
            batch = filtered[views, columns, rows]
            add_cone(block, batch, self._table(views), detector, self.taps, self.power, self.support)
        return block.voxels()
