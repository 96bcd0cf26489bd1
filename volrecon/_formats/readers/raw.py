"""Images that lie uncompressed in one file, as in .npy."""

import math
import warnings
from collections.abc import Iterable
from dataclasses import dataclass
from tokenize import TokenError

import numpy as np
from numpy.typing import NDArray

from volrecon._errors import InputError
from volrecon._formats.contents import Contents
from volrecon._formats.images import Images, Part, versions
from volrecon._formats.location import Location
from volrecon._formats.readers.reader import Reader

_NPY_MARK = b"\x93NUMPY"
_SMALL_IMAGE = 2**16  # pixels, up to which many images are converted together


@dataclass(frozen=True)
class RawLayout:
    shape: tuple[int, ...]
    dtype: np.dtype
    offset: int
    is_fortran: bool = False

    @property
    def end(self) -> int:
        return self.offset + math.prod(self.shape) * self.dtype.itemsize


class RawImages(Images):
    """`header` is the file that describes the layout, if that is another."""

    def __init__(self, location: Location, layout: RawLayout, header: Location | None = None) -> None:
        super().__init__(location, layout.shape, layout.dtype)
        self._file = location
        self._header = header
        self._layout = layout
        self.reads_rows_alone = not (layout.is_fortran or location.is_remote)
        if location.size() < layout.end:
            raise InputError(
                f"{location} is cut off: it has {location.size():,} bytes, and {layout.shape} values of type "
                f"{self.dtype} need {layout.end:,}. Copy or save it again."
            )
        if layout.is_fortran and location.is_remote:
            raise InputError(
                f"{location} is in Fortran order, which cannot be read in parts from a URL. Save it in C order."
            )

    def _origin(self) -> Iterable[object]:
        return self._layout, *versions(self._file), *(versions(self._header) if self._header else ())

    def _read_run(self, views: slice, part: Part, images: NDArray) -> None:
        if self._layout.is_fortran:
            self._read_columns(views, part, images)
            return
        _, height, length = self.shape
        is_direct = self.dtype == images.dtype and images.shape[2] == length
        together = len(images) if images.shape[1] == height and (is_direct or height * length < _SMALL_IMAGE) else 1
        with self._file.open() as file:
            for start in range(0, len(images), together):
                target = images[start : start + together]
                buffer = target if is_direct else np.empty((*target.shape[:2], length), self.dtype)
                first_row = (views.start + start) * height + part[0].start
                file.seek(self._layout.offset + first_row * length * self.dtype.itemsize)
                if file.readinto(buffer.reshape(-1).view(np.uint8)) != buffer.nbytes:  # type: ignore[attr-defined]
                    raise InputError(f"{self.name_of(views.start + start)} is cut off. Copy or save the file again.")
                if not is_direct:
                    target[:] = buffer[:, :, part[1]]

    def _read_columns(self, views: slice, part: Part, images: NDArray) -> None:
        """A map for each column, so that the pages that were touched do not pile up."""
        plane = self.shape[0] * self.shape[1] * self.dtype.itemsize
        for x in range(part[1].start, part[1].stop):
            column = np.memmap(self._file.path, self.dtype, "r", self._layout.offset + x * plane, self.shape[:2], "F")
            images[:, :, x - part[1].start] = column[views, part[0]]


def _npy_layout(location: Location) -> RawLayout:
    with location.open() as file, warnings.catch_warnings(action="ignore"):
        try:
            major, _ = np.lib.format.read_magic(file)
            read_header = np.lib.format.read_array_header_1_0 if major == 1 else np.lib.format.read_array_header_2_0
            shape, is_fortran, dtype = read_header(file)
        except (ValueError, TokenError, SyntaxError, TypeError, MemoryError) as problem:
            raise InputError(
                f"{location} is not a sound .npy file: {problem}. Save it again with numpy.save."
            ) from None
        return RawLayout(shape, dtype, file.tell(), is_fortran)


def read_small_npy(location: Location) -> NDArray:
    """A table of numbers, whole and at its own precision."""
    layout = _npy_layout(location)
    if layout.dtype.kind not in "uif" or location.size() != layout.end or min(layout.shape, default=0) < 0:
        raise InputError(f"{location} is cut off, or does not hold plain numbers. Save it again with numpy.save.")
    numbers = np.frombuffer(location.read_bytes(), layout.dtype, offset=layout.offset)
    return numbers.reshape(layout.shape, order="F" if layout.is_fortran else "C")


def parse_layout(text: str) -> RawLayout:
    """TYPE,VIEWS,ROWS,COLUMNS and perhaps the bytes of a header, as in >u2,720,512,512,128."""
    kind, *numbers = str(text).replace(" ", "").split(",")
    try:
        views, rows, columns, offset = map(int, numbers if len(numbers) == 4 else [*numbers, "0"])
        if offset >= 0:
            return RawLayout((views, rows, columns), np.dtype(kind), offset)
    except (TypeError, ValueError, SyntaxError):
        pass
    raise InputError(
        f"the raw layout is TYPE,VIEWS,ROWS,COLUMNS[,HEADER BYTES], as in uint16,720,512,512; not {text!r}."
    )


def open_raw(location: Location, layout: RawLayout) -> RawImages:
    images = RawImages(location, layout)
    if spare := location.size() - layout.end:
        raise InputError(
            f"{location} has {spare:,} bytes more than {layout.shape} values of type {layout.dtype} need. Check the "
            "layout, and any header."
        )
    return images


NPY_READER = Reader(
    recognises=lambda start: start.startswith(_NPY_MARK),
    open=lambda location, _: Contents(RawImages(location, _npy_layout(location)), "a .npy file"),
    container_endings=(".npy",),
)
