"""A lazy stack of images [view, y, x], whatever holds it."""

import math
from abc import ABC, abstractmethod
from typing import Any

import numpy as np
from numpy.typing import NDArray

from volrecon._errors import InputError
from volrecon._fingerprints import digest
from volrecon._formats.location import Location
from volrecon._geometry.boxes import consecutive

Part = tuple[slice, slice]
WHOLE: Part = (slice(None), slice(None))
MOST_VIEWS, _MOST_PIXELS = 10**7, 2**30


def check_size(label: str, shape: tuple[int, ...]) -> None:
    """Refuse a size that only a damaged header declares, before anything of that size is made."""
    if shape[0] > MOST_VIEWS or math.prod(shape[1:]) > _MOST_PIXELS:
        raise InputError(
            f"{label} declares the shape {tuple(shape)}, past the limits of {MOST_VIEWS:,} views and {_MOST_PIXELS:,} "
            "pixels a view. Check that it is not damaged."
        )


class Images(ABC):
    """Holds addresses, not pixels, unless `location` is None; so it can be sent to a worker."""

    reads_rows_alone = False  # a few rows of a view cost no more than their share

    def __init__(self, location: Location | None, shape: tuple[int, ...], dtype: Any) -> None:
        self.location, self.dtype = location, np.dtype(dtype)
        self.is_sinogram = len(shape) == 2
        if len(shape) not in (2, 3) or min(shape) < 1:
            raise InputError(
                f"{self.label} has the shape {tuple(shape)}. Projections are [view, row, column], or [view, column] "
                "for a single row."
            )
        check_size(self.label, shape)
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

    def read(self, views: NDArray, part: Part = WHOLE, dtype: Any = np.float32) -> NDArray:
        """`part` of each of the numbered `views`."""
        ys, xs = (slice(*side.indices(size)[:2]) for side, size in zip(part, self.shape[1:], strict=True))
        images = np.empty((len(views), ys.stop - ys.start, xs.stop - xs.start), dtype)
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
    """A numpy array, or anything else that slices like one."""

    def __init__(self, array: Any, location: Location | None = None) -> None:
        if isinstance(array, list | tuple):
            array = np.asarray(array)
        if not (hasattr(array, "shape") and hasattr(array, "dtype")):
            raise InputError(
                f"expected a numpy, zarr or dask array, not {type(array).__name__}. Open files with open_scan."
            )
        super().__init__(location, array.shape, array.dtype)
        self.array = array

    def fingerprint(self) -> str:
        if self.location is not None:
            return super().fingerprint()
        return digest(self.read(np.array([view])) for view in range(self.shape[0]))

    def _read_run(self, views: slice, part: Part, images: NDArray) -> None:
        piece = self.array[views, part[1]] if self.is_sinogram else self.array[(views, *part)]
        if isinstance(piece, np.ma.MaskedArray):
            piece = np.ma.filled(piece.astype(np.float32), np.nan)
        images[:] = np.asarray(piece).reshape(images.shape)


class Selection(Images):
    """Some of the frames of a stack."""

    def __init__(self, stack: Images, frames: NDArray) -> None:
        super().__init__(stack.location, (len(frames), *stack.shape[1:]), stack.dtype)
        self._stack, self._frames = stack, frames

    @property
    def working_memory(self) -> int:
        return self._stack.working_memory

    def name_of(self, view: int) -> str:
        return self._stack.name_of(int(self._frames[view]))

    def fingerprint(self) -> str:
        return digest([self._stack.fingerprint(), self._frames])

    def _read_run(self, views: slice, part: Part, images: NDArray) -> None:
        for place, run in consecutive(self._frames[views]):
            self._stack._read_run(run, part, images[place])


class Sinograms(Selection):
    """A stack that is stored [row, view, column]."""

    def __init__(self, stack: Images) -> None:
        Images.__init__(self, stack.location, (stack.shape[1], stack.shape[0], stack.shape[2]), stack.dtype)
        self._stack, self._frames = stack, np.zeros(0)

    def name_of(self, view: int) -> str:
        return Images.name_of(self, view)

    def _read_run(self, views: slice, part: Part, images: NDArray) -> None:
        rows = np.arange(part[0].start, part[0].stop)
        images[:] = self._stack.read(rows, (views, part[1]), images.dtype).swapaxes(0, 1)


class AbsentImages(Images):
    """What a header promises, where its images are not to be found. Only `info` can do without them."""

    def __init__(self, header: Location, shape: tuple[int, ...], problem: str) -> None:
        super().__init__(header, shape, np.uint16)
        self.problem = problem

    def _read_run(self, views: slice, part: Part, images: NDArray) -> None:
        raise InputError(self.problem)
