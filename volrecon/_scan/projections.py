"""A scan's pixels and line integrals as lazy arrays."""

import math
import uuid
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import DTypeLike, NDArray

from volrecon._formats.images import Images, Part
from volrecon._geometry.boxes import Box, NumpyIndex
from volrecon._scan.data import ScanData
from volrecon._scan.lazy import LazyImages
from volrecon._scan.views import Views, ViewSource

if TYPE_CHECKING:
    import dask.array

_BLOCK_PIXELS = 2**23


def read_index(index: NumpyIndex, shape: tuple[int, ...], read: Callable[[NDArray, slice], NDArray]) -> NDArray:
    """What numpy gives for `index`, from a function that reads some views and a run of rows."""
    parts = list(index) if isinstance(index, tuple) else [index]
    dots = [place for place, part in enumerate(parts) if part is Ellipsis]
    if dots:
        parts[dots[0] : dots[0] + 1] = [slice(None)] * (len(shape) + 1 - len(parts))
    is_plain = all(part is not None and (np.ndim(part) < 2 or np.asarray(part).dtype != bool) for part in parts)
    if not is_plain:
        return read(np.arange(shape[0]), slice(0, shape[1]))[index]
    of_views, of_rows, *rest = parts + [slice(None)] * (2 - len(parts))
    views = np.arange(shape[0])[of_views]
    rows = np.arange(shape[1])[of_rows]
    if not (views.size and rows.size):
        return np.broadcast_to(read(np.zeros(1, int), slice(0, 1))[0, 0, 0], shape)[tuple(parts)].copy()
    first_row = int(rows.min())
    images = read(views.reshape(-1), slice(first_row, int(rows.max()) + 1))
    in_views: NumpyIndex = (
        slice(None) if isinstance(of_views, slice) else np.arange(views.size).reshape(views.shape)[()]
    )
    in_rows: NumpyIndex = slice(None, None, of_rows.step) if isinstance(of_rows, slice) else rows - first_row
    return images[(in_views, in_rows, *rest)]


class Projections:
    """A scan's pixels [view, row, column], as stored but after `transpose` and the flips.

    Index it like a numpy array, or take it whole with `numpy.asarray`. It is read only as far as it is indexed. A
    `Scan` that is made from it keeps the flat and dark fields.
    """

    def __init__(self, scan: ScanData) -> None:
        self._scan = scan

    @property
    def shape(self) -> tuple[int, int, int]:
        return self._scan.shape

    @property
    def dtype(self) -> np.dtype:
        return self._scan.source.images.dtype.newbyteorder("=")

    @property
    def ndim(self) -> int:
        return len(self.shape)

    def __len__(self) -> int:
        return self.shape[0]

    def _read(self, views: NDArray, rows: slice) -> NDArray:
        source = self._scan.source
        stored = source.images.read(views, source.orientation.stored_part(rows, self.shape[1]), self.dtype)
        return source.orientation.apply(stored)

    def __getitem__(self, index: NumpyIndex) -> NDArray:
        return read_index(index, self.shape, self._read)

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> NDArray:
        if copy is False:
            raise ValueError("a scan's projections cannot be viewed without a copy")
        return np.asarray(self[:], dtype)

    def __repr__(self) -> str:
        return f"<volrecon projections: {self._scan.summary()}, {self.dtype}>"


class _LineIntegrals:
    """For dask, which passes a later slice on to it, so that only those rows are read."""

    dtype = np.dtype(np.float32)
    ndim = 3

    def __init__(self, source: ViewSource) -> None:
        self._source = source
        self.shape = source.shape

    def __getitem__(self, index: Box) -> NDArray:
        return read_index(index, self.shape, lambda views, rows: Views(self._source)[views, rows])


class _Block(Images):
    """The views of a stack that one block holds, under their own numbers."""

    def __init__(self, shape: tuple[int, ...], block: NDArray, first: int) -> None:
        super().__init__(None, shape, block.dtype)
        self._block = block
        self._first = first

    def _read_run(self, views: slice, part: Part, images: NDArray) -> None:
        images[:] = self._block[views.start - self._first : views.stop - self._first, part[0], part[1]]


def _convert_block(source: ViewSource, block: NDArray, views: NDArray) -> NDArray:
    numbers = views.ravel()
    images = _Block(source.images.shape, block, int(numbers[0]))
    return Views(replace(source, images=images))[numbers, slice(0, source.shape[1])]


def line_integrals(source: ViewSource) -> "dask.array.Array":
    import dask.array

    views, rows, columns = source.shape
    block_views = max(1, _BLOCK_PIXELS // math.prod(source.shape[1:]))
    # What the files hold may change, so no two calls may share a name in a cluster's memory.
    name = f"line-integrals-{uuid.uuid4().hex}"
    meta = np.empty((0, 0, 0), np.float32)
    if not isinstance(source.images, LazyImages):
        return dask.array.from_array(_LineIntegrals(source), (block_views, rows, columns), name, meta=meta)
    stored = source.images.array
    stored = stored.rechunk((min(block_views, max(stored.chunks[0])), -1, -1))
    numbers = dask.array.arange(views, chunks=(stored.chunks[0],))[:, None, None]
    without_pixels = replace(source, images=_Block(source.images.shape, meta, 0))
    chunks = (stored.chunks[0], (rows,), (columns,))
    convert = partial(_convert_block, without_pixels)
    return dask.array.map_blocks(convert, stored, numbers, chunks=chunks, name=name, meta=meta)
