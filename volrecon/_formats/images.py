"""A lazy stack of images [view, y, x], whatever holds it."""

import hashlib
from abc import ABC, abstractmethod
from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from volrecon._errors import InputError
from volrecon._formats.location import Location
from volrecon._geometry.boxes import consecutive

Part = tuple[slice, slice]
WHOLE: Part = (slice(None), slice(None))


def digest(items: Iterable[Any]) -> str:
    """A short fingerprint of arrays and of things with a stable repr."""
    summary = hashlib.sha256()
    for item in items:
        summary.update(np.ascontiguousarray(item).data if isinstance(item, np.ndarray) else repr(item).encode())
    return summary.hexdigest()[:24]


class Images(ABC):
    """Holds addresses, not pixels, unless `location` is None; so it can be sent to a worker."""

    def __init__(self, location: Location | None, shape: tuple[int, ...], dtype: Any) -> None:
        self.location, self.dtype = location, np.dtype(dtype)
        self.is_sinogram = len(shape) == 2
        if len(shape) not in (2, 3) or 0 in shape:
            raise InputError(
                f"{self.label} has the shape {tuple(shape)}. Projections are [view, row, column], or [view, column] "
                "for a single row."
            )
        if self.dtype.kind not in "uif":
            raise InputError(f"{self.label} holds values of type {self.dtype}. Give integers or real numbers.")
        self.shape = (int(shape[0]), 1 if self.is_sinogram else int(shape[1]), int(shape[-1]))

    @property
    def label(self) -> str:
        return "the array" if self.location is None else str(self.location)

    @property
    def working_memory(self) -> int:
        """The bytes that a read needs beyond its result."""
        return 3 * self.shape[1] * self.shape[2] * self.dtype.itemsize

    def name_of(self, view: int) -> str:
        return f"view {view} of {self.label}"

    def fingerprint(self) -> str:
        """Changes when the pixels may have."""
        assert self.location is not None
        return digest(self.location.stamps())

    def read(self, views: NDArray, part: Part = WHOLE) -> NDArray:
        """`part` of each of the numbered `views`, as float32."""
        ys, xs = (slice(*side.indices(size)[:2]) for side, size in zip(part, self.shape[1:], strict=True))
        images = np.empty((len(views), ys.stop - ys.start, xs.stop - xs.start), np.float32)
        with np.errstate(over="ignore", invalid="ignore"):
            for place, run in consecutive(views):
                self._read_run(run, (ys, xs), images[place])
        return images

    @abstractmethod
    def _read_run(self, views: slice, part: Part, images: NDArray) -> None: ...

    def mean(self) -> NDArray:
        total = np.zeros(self.shape[1:])
        for view in range(self.shape[0]):
            total += self.read(np.array([view]))[0]
        return (total / self.shape[0]).astype(np.float32)


class ArrayImages(Images):
    """A numpy or dask array, or anything else that slices like them."""

    def __init__(self, array: Any, location: Location | None = None) -> None:
        if isinstance(array, list | tuple):
            array = np.asarray(array)
        if not (hasattr(array, "shape") and hasattr(array, "dtype")):
            raise InputError(
                f"expected a numpy, zarr or dask array, not {type(array).__name__}. Open files with open_scan."
            )
        super().__init__(location, array.shape, array.dtype)
        self.array = array

    @property
    def is_dask(self) -> bool:
        return hasattr(self.array, "__dask_graph__")

    def fingerprint(self) -> str:
        if self.location is not None:
            return super().fingerprint()
        if self.is_dask:
            return digest([self.array.name])
        return digest(self.read(np.array([view])) for view in range(self.shape[0]))

    def _read_run(self, views: slice, part: Part, images: NDArray) -> None:
        piece = self.array[views, part[1]] if self.is_sinogram else self.array[(views, *part)]
        # The task that reads is one of many already.
        piece = piece.compute(scheduler="synchronous") if self.is_dask else piece
        if isinstance(piece, np.ma.MaskedArray):
            piece = np.ma.filled(piece.astype(np.float32), np.nan)
        images[:] = np.reshape(piece, images.shape)
