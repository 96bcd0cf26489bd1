"""The memory layout that the back-projection kernels work in, and the way in and out of it."""

import math

import numpy as np
from numpy.typing import DTypeLike, NDArray

from volrecon._kernels.isa import WIDEST
from volrecon._kernels.jit import kernel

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
        voxels = np.empty((self.slices, len(self.ys), len(self.xs)), np.float32)
        _unpack(self.sums, self.spans, voxels)
        return voxels


@kernel
def _unpack(sums: NDArray, spans: NDArray, voxels: NDArray) -> None:
    slices, height, length = voxels.shape
    for y in range(height):
        for x0 in range(0, length, 32):
            for z in range(slices):
                for x in range(x0, min(x0 + 32, length)):
                    voxels[z, y, x] = sums[y, x, z] if spans[y, x, 0] <= z < spans[y, x, 1] else np.nan


@kernel
def transpose_images(images: NDArray, transposed: NDArray) -> None:
    """transposed[view, column, row] = images[view, row, column], in strips that stay in the cache."""
    count, columns, rows = transposed.shape
    for view in range(count):
        for row0 in range(0, rows, 16):
            for column in range(columns):
                for row in range(row0, min(row0 + 16, rows)):
                    transposed[view, column, row] = images[view, row, column]
