"""Zeiss Xradia .txrm files. The signs follow CIL's reader."""

import copy
from collections.abc import Iterator
from contextlib import contextmanager
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from volrecon._errors import InputError
from volrecon._formats.contents import Contents, optional
from volrecon._formats.images import Images, Part, check_size
from volrecon._formats.location import Location
from volrecon._formats.readers.reader import Reader

OLE_MARK = b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1"
_TYPES = {5: "<u2", 10: "<f4"}


@lru_cache(maxsize=1)
def _directory(location: Location, stamps: tuple) -> Any:
    """Kept, since reading the table of sectors of a large file takes much longer than reading a view."""
    olefile = optional("olefile", "zeiss", f"reading {location}")
    with location.open() as file:
        try:
            return olefile.OleFileIO(file)
        except Exception as problem:  # a damaged container fails in many ways
            raise InputError(f"{location} is cut off or damaged ({problem}). Copy it again.") from None


@contextmanager
def _opened(location: Location) -> Iterator[Any]:
    container = copy.copy(_directory(location, tuple(location.stamps())))
    with location.open() as container.fp:  # each thread reads through a file of its own
        yield container


class StreamImages(Images):
    def __init__(self, location: Location, streams: list[str], shape: tuple[int, int], dtype: str) -> None:
        super().__init__(location, (len(streams), *shape), dtype)
        self._file, self._streams = location, streams

    def _read_run(self, views: slice, part: Part, images: NDArray) -> None:
        with _opened(self._file) as container:
            for image, stream in zip(images, self._streams[views], strict=True):
                content = container.openstream(stream).read() if container.exists(stream) else b""
                if len(content) != self.shape[1] * self.shape[2] * self.dtype.itemsize:
                    raise InputError(f"{stream} of {self._file} is missing or cut off. Copy the file again.")
                image[:] = np.frombuffer(content, self.dtype).reshape(self.shape[1:])[part]


def open_zeiss(location: Location) -> Contents:
    with _opened(location) as container:

        def numbers(stream: str, dtype: str = "<f4", least: int = 1) -> NDArray:
            content = container.openstream(stream).read() if container.exists(stream) else b""
            if len(content) < 4 * least:
                raise InputError(f"{location} lacks {stream}, so it is no whole Zeiss scan. Give the .txrm file.")
            return np.frombuffer(content, dtype, len(content) // 4).astype(float)

        def stack(streams: list[str], type_stream: str) -> Images:
            if (code := int(numbers(type_stream, "<u4")[0])) not in _TYPES:
                raise InputError(f"{location} holds pixels of the unknown type {code}. Export them as TIFF.")
            return StreamImages(location, streams, (rows, columns), _TYPES[code])

        taken = "ImagesTaken" if container.exists("ImageInfo/ImagesTaken") else "NoOfImages"
        views, rows, columns = (
            int(numbers(f"ImageInfo/{name}", "<u4")[0]) for name in (taken, "ImageHeight", "ImageWidth")
        )
        check_size(str(location), (views, rows, columns))
        streams = [f"ImageData{view // 100 + 1}/Image{view + 1}" for view in range(views)]
        contents = Contents(stack(streams, "ImageInfo/DataType"), "Zeiss .txrm")
        if container.exists("ReferenceData/Image"):
            contents.fields["flats"] = stack(["ReferenceData/Image"], "ReferenceData/DataType")
        else:
            contents.assume("air_level", "auto")
        contents.give("angles", numbers("ImageInfo/Angles", least=views)[:views], "ImageInfo/Angles")
        to_axis, beyond = (abs(numbers(f"ImageInfo/{end}toRADistance")[0]) for end in "SD")
        is_cone = to_axis > 0 and (to_axis, beyond) != (1, 1)
        pitch = numbers("ImageInfo/PixelSize")[0] / 1000 * ((to_axis + beyond) / to_axis if is_cone else 1)
        contents.give("pixel_size", pitch, "ImageInfo/PixelSize" + " times the magnification" * bool(is_cone))
        if is_cone:
            contents.give("beam", "cone", "the format")
            contents.give("source_to_axis", to_axis, "ImageInfo/StoRADistance")
            contents.give("source_to_detector", to_axis + beyond, "that plus ImageInfo/DtoRADistance")
        else:
            contents.assume(
                "beam", "parallel", "the file's distances are placeholders, so the beam is taken as parallel."
            )
        contents.assume("axis_column", "auto")
        if container.exists("Alignment/X-Shifts"):
            shifts = np.stack([numbers(f"Alignment/{axis}-Shifts", least=views)[:views] for axis in "YX"], axis=1)
            if shifts.any() and is_cone:
                contents.give("detector_shifts", shifts * pitch, "Alignment/Y-Shifts and X-Shifts")
            elif shifts.any():
                contents.assumed["beam"] += (
                    f" Its alignment shifts, of up to {abs(shifts).max():.1f} pixels, are not applied."
                )
    return contents


READER = Reader(
    recognises=lambda start: start.startswith(OLE_MARK),
    open=lambda location, _: open_zeiss(location),
    container_endings=(".txrm",),
)
