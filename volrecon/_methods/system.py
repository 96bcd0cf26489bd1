"""The linear system of a scan, A x = b, cut into tiles: its grid, its data, and the operations on them."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray

from volrecon._engines.planar import DetectorRows
from volrecon._engines.projector import Projector
from volrecon._errors import InputError
from volrecon._geometry.boxes import Box, Shape, runs, shape_of
from volrecon._geometry.completeness import CommonRegion
from volrecon._geometry.fitting import fit_orbit
from volrecon._geometry.grid import Field, Grid, GridRequest
from volrecon._geometry.orbit import Orbit
from volrecon._geometry.redundancy import Redundancy
from volrecon._geometry.vectors import Geometry
from volrecon._kernels.layout import whole_vectors
from volrecon._methods.loop import Space, Sums
from volrecon._stage import FLOAT, VOLUME, VOLUME_CHUNK, Cost, Inputs, Stage, halvings

MEASURED, RAYS, VOXELS = "measured", "rays", "voxels"
_RATE = 2e9  # samples of a ray a second
_PROBES = 12  # views that show whether the object fits the grid
Combine = Callable[..., tuple[Sequence[NDArray], Sums]]


def _field_of(geometry: Geometry, orbit: Orbit | None) -> Field:
    if orbit is None:
        assert not isinstance(geometry, Orbit)
        if not (region := CommonRegion(geometry)).exists:
            raise InputError("the views have no region in common. Check the vectors.")
        return region.field()
    radius = orbit.radius_seen(orbit.short_side) if orbit.is_helix else Redundancy(orbit).radius
    bottom, top = np.array(orbit.v_edges) * orbit.row_shrink + [orbit.heights.min(), orbit.heights.max()]
    margin = min(abs(orbit.feed) / 2, (top - bottom) / 4)
    return Field(radius, bottom + margin, top - margin, orbit.row_pitch * orbit.row_shrink, orbit.pixel_at_axis)


def wanted_grid(geometry: Geometry, request: GridRequest) -> Grid:
    return request.resolve(_field_of(geometry, geometry if isinstance(geometry, Orbit) else fit_orbit(geometry)))


def _widened(grid: Grid, lows: NDArray, highs: NDArray) -> tuple[Grid, Box]:
    """`grid` with voxels added until it holds these limits, and where it lies in the result."""
    sizes, first = np.array(grid.voxel_size), np.array(grid.origin)
    before = np.maximum(0, np.ceil((first - lows) / sizes - 0.501)).astype(int)
    after = np.maximum(0, np.ceil((highs - first) / sizes - grid.shape + 0.499)).astype(int)
    wider = Grid(
        tuple((grid.shape + before + after).tolist()),
        grid.voxel_size,
        tuple((grid.center + (after - before) * sizes / 2).tolist()),
    )
    return wider, tuple(slice(start, start + count) for start, count in zip(before.tolist(), grid.shape, strict=True))


class System:
    """Views are stored in the order of their subsets, as [view, column, row], and volumes as [y, x, z].

    The unknowns cover more than the wanted grid where the object does, and rays that leave them through the top or
    the bottom are not used. Otherwise the outermost voxels would have to explain all that lies beyond.
    """

    def __init__(self, geometry: Geometry, request: GridRequest, subsets: int) -> None:
        orbit = geometry if isinstance(geometry, Orbit) else fit_orbit(geometry)
        self.field = _field_of(geometry, orbit)
        self.wanted, self.orbit, self.scan_geometry = request.resolve(self.field), orbit, geometry
        self.rows = (
            DetectorRows(geometry)
            if isinstance(geometry, Orbit) and geometry.beam != "cone" and not geometry.is_helix
            else None
        )
        lows, highs = (np.array([axis[end] for axis in self.wanted.coordinates()]) for end in (0, -1))
        if not self._holds_object(request):
            lows[1:], highs[1:] = np.minimum(lows[1:], -self.field.radius), np.maximum(highs[1:], self.field.radius)
        if self.rows is None:
            lows[0], highs[0] = self._heights_needed(lows[0], highs[0])
        self.grid, self.window = _widened(self.wanted, lows, highs)
        if self.rows is not None:
            assert isinstance(geometry, Orbit)
            spacing, middle = self.grid.voxel_size[0], self.grid.center[0]
            geometry = replace(geometry, rows=self.grid.shape[0], row_pitch=spacing, row_offset=0.0, z_start=middle)
        self.projector, count = Projector(geometry, self.grid), geometry.shape[0]
        along_path = np.arange(count) if orbit is None else np.argsort(orbit.angles, kind="stable")
        # Successive subsets lie a golden section apart, so that each brings the most that is new.
        groups = [along_path[first::subsets] for first in np.argsort(np.arange(subsets) * 0.381966 % 1).argsort()]
        self.order, ends = np.concatenate(groups), np.cumsum([0, *map(len, groups)]).tolist()
        self.subsets = [slice(start, stop) for start, stop in pairwise(ends)]
        self.data_shape = (count, geometry.columns, geometry.rows)

    def _holds_object(self, request: GridRequest) -> bool:
        """Whether a few views show nothing beside the grid's shadow."""
        if request.look is None or self.orbit is None or self.orbit.shape != self.scan_geometry.shape:
            return request.shape is None
        orbit, views = self.orbit, np.unique(np.linspace(0, len(self.orbit.angles) - 1, _PROBES).astype(int))
        reach = np.multiply(self.wanted.shape, self.wanted.voxel_size)[1:] / 2
        ys, xs = (
            self.wanted.center[1] + reach[0] * np.array([1, 1, -1, -1]),
            self.wanted.center[2] + reach[1] * np.array([1, -1, 1, -1]),
        )
        shadows, profiles = (
            orbit.project(views, ys, xs)[0],
            np.array([request.look(view).mean(axis=0) for view in views]),
        )
        beside = (orbit.us < shadows.min(axis=1, keepdims=True) - orbit.column_pitch) | (
            orbit.us > shadows.max(axis=1, keepdims=True) + orbit.column_pitch
        )
        return not beside.any() or profiles[beside].mean() < 0.002 * profiles.max()

    def _heights_needed(self, bottom: float, top: float) -> tuple[float, float]:
        """Those that the rays through the wanted slices pass while they are in the field."""
        orbit, field = self.orbit, self.field
        if orbit is None:
            return min(bottom, field.bottom), max(top, field.top)
        far = 1 + field.radius / orbit.source_to_axis if orbit.beam == "cone" else 1.0
        edges = np.array(orbit.v_edges) * orbit.row_shrink
        climb = np.abs(edges).max() * 2 * (far - 1) + 2 * max(field.slice_spacing, self.wanted.voxel_size[0])
        lowest, highest = (
            orbit.heights.min() + min(edges[0] * far, edges[0]),
            orbit.heights.max() + max(edges[1] * far, edges[1]),
        )
        slack = self.wanted.voxel_size[0]
        return min(bottom, max(bottom - climb, lowest - slack)), max(top, min(top + climb, highest + slack))

    def usable(self, views: NDArray) -> NDArray | float:
        """1 for the rays [view, column, row] that stay between the lowest and the highest slice, else 0."""
        if self.rows is not None or self.orbit is None:
            return 1.0
        fans, rows = self.projector.fans(views).astype(np.float32), np.arange(self.data_shape[2], dtype=np.float32)
        y, x, z0, z1, dy, dx, dz0, dz1 = np.moveaxis(fans[..., None], -2, 0)
        square = dy**2 + dx**2
        middle = -(y * dy + x * dx) / square
        half = np.sqrt(np.maximum(self.field.radius**2 - (y + middle * dy) ** 2 - (x + middle * dx) ** 2, 0) / square)
        heights, climbs = z0 + middle * dz0 + rows * (z1 + middle * dz1), np.abs(dz0 + rows * dz1) * half
        zs = self.grid.coordinates()[0]
        return (np.abs(heights - (zs[0] + zs[-1]) / 2) + climbs <= (zs[-1] - zs[0]) / 2 + 1e-4).astype(np.float32)

    def project(self, combine: Combine, box: Box, volume: Any, *others: Any) -> tuple[Sequence[NDArray], Sums]:
        """An operation on rays: combine(A volume, *others). With no volume, A times ones."""
        views, projections = self.order[box[0]], np.zeros(shape_of(box), np.float32)
        for block in self.projector.blocks(views):
            if self.projector.reaches(views, block):
                voxels = np.ones(shape_of(block), np.float32) if volume is None else volume[block]
                self.projector.forward(voxels, block, views, projections)
        projections *= self.usable(views)
        return combine(projections, *(other[box] for other in others))

    def transposed(self, rays: Any, part: slice, box: Box) -> NDArray:
        """The transpose of the views `part` in `box`, times `rays` or, without them, times the usable ones."""
        total = np.zeros(shape_of(box), np.float32)
        for batch in runs(part.start, part.stop, self.batch):
            if not self.projector.reaches(views := self.order[batch], box):
                continue
            shape = (len(views), *self.data_shape[1:])
            values = (
                np.broadcast_to(self.usable(views), shape) if rays is None else rays[batch, 0 : shape[1], 0 : shape[2]]
            )
            for block in self.projector.blocks(views, box):
                own = tuple(slice(p.start - w.start, p.stop - w.start) for p, w in zip(block, box, strict=True))
                total[own] += self.projector.transpose(values, views, block)
        return total

    @property
    def batch(self) -> int:
        return max(1, 2**22 // math.prod(self.data_shape[1:]))


class Measured(Stage):
    name, activity, reads_views = MEASURED, "reading the views", True

    def __init__(self, system: System) -> None:
        self._system, self.shape = system, system.data_shape
        self.chunk = (max(1, system.batch // 4), *self.shape[1:])

    def tiles(self) -> Iterator[Shape]:
        return halvings(self.shape, (4 * self.chunk[0], *self.shape[1:]), self.chunk)

    def compute(self, box: Box, inputs: Inputs) -> NDArray:
        system, numbers, views = self._system, self._system.order[box[0]], inputs.views
        views = views.as_measured()
        if system.rows is None:
            images = views[numbers, slice(0, system.scan_geometry.rows)]
        else:
            zs = system.grid.coordinates()[0]
            images = np.concatenate([system.rows.read(views, slice(view, view + 1), zs) for view in numbers.tolist()])
        views.refuse_repairs()
        return (images.swapaxes(1, 2) * system.usable(numbers))[:, box[1], box[2]]

    def cost(self, tile: Shape) -> Cost:
        size = FLOAT * tile[0] * self.shape[1] * max(self.shape[2], self._system.scan_geometry.rows)
        return Cost(8 * size, size, size / 4e8)


class RaySpace(Space):
    name, activity = RAYS, "projecting"

    def __init__(self, system: System, copies: int) -> None:
        self._system, self.shape, self.copies, self.chunk = (
            system,
            system.data_shape,
            copies,
            (1, *system.data_shape[1:]),
        )

    def tiles(self) -> Iterator[Shape]:
        most = max(1, max(part.stop - part.start for part in self._system.subsets))
        return halvings(self.shape, (min(most, 64 * self._system.batch), *self.shape[1:]), self.chunk)

    def cost(self, tile: Shape) -> Cost:
        volume = self._system.projector.volume_shape
        block = min(math.prod(np.add(volume, [4, 4, 48])), 2**22 if self._system.projector.is_upright.all() else 2**26)
        samples = tile[0] * tile[1] * whole_vectors(tile[2] + 32) * max(volume[:2])
        return Cost(
            FLOAT * (12 * math.prod(tile) + 3 * block + 60 * math.prod(tile[1:])),
            FLOAT * math.prod(volume),
            samples / _RATE,
        )


class VoxelSpace(Space):
    name, activity = VOXELS, "back-projecting"

    def __init__(self, system: System, copies: int, whole_slices: bool = False) -> None:
        self._system, self.shape, self.copies = system, system.projector.volume_shape, copies
        self._whole_slices = whole_slices
        self.chunk = (*self.shape[:2], 8) if whole_slices else (64, 64, 64)

    def tiles(self) -> Iterator[Shape]:
        if self._whole_slices:
            return halvings(self.shape, (*self.shape[:2], 32), self.chunk, (*self.shape[:2], 1))
        return halvings(self.shape, (256, 256, 512), (64, 64, 512), self.chunk)

    def cost(self, tile: Shape) -> Cost:
        views, columns, rows = self._system.data_shape
        held = (
            views * columns * tile[2] + 12 * views * columns
            if self._whole_slices
            else 6 * min(views, self._system.batch) * columns * rows + 60 * columns * rows
        )
        memory = FLOAT * (16 * math.prod(tile) + math.prod(np.add(tile, [4, 4, 48])) + held)
        return Cost(memory, FLOAT * views * columns * rows, views * tile[0] * tile[1] * (tile[2] + 32) / _RATE)


class Result(Stage):
    """The wanted part of the last iterate. A voxel that hardly any ray met is not covered."""

    name, activity, chunk = VOLUME, "writing", VOLUME_CHUNK

    def __init__(self, system: System) -> None:
        self._system, self.shape = system, system.wanted.shape

    def tiles(self) -> Iterator[Shape]:
        return halvings(self.shape, (64, 256, 256), VOLUME_CHUNK)

    def compute(self, box: Box, inputs: Inputs) -> NDArray:
        system = self._system
        z, y, x = (
            slice(whole.start + part.start, whole.start + part.stop)
            for whole, part in zip(system.window, box, strict=True)
        )
        voxels = np.where(
            inputs["weight"][y, x, z] > 0.1 * inputs.numbers["usual weight"], inputs["x"][y, x, z], np.float32(np.nan)
        )
        if system.rows is not None:
            zs = system.wanted.coordinates(box)[0]
            voxels[..., (zs < system.rows.heights[0] - 1e-6) | (zs > system.rows.heights[1] + 1e-6)] = np.nan
        return np.ascontiguousarray(voxels.transpose(2, 0, 1))

    def cost(self, tile: Shape) -> Cost:
        return Cost(5 * FLOAT * math.prod(tile), 2 * FLOAT * math.prod(tile), math.prod(tile) / 1e8)
