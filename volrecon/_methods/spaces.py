"""How an iterative method's work is cut into tasks: the data, the arrays of rays and of voxels, and the result."""

import math
from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from volrecon._geometry.boxes import Box, Shape, placed_in
from volrecon._kernels.isa import WIDEST
from volrecon._kernels.joseph import BORDER, Z_BORDER
from volrecon._kernels.layout import whole_vectors
from volrecon._methods.loop import Space
from volrecon._methods.system import System
from volrecon._stage import FLOAT, VOLUME, VOLUME_CHUNK, Cost, Inputs, Stage, halvings

MEASURED = "measured"
RAYS = "rays"
VOXELS = "voxels"
_SAMPLE_RATE = 2e9  # samples of a ray a second
_SETUP_ROWS = 32  # a plane costs a fan as much as this many more rows would
_FLOATS_A_PIXEL = 60  # for the rays of one view
_LEAST_WEIGHT = 0.1  # of the usual one, for a voxel to count as covered
_ROUNDING = 1e-6  # mm


def _bordered_size(shape: Shape) -> int:
    """At most, as the projector holds a block."""
    height, length, depth = shape
    return (height + 2 * BORDER) * (length + 2 * BORDER) * (depth + 2 * Z_BORDER + WIDEST)


class Measured(Stage):
    name = MEASURED
    activity = "reading the views"
    reads_views = True
    _COPIES = 8
    _BYTE_RATE = 4e8

    def __init__(self, system: System) -> None:
        self.shape = system.data_shape
        self.chunk = (max(1, system.batch // 4), *self.shape[1:])
        self._system = system

    def tiles(self) -> Iterator[Shape]:
        return halvings(self.shape, (4 * self.chunk[0], *self.shape[1:]), self.chunk)

    def compute(self, box: Box, inputs: Inputs) -> NDArray:
        system = self._system
        numbers = system.order[box[0]]
        views = inputs.views.as_measured()
        if system.rows is None:
            images = views[numbers, slice(0, system.scan_geometry.rows)]
        else:
            zs = system.grid.coordinates()[0]
            images = np.concatenate([system.rows.read(views, slice(view, view + 1), zs) for view in numbers.tolist()])
        views.refuse_repairs()
        rays = images.swapaxes(1, 2) * system.usable(numbers)
        return rays[:, box[1], box[2]]

    def cost(self, tile: Shape) -> Cost:
        rows = max(self.shape[2], self._system.scan_geometry.rows)
        size = FLOAT * tile[0] * self.shape[1] * rows
        return Cost(memory=self._COPIES * size, read=size, seconds=size / self._BYTE_RATE)


class RaySpace(Space):
    name = RAYS
    activity = "projecting"
    _TILE_COPIES = 12
    _BLOCK_COPIES = 3  # as stored, as read and with its border
    _LARGEST_BLOCK = 2**22  # voxels in one of the projector's, with its border
    _BATCHES_A_TASK = 64

    def __init__(self, system: System, copies: int) -> None:
        self.shape = system.data_shape
        self.chunk = (1, *system.data_shape[1:])
        self.copies = copies
        self._system = system

    def tiles(self) -> Iterator[Shape]:
        largest_subset = max(part.stop - part.start for part in self._system.subsets)
        views = min(largest_subset, self._BATCHES_A_TASK * self._system.batch)
        return halvings(self.shape, (views, *self.shape[1:]), self.chunk)

    def cost(self, tile: Shape) -> Cost:
        views, columns, rows = tile
        projector = self._system.projector
        volume = projector.volume_shape
        block = min(_bordered_size(volume), self._LARGEST_BLOCK)
        floats = self._TILE_COPIES * math.prod(tile) + self._BLOCK_COPIES * block + _FLOATS_A_PIXEL * columns * rows
        samples = views * columns * whole_vectors(rows + _SETUP_ROWS) * max(volume[:2])
        return Cost(memory=FLOAT * floats, read=FLOAT * math.prod(volume), seconds=samples / _SAMPLE_RATE)


class VoxelSpace(Space):
    name = VOXELS
    activity = "back-projecting"
    chunk: Shape = (64, 64, 64)
    _TILE_COPIES = 16
    _BATCH_COPIES = 6

    def __init__(self, system: System, copies: int) -> None:
        self.shape = system.projector.volume_shape
        self.copies = copies
        self._system = system

    def tiles(self) -> Iterator[Shape]:
        return halvings(self.shape, (256, 256, 512), (64, 64, 512), self.chunk)

    def _floats_for_rays(self, tile: Shape) -> int:
        views, columns, rows = self._system.data_shape
        return (self._BATCH_COPIES * min(views, self._system.batch) + _FLOATS_A_PIXEL) * columns * rows

    def cost(self, tile: Shape) -> Cost:
        height, length, depth = tile
        floats = self._TILE_COPIES * math.prod(tile) + _bordered_size(tile) + self._floats_for_rays(tile)
        samples = self._system.data_shape[0] * height * length * (depth + _SETUP_ROWS)
        return Cost(
            memory=FLOAT * floats, read=FLOAT * math.prod(self._system.data_shape), seconds=samples / _SAMPLE_RATE
        )


class SliceSpace(VoxelSpace):
    """Voxels in whole slices, for a method that takes one ray at a time."""

    _FLOATS_A_RAY = 12  # for its place and its turn

    def __init__(self, system: System, copies: int) -> None:
        super().__init__(system, copies)
        self.chunk = (*self.shape[:2], 8)

    def tiles(self) -> Iterator[Shape]:
        return halvings(self.shape, (*self.shape[:2], 32), self.chunk, (*self.shape[:2], 1))

    def _floats_for_rays(self, tile: Shape) -> int:
        views, columns, _ = self._system.data_shape
        return views * columns * (tile[2] + self._FLOATS_A_RAY)


class Result(Stage):
    """The wanted part of the last iterate. A voxel that hardly any ray met is not covered."""

    name = VOLUME
    activity = "writing"
    chunk = VOLUME_CHUNK
    _COPIES = 5
    _VOXEL_RATE = 1e8

    def __init__(self, system: System) -> None:
        self.shape = system.wanted.shape
        self._system = system

    def tiles(self) -> Iterator[Shape]:
        return halvings(self.shape, (64, 256, 256), VOLUME_CHUNK)

    def compute(self, box: Box, inputs: Inputs) -> NDArray:
        system = self._system
        z, y, x = placed_in(system.window, box)
        is_covered = inputs["weight"][y, x, z] > _LEAST_WEIGHT * inputs.numbers["usual weight"]
        voxels = np.where(is_covered, inputs["x"][y, x, z], np.float32(np.nan))
        if system.rows is not None:
            bottom, top = system.rows.heights
            zs = system.wanted.coordinates(box)[0]
            voxels[..., (zs < bottom - _ROUNDING) | (zs > top + _ROUNDING)] = np.nan
        return np.ascontiguousarray(voxels.transpose(2, 0, 1))

    def cost(self, tile: Shape) -> Cost:
        voxels = math.prod(tile)
        return Cost(memory=self._COPIES * FLOAT * voxels, read=2 * FLOAT * voxels, seconds=voxels / self._VOXEL_RATE)
