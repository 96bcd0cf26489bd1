"""The memory layout that the back-projection kernels work in, and the way in and out of it."""

import math

import numpy as np
from numpy.typing import DTypeLike, NDArray

from volrecon._kernels.isa import WIDEST
from volrecon._kernels.jit import inline, kernel
from volrecon._kernels.vector import Pointer, advance, pointer, transpose_tile

_CACHE_LINE = 64


def aligned_empty(shape: tuple[int, ...], dtype: DTypeLike = np.float32) -> NDArray:
    """An array that starts on a cache line: a vector that straddles two lines costs two loads."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    raw = np.empty(size + _CACHE_LINE, np.uint8)
    skip = -raw.ctypes.data % _CACHE_LINE
    return raw[skip : skip + size].view(dtype).reshape(shape)


def aligned_zeros(shape: tuple[int, ...], dtype: DTypeLike = np.float32) -> NDArray:
    zeros = aligned_empty(shape, dtype)
    zeros.fill(0)
    return zeros


def whole_vectors(count: int) -> int:
    return -(-count // WIDEST) * WIDEST


def with_rows(views: NDArray, rows: int) -> NDArray:
    """`views`, contiguous and with the last row repeated up to `rows`; a copy only where that is needed."""
    if views.size >= 2**31:
        raise OverflowError("a batch of views is addressed with 32 bits")
    if views.shape[-1] == rows:
        return np.require(views, np.float32, ["C", "W"])
    padded = aligned_empty((*views.shape[:-1], rows))
    padded[..., : views.shape[-1]] = views
    padded[..., views.shape[-1] :] = views[..., -1:]
    return padded


class Block:
    """Part of a volume while it is summed: a line of slices for each (y, x).

    `spans[y, x]` is the first covered slice of a line and the one after its last, counted within the block.
    `first_slice` counts from the middle of the whole grid, so that every block shares one z coordinate.
    """

    def __init__(self, ys: NDArray, xs: NDArray, first_slice: float, slices: int, spans: NDArray) -> None:
        self.ys, self.xs = ys.astype(np.float32), xs.astype(np.float32)
        self.first_slice, self.slices = np.float32(first_slice), slices
        self.spans = np.ascontiguousarray(np.clip(np.broadcast_to(spans, (len(ys), len(xs), 2)), 0, slices), np.int32)
        self.sums = aligned_zeros((len(ys), len(xs), whole_vectors(slices)))

    @property
    def is_empty(self) -> bool:
        return not (self.spans[..., 1] > self.spans[..., 0]).any()

    def voxels(self) -> NDArray:
        """The sums as [z, y, x], with NaN where the scan did not cover a voxel."""
        voxels = aligned_empty((self.slices, len(self.ys), len(self.xs)), np.float32)
        _unpack(self.sums, self.spans, voxels)
        return voxels


@inline
def _transpose(
    source: Pointer, source_stride: int, target: Pointer, target_stride: int, rows: int, columns: int
) -> None:
    if rows < 16 or columns < 16:
        for column in range(columns):
            for row in range(rows):
                target[column * target_stride + row] = source[row * source_stride + column]
        return
    for first_column in range(0, columns, 16):
        for first_row in range(0, rows, 16):
            row, column = min(first_row, rows - 16), min(first_column, columns - 16)  # the last tiles overlap
            tile = advance(source, row * source_stride + column)
            transpose_tile(tile, source_stride, advance(target, column * target_stride + row), target_stride)


@kernel
def _unpack(sums: NDArray, spans: NDArray, voxels: NDArray) -> None:
    slices, height, length = voxels.shape
    for y in range(height):
        for x in range(length):
            for z in range(spans[y, x, 0]):
                sums[y, x, z] = np.nan
            for z in range(spans[y, x, 1], slices):
                sums[y, x, z] = np.nan
        lines, target = advance(pointer(sums), y * length * sums.shape[2]), advance(pointer(voxels), y * length)
        _transpose(lines, sums.shape[2], target, height * length, length, slices)


@kernel
def transpose_images(images: NDArray, transposed: NDArray) -> None:
    """transposed[view, column, row] = images[view, row, column]."""
    count, columns, rows = transposed.shape
    for start in range(0, count * rows * columns, rows * columns):
        _transpose(advance(pointer(images), start), columns, advance(pointer(transposed), start), rows, rows, columns)


@kernel
def clear_nans(voxels: NDArray, counts: NDArray) -> None:
    """Set each NaN of `voxels` [z, y, x] to zero, and count it in `counts` [y, x]."""
    for z in range(voxels.shape[0]):
        for y in range(voxels.shape[1]):
            for x in range(voxels.shape[2]):
                value = voxels[z, y, x]
                counts[y, x] += value != value
                voxels[z, y, x] = value if value == value else np.float32(0)
