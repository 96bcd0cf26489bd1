"""From a first volume back to views: choosing its grid, making a map of one material, and projecting that."""

import math
from abc import abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import pairwise
from typing import ClassVar

import numpy as np
from numpy.typing import NDArray

from volrecon._corrections.regridding import Binning
from volrecon._engines.projector import Projector
from volrecon._geometry.boxes import Box, Shape, Tiling, even_part, placed_in, runs, shape_of
from volrecon._geometry.grid import Grid, GridRequest
from volrecon._geometry.orbit import Orbit
from volrecon._geometry.vectors import Geometry
from volrecon._kernels.layout import whole_vectors
from volrecon._methods.choice import Chooser
from volrecon._methods.method_plan import MethodPlan
from volrecon._methods.passes import bin_views
from volrecon._methods.registry import METHODS
from volrecon._methods.selection import plan_method
from volrecon._methods.system import System
from volrecon._options.groups import Settings
from volrecon._stage import FLOAT, Cost, Inputs, Stage, halvings

_ROUNDING = 1e-6  # of a voxel
_COARSENING = 2
_FEWEST_BINS = (8, 64)  # rows and columns
_MAP_CHUNK = (32, 32, 128)
_MAP_COPIES = 6
_MAP_RATE = 1e8  # voxels a second
_BLOCK_VOXELS = 2**19  # that stay in the cache while the views pass through
_BLOCK_COPIES = 5
_DENSE = 1.6  # pixels from view to view, at the edge of the field
_UNEVEN = 0.2
_BATCH = 16  # views
_CHUNK_PIXELS = 2**17
_CHUNK_ROWS = 64
_TASK_PIXELS = 2**23
_VIEW_COPIES = 3
_FLOATS_A_COLUMN = 1000  # for the rays of a batch
_SAMPLE_RATE = 2e9  # samples of a ray a second
_OPTIONS = "--metal and --bone"  # that need a first volume


def request_for(grid: Grid, like: GridRequest) -> GridRequest:
    return replace(like, shape=grid.shape, voxel_size=grid.voxel_size, center=grid.center)


@dataclass(frozen=True)
class Job:
    """What the user asked of the method, and the grid that it chose."""

    method: str
    geometry: Geometry
    request: GridRequest
    settings: Settings
    grid: Grid

    @cached_property
    def _system(self) -> System:
        return System(self.geometry, request_for(self.grid, self.request), subsets=1)

    @property
    def has_separate_rows(self) -> bool:
        return self._system.rows is not None

    @property
    def resolution(self) -> tuple[float, float]:
        """The scan's own, along z and within a slice."""
        return self._system.field.slice_spacing, self._system.field.pixel_size

    @cached_property
    def surroundings(self) -> tuple[Grid, Box]:
        """The grid with as many more voxels as the rays through it pass, and where it lies in that."""
        grid = self._system.grid
        spacing = grid.voxel_size[0]
        zs = grid.coordinates()[0]
        margins = np.full(2, self.settings.slice_thickness / 2)
        if rows := self._system.rows:  # a slice may draw on the rows beside it, if there are any
            row = rows.slice_spacing
            room = np.array([zs[0] - rows.heights[0], rows.heights[1] - zs[-1]]) - row / 2
            margins = np.clip(room, 0, row)
        below, above = np.ceil(margins / spacing - _ROUNDING).astype(int).tolist()
        slices, *plane = self._system.window
        window = (slice(slices.start + below, slices.stop + below), *plane)
        shape = (below + grid.shape[0] + above, *grid.shape[1:])
        center = (grid.center[0] + (above - below) * spacing / 2, *grid.center[1:])
        return Grid(shape, grid.voxel_size, center), window

    def regridded(self, voxel_size: tuple[float, ...]) -> Grid:
        """The surroundings in other voxels. Where each row is a slice, the slices stand on whole bins of rows."""
        grid, _ = self.surroundings
        plane = np.ceil(np.multiply(grid.shape, grid.voxel_size) / voxel_size)[1:].astype(int).tolist()
        spacing = voxel_size[0]
        rows = self._system.rows
        anchor = rows.heights[0] + spacing / 2 if rows else grid.center[0]
        lowest, highest = (grid.coordinates()[0][[0, -1]] - anchor) / spacing
        first = math.floor(lowest + _ROUNDING)
        last = math.ceil(highest - _ROUNDING)
        if rows:
            last_bin = max(0, math.floor((rows.heights[1] - anchor) / spacing - 0.5 + _ROUNDING))
            first, last = np.clip([first, last], 0, last_bin).tolist()
        return Grid((last - first + 1, *plane), voxel_size, (anchor + (first + last) / 2 * spacing, *grid.center[1:]))

    def analytic_plan(self, grid: Grid) -> MethodPlan:
        """By the job's own method, unless that iterates."""
        request = request_for(grid, self.request)
        if METHODS[self.method].is_analytic:
            return plan_method(self.method, self.geometry, request, self.settings)
        return plan_method(Chooser(self.geometry).analytic(_OPTIONS), self.geometry, request, Settings())


