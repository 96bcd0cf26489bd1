"""Projections in a dask array, and computing them once for a job that reads them many times."""

import math
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import DTypeLike, NDArray

from volrecon._errors import InputError
from volrecon._fingerprints import digest
from volrecon._formats.images import WHOLE, ArrayImages, Images, Part, Selection
from volrecon._formats.location import Location
from volrecon._formats.readers.raw import RawImages, RawLayout
from volrecon._formats.temporary import temporary_folder
from volrecon._geometry.boxes import Box

if TYPE_CHECKING:
    import dask.array
    from distributed import Client

MOST_IN_MEMORY = 2**28  # bytes of a computed copy; a larger one goes to a file


class LazyImages(Images):
    """Each read is one computation of the blocks that it touches."""

    def __init__(self, array: "dask.array.Array") -> None:
        from dask.array.utils import meta_from_array

        if any(math.isnan(side) for side in array.shape):
            raise InputError("the dask array's shape is unknown. Call its compute_chunk_sizes() first.")
        if isinstance(meta_from_array(array), np.ma.MaskedArray):
            plain = np.empty((0,) * array.ndim, np.float32)
            array = array.astype(np.float32).map_blocks(np.ma.filled, np.nan, meta=plain)
        super().__init__(None, array.shape, array.dtype)
        self.array = array[:, None] if self.is_sinogram else array

    @property
    def owner(self) -> "Client | None":
        """The client of the cluster that holds its blocks, if it was persisted there."""
        if "distributed" not in sys.modules:
            return None
        from distributed import futures_of

        return next((future.client for future in futures_of(self.array)), None)

    @property
    def size(self) -> int:
        return math.prod(self.shape) * self.dtype.itemsize

    @property
    def middle_rows(self) -> slice:
        """Those of the blocks that hold the middle row."""
        ends = np.cumsum([0, *self.array.chunks[1]])
        block = int(np.searchsorted(ends, self.shape[1] // 2, "right"))
        return slice(int(ends[block - 1]), int(ends[block]))

    @property
    def is_cheap_to_sample(self) -> bool:
        """Whether reading a few views again and again is less work than computing them all."""
        return self.size > MOST_IN_MEMORY and self.array.numblocks[0] > 16

    def read(self, views: NDArray, part: Part = WHOLE, dtype: DTypeLike = np.float32) -> NDArray:
        piece = self.array[:, part[0], part[1]][views]
        with np.errstate(over="ignore", invalid="ignore"):
            return np.array(piece.compute(scheduler=self.owner or "threads"), dtype)

    def _read_run(self, views: slice, part: Part, images: NDArray) -> None:
        images[:] = self.read(np.arange(views.start, views.stop), part, images.dtype)

    def mean(self) -> NDArray:
        total = self.array.astype(np.float32).sum(axis=0, dtype=np.float64)
        return (total.compute(scheduler=self.owner or "threads") / self.shape[0]).astype(np.float32)

    def fingerprint(self) -> str:
        """Of the content: the array's name says nothing of the files or the state behind it."""
        return digest([self.read(np.arange(self.shape[0]))])

    def store(self, target: "NDArray | _RawFile", threads: int | None) -> None:
        """Compute each block once, and hand it to `target` in this process."""
        from dask.array.core import slices_from_chunks

        array = self.array.rechunk({2: -1})
        if (owner := self.owner) is None:
            array.store(target, lock=False, scheduler="threads", num_workers=threads)
            return
        held = owner.persist(array)
        for place, box in zip(np.ndindex(*held.numblocks), slices_from_chunks(held.chunks), strict=True):
            target[box] = held.blocks[place].compute(scheduler=owner)


class Copy(Selection):
    """A lazy array's values in a temporary place. It is known by its content, not by that place."""

    def __init__(self, stack: Images) -> None:
        super().__init__(stack, np.arange(stack.shape[0]))
        self.reads_rows_alone = stack.reads_rows_alone

    @property
    def label(self) -> str:
        return "the array"

    def name_of(self, view: int) -> str:
        return Images.name_of(self, view)

    @cached_property
    def _content(self) -> str:
        return digest(self.read(np.array([view])) for view in range(self.shape[0]))

    def fingerprint(self) -> str:
        return self._content


class _RawFile:
    """Takes blocks of whole rows. They are written, not mapped, so that a full disk is an error and not a crash."""

    def __init__(self, location: Location, images: Images) -> None:
        self._location = location
        self._shape = images.shape
        self._dtype = images.dtype
        self._lock = threading.Lock()
        location.write_bytes(b"")

    def __setitem__(self, box: Box, block: NDArray) -> None:
        _, rows, columns = self._shape
        with self._lock, self._location.path.open("r+b") as file:
            for view, image in enumerate(block, box[0].start):
                file.seek((view * rows + box[1].start) * columns * self._dtype.itemsize)
                file.write(np.ascontiguousarray(image, self._dtype).data)


@contextmanager
def computed_here(
    images: LazyImages,
    folder: Location | None = None,
    threads: int | None = None,
    most_in_memory: float = MOST_IN_MEMORY,
) -> Iterator[Images]:
    """The same images in memory or, if they are large, in a file below the local `folder`."""
    if images.size <= most_in_memory:
        array = np.empty(images.shape, images.dtype)
        images.store(array, threads)
        yield ArrayImages(array)
        return
    with temporary_folder(folder) as temporary:
        file = temporary / "views.raw"
        images.store(_RawFile(file, images), threads)
        yield Copy(RawImages(file, RawLayout(images.shape, images.dtype, 0)))
