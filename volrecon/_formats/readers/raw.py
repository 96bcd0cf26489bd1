"""Images that lie uncompressed in one file, as in .npy."""

import math
from tokenize import TokenError
from typing import Any

import numpy as np
from numpy.typing import NDArray

from volrecon._errors import InputError
from volrecon._formats.contents import Contents
from volrecon._formats.images import Images, Part
from volrecon._formats.location import Location
from volrecon._formats.readers.reader import Reader

NPY_MARK = b"\x93NUMPY"


class RawImages(Images):
    def __init__(self, location: Location, shape: tuple[int, ...], dtype: Any, offset: int, fortran: bool = False):
        super().__init__(location, shape, dtype)
        self._file, self._offset, self._fortran = location, offset, fortran
        self.reads_rows_alone = not (fortran or location.is_remote)
        needed = offset + math.prod(shape) * self.dtype.itemsize
        if location.size() < needed:
            raise InputError(
                f"{location} is cut off: it has {location.size():,} bytes, and {tuple(shape)} values of type "
                f"{self.dtype} need {needed:,}. Copy or save it again."
            )
        if fortran and location.is_remote:
            raise InputError(
                f"{location} is in Fortran order, which cannot be read in parts from a URL. Save it in C order."
            )

    def _read_run(self, views: slice, part: Part, images: NDArray) -> None:
        if self._fortran:
            # A map for each column, so that the pages that were touched do not pile up.
            plane = self.shape[0] * self.shape[1] * self.dtype.itemsize
            for x in range(part[1].start, part[1].stop):
                column = np.memmap(self._file.path, self.dtype, "r", self._offset + x * plane, self.shape[:2], "F")
                images[:, :, x - part[1].start] = column[views, part[0]]
            return
        _, height, length = self.shape
        is_direct = self.dtype == images.dtype and images.shape[2] == length
        together = len(images) if images.shape[1] == height and (is_direct or height * length < 2**16) else 1
        with self._file.open() as file:
            for start in range(0, len(images), together):
                target = images[start : start + together]
                buffer = target if is_direct else np.empty((*target.shape[:2], length), self.dtype)
                file.seek(
                    self._offset + ((views.start + start) * height + part[0].start) * length * self.dtype.itemsize
                )
                if file.readinto(buffer.reshape(-1).view(np.uint8)) != buffer.nbytes:  # type: ignore[attr-defined]
                    raise InputError(f"{self.name_of(views.start + start)} is cut off. Copy or save the file again.")
                if not is_direct:
                    target[:] = buffer[:, :, part[1]]


def _npy_header(location: Location) -> tuple[tuple[int, ...], np.dtype, int, bool]:
    with location.open() as file:
        try:
            major, _ = np.lib.format.read_magic(file)
            read_header = np.lib.format.read_array_header_1_0 if major == 1 else np.lib.format.read_array_header_2_0
            shape, fortran, dtype = read_header(file)
        except (ValueError, TokenError) as problem:
            raise InputError(
                f"{location} is not a sound .npy file: {problem}. Save it again with numpy.save."
            ) from None
        return shape, dtype, file.tell(), fortran


def open_npy(location: Location) -> RawImages:
    return RawImages(location, *_npy_header(location))


def read_small_npy(location: Location) -> NDArray:
    """A table of numbers, whole and at its own precision."""
    shape, dtype, offset, fortran = _npy_header(location)
    if dtype.kind not in "uif" or location.size() != offset + math.prod(shape) * dtype.itemsize:
        raise InputError(f"{location} is cut off, or does not hold plain numbers. Save it again with numpy.save.")
    return np.frombuffer(location.read_bytes(), dtype, offset=offset).reshape(shape, order="F" if fortran else "C")


def open_raw(location: Location, layout: str) -> RawImages:
    """`layout` is TYPE,VIEWS,ROWS,COLUMNS and perhaps the bytes of a header, as in >u2,720,512,512,128."""
    try:
        kind, *numbers = str(layout).replace(" ", "").split(",")
        dtype, (views, rows, columns, offset) = (
            np.dtype(kind),
            map(int, numbers if len(numbers) == 4 else [*numbers, "0"]),
        )
    except (TypeError, ValueError, SyntaxError):
        offset = -1
    if offset < 0:
        raise InputError(
            f"the raw layout is TYPE,VIEWS,ROWS,COLUMNS[,HEADER BYTES], as in uint16,720,512,512; not {layout!r}."
        )
    images = RawImages(location, (views, rows, columns), dtype, offset)
    if spare := location.size() - offset - math.prod(images.shape) * dtype.itemsize:
        raise InputError(
            f"{location} has {spare:,} bytes more than the layout {layout} needs. Check it, and any header."
        )
    return images


NPY_READER = Reader(
    recognises=lambda start: start.startswith(NPY_MARK),
    open=lambda location, _: Contents(open_npy(location), "a .npy file"),
    container_endings=(".npy",),
)