@dataclass(frozen=True)
class Coarse:
    """A plan at half the resolution, which is enough for what varies slowly, and costs an eighth."""

    binning: Binning
    geometry: Geometry
    plan: MethodPlan

    @classmethod
    def of(cls, job: Job, finest: float) -> "Coarse":
        """`finest` is the side of the voxels that it is half as fine as."""
        row, pixel = job.resolution
        _, rows, columns = job.geometry.shape
        wide = max(1, min(round(_COARSENING * max(finest / pixel, 1)), columns // _FEWEST_BINS[1]))
        high = max(1, min(round(wide * pixel / row), rows // _FEWEST_BINS[0]))
        binning = Binning(high, wide)
        geometry = binning.geometry(job.geometry)
        request = request_for(job.regridded((high * row, wide * pixel, wide * pixel)), job.request)
        if job.request.look:
            request = replace(request, look=partial(_binned_look, job.request, binning))
        settings = Settings(filter="shepp-logan", extend_views=job.settings.extend_views)
        return cls(binning, geometry, plan_method(Chooser(geometry).analytic(_OPTIONS), geometry, request, settings))


def _binned_look(request: GridRequest, binning: Binning, view: int) -> NDArray:
    assert request.look is not None
    return bin_views(request.look(view)[None], binning)[0]


class MaterialMap(Stage):
    """A function of a first volume, [y, x, z]. Above and below what the scan covered, each line goes on as it ends."""

    activity = "mapping the materials"

    def __init__(self, name: str, volume: str, grid: Grid) -> None:
        self.name = name
        self.grid = grid
        self.shape = (*grid.shape[1:], grid.shape[0])
        self.chunk = _MAP_CHUNK
        self._volume = volume

    @abstractmethod
    def values(self, voxels: NDArray, inputs: Inputs) -> NDArray: ...

    def may_hold(self, inputs: Inputs, ys: slice, xs: slice) -> bool:
        """False if these lines of voxels are known to be zero."""
        return True

    def tiles(self) -> Iterator[Shape]:
        depth = self.shape[2]
        return halvings(self.shape, (128, 128, depth), (*self.chunk[:2], depth), (8, 8, depth))

    def compute(self, box: Box, inputs: Inputs) -> NDArray:
        ys, xs, zs = box
        if not self.may_hold(inputs, ys, xs):
            return np.zeros(shape_of(box), np.float32)
        voxels = np.array(inputs[self._volume][0 : self.shape[2], ys, xs])
        for slices in (voxels, voxels[::-1]):
            for before, here in pairwise(slices):
                np.copyto(here, before, where=np.isnan(here))
        voxels[np.isnan(voxels)] = 0
        return np.ascontiguousarray(self.values(voxels[zs], inputs).transpose(1, 2, 0), np.float32)

    def cost(self, tile: Shape) -> Cost:
        voxels = math.prod(tile)
        return Cost(memory=_MAP_COPIES * FLOAT * voxels, read=FLOAT * voxels, seconds=voxels / _MAP_RATE)


class Projection(Stage):
    """Of a map, as [view, row, column]."""

    activity = "projecting"
    filled_share: ClassVar[float] = 0.5  # of the map, for the estimate of time

    def __init__(self, name: str, material: MaterialMap, geometry: Geometry) -> None:
        self.name = name
        self.shape = geometry.shape
        _, rows, columns = geometry.shape
        rows = even_part(rows, _CHUNK_ROWS)
        self.chunk = (2 ** int(math.log2(max(1, _CHUNK_PIXELS // (rows * columns)))), rows, columns)
        self.material = material
        self._is_dense = _is_dense(geometry)
        self._projector = Projector(geometry, material.grid)
        depth = min(material.shape[2], 2 * _MAP_CHUNK[2])
        side = math.isqrt(_BLOCK_VOXELS // whole_vectors(depth)) // _MAP_CHUNK[0] * _MAP_CHUNK[0]
        self._blocks = Tiling(material.shape, (side, side, depth))

    def tiles(self) -> Iterator[Shape]:
        detector = self.shape[1:]
        chunks = max(1, _TASK_PIXELS // (self.chunk[0] * math.prod(detector)))
        return halvings(self.shape, (chunks * self.chunk[0], *detector), (self.chunk[0], *detector))

    def compute(self, box: Box, inputs: Inputs) -> NDArray:
        wanted = np.arange(box[0].start, box[0].stop)
        # Where the views lie close together, every second one is the mean of its neighbours.
        is_between = (wanted % 2 == 1) & (wanted < self.shape[0] - 1) & self._is_dense
        views, places = np.unique([wanted - is_between, wanted + is_between], return_inverse=True)
        sums = self.sums(views, inputs).swapaxes(1, 2)[:, box[1], box[2]]
        images = np.empty(shape_of(box), np.float32)
        for image, before, after in zip(images, *places.reshape(2, -1), strict=True):
            np.add(sums[before], sums[after], out=image)
        images /= 2
        return images

    def sums(self, views: NDArray, inputs: Inputs) -> NDArray:
        """[view, column, row]"""
        sums = np.zeros((len(views), self.shape[2], self.shape[1]), np.float32)
        for block in self._blocks:
            if not (self._projector.reaches(views, block) and self.material.may_hold(inputs, *block[:2])):
                continue
            voxels = inputs[self.material.name][block]
            if (filled := _bounding_box(voxels)) is None:
                continue
            place = placed_in(block, filled)
            batches = [batch for batch in runs(0, len(views), _BATCH) if self._projector.reaches(views[batch], place)]
            if batches:
                part = slice(batches[0].start, batches[-1].stop)
                self._projector.forward(voxels[filled], place, views[part], sums[part])
        return sums

    def cost(self, tile: Shape) -> Cost:
        _, rows, columns = self.shape
        floats = _VIEW_COPIES * tile[0] * rows * columns + _BLOCK_COPIES * _BLOCK_VOXELS + _FLOATS_A_COLUMN * columns
        samples = self.filled_share * tile[0] * columns * whole_vectors(rows) * max(self.material.shape[:2])
        read = self.filled_share * FLOAT * math.prod(self.material.shape)
        return Cost(memory=FLOAT * floats, read=read, seconds=samples / _SAMPLE_RATE)


def _is_dense(geometry: Geometry) -> bool:
    """Whether the views are in even steps, in which no shadow moves by much more than a pixel."""
    if not isinstance(geometry, Orbit) or geometry.shifts is not None or len(geometry.angles) < 3:
        return False
    steps = np.diff(geometry.angles)
    step = float(np.abs(steps).max())
    along_rows = step * geometry.long_side / geometry.column_pitch
    along_columns = np.abs(np.diff(geometry.heights)).max() / (geometry.row_pitch * geometry.row_shrink)
    return bool(np.ptp(steps) < _UNEVEN * step and max(along_rows, along_columns) <= _DENSE)


def _bounding_box(voxels: NDArray) -> Box | None:
    is_filled = voxels != 0
    lines = is_filled.any(axis=2)
    if not lines.any():
        return None
    along_axes = (lines.any(axis=1), lines.any(axis=0), is_filled.any(axis=(0, 1)))
    return tuple(slice(int(places[0]), int(places[-1]) + 1) for places in map(np.flatnonzero, along_axes))
