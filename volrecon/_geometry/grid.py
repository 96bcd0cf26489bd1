"""The voxels of a volume."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from volrecon._errors import InputError
from volrecon._geometry.boxes import Box, Shape, Values

_SMALLEST_VOXEL = 1e-12  # mm
_LONGEST_SIDE = 2**20  # kernels count slices in float32
_ROUNDING = 1e-6  # of a voxel: a field that holds a whole number of voxels gets just that many


def centred(count: int, step: float = 1.0) -> NDArray:
    return (np.arange(count) - (count - 1) / 2) * step


@dataclass(frozen=True)
class Grid:
    """Everything is in (z, y, x) order."""

    shape: Shape
    voxel_size: tuple[float, ...]
    center: tuple[float, ...]

    @property
    def origin(self) -> tuple[float, ...]:
        """The centre of the first voxel."""
        return tuple(float(axis[0]) for axis in self.coordinates())

    def coordinates(self, box: Box = (slice(None),) * 3) -> tuple[NDArray, ...]:
        axes = zip(self.shape, self.voxel_size, self.center, box, strict=True)
        return tuple(centred(count, size)[part] + middle for count, size, middle, part in axes)

    def slice_at(self, z: Values) -> Values:
        """The fractional index of height `z`."""
        return (z - self.center[0]) / self.voxel_size[0] + (self.shape[0] - 1) / 2

    def radii(self) -> tuple[float, float]:
        """The least and greatest distance from the axis within the grid."""
        _, ys, xs = self.coordinates()
        least = math.hypot(abs(ys).min(), abs(xs).min())
        greatest = math.hypot(abs(ys).max(), abs(xs).max())
        return least, greatest


@dataclass(frozen=True)
class Field:
    """The cylinder that a scan saw, and the scan's own resolution."""

    radius: float
    bottom: float
    top: float
    slice_spacing: float
    pixel_size: float
    box: tuple[tuple[float, float], ...] | None = (
        None  # the (z, y, x) limits of the default grid, if not the cylinder's
    )


@dataclass(frozen=True)
class GridRequest:
    """The user's grid options; the scan supplies the rest."""

    shape: Shape | None = None
    voxel_size: tuple[float, ...] | None = None  # one side for all, or three
    center: tuple[float, ...] | None = None
    look: Callable[[int], NDArray] | None = None  # gives a view, for a method that must know if the object fits

    @property
    def is_placed(self) -> bool:
        return self.shape is not None or self.center is not None

    def resolve(self, field: Field) -> Grid:
        size: tuple[float, ...] = (field.slice_spacing, field.pixel_size, field.pixel_size)
        if self.voxel_size is not None:
            size = self.voxel_size * (3 // len(self.voxel_size))
        if not all(_SMALLEST_VOXEL <= side <= 1 / _SMALLEST_VOXEL for side in size):
            raise InputError(
                f"voxels of {min(size):g} to {max(size):g} mm cannot be right. Give lengths in millimetres."
            )
        center: tuple[float, ...] = (0.0, 0.0, 0.0)
        if self.shape is None:
            across = (-field.radius, field.radius)
            box = field.box or ((field.bottom, field.top), across, across)
            counts = [(high - low) / side for (low, high), side in zip(box, size, strict=True)]
            slices = max(1, math.floor(counts[0] + _ROUNDING))
            shape: Shape = (slices, *(math.ceil(count - _ROUNDING) for count in counts[1:]))
            center = tuple((low + high) / 2 for low, high in box)
        else:
            shape = self.shape
        if self.center is not None:
            center = self.center
        if max(shape) > _LONGEST_SIDE:
            raise InputError(
                f"a grid of {shape} voxels is longer than {_LONGEST_SIDE} on one side. Check that the voxel size is "
                "in millimetres, or give a smaller shape."
            )
        grid = Grid(shape, size, center)
        zs = grid.coordinates()[0]
        nearest, _ = grid.radii()
        is_level_with_field = (zs >= field.bottom - size[0]) & (zs <= field.top + size[0])
        if nearest > field.radius or not is_level_with_field.any():
            raise InputError(
                f"the grid, z = {zs[0]:.6g} to {zs[-1]:.6g} mm about (y, x) = ({center[1]:g}, {center[2]:g}), lies "
                f"outside what the scan saw: z = {field.bottom:.6g} to {field.top:.6g} mm, within {field.radius:.6g} "
                "mm of the axis. Move it with --grid-center, or leave out the grid options."
            )
        return grid
