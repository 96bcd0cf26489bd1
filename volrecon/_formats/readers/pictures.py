"""Single TIFF and PNG images."""

import io
import struct
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from volrecon._errors import InputError
from volrecon._formats.images import check_size
from volrecon._formats.location import Location

PNG_MARK = b"\x89PNG\r\n\x1a\n"
TIFF_MARKS = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
SUFFIXES = ("tif", "tiff", "png")
_TEXT, _FIRST_VENDOR_TAG = 2, 33000
_MOST_LAYOUTS, _LONGEST_HEADER = 64, 2**16


@dataclass(frozen=True)
class PlainLayout:
    """Where an uncompressed TIFF keeps its pixels. Parsing the tags of each file would take longer than reading it."""

    offset: int
    shape: tuple[int, ...]
    dtype: np.dtype
    marks: list[tuple[int, bytes]]  # all the file but its pixels and the values of texts and vendors' tags

    @classmethod
    def of(cls, tiff: Any, content: bytes, image: NDArray) -> "PlainLayout | None":
        page = tiff.pages[0]
        is_plain = page.is_final and image.ndim == 2 and (page.shape, page.dtype) == (image.shape, image.dtype)
        if not is_plain or not 0 < len(content) - image.nbytes <= _LONGEST_HEADER:
            return None
        remarks = (tag for tag in page.tags if tag.dtype == _TEXT or tag.code >= _FIRST_VENDOR_TAG)
        free = [(page.dataoffsets[0], image.nbytes), *((tag.valueoffset, tag.valuebytecount) for tag in remarks)]
        marks, position = [], 0
        for start, length in sorted([*free, (len(content), 0)]):
            marks.append((position, content[position:start]))
            position = max(position, start + length)
        layout = cls(page.dataoffsets[0], image.shape, image.dtype.newbyteorder(tiff.byteorder), marks)
        return layout if layout.pixels(content).astype(image.dtype).tobytes() == image.tobytes() else None

    def fits(self, content: bytes) -> bool:
        return all(content.startswith(mark, position) for position, mark in self.marks)

    def pixels(self, content: bytes) -> NDArray:
        return np.ndarray(self.shape, self.dtype, content, self.offset)


def read_picture(location: Location, layouts: dict[int, PlainLayout | None]) -> NDArray:
    """The grey values [y, x] of an image file. `layouts` keeps what earlier files have shown, by their size."""
    import imagecodecs
    import tifffile

    try:
        content = location.read_bytes()
    except FileNotFoundError:
        raise InputError(f"{location} is missing. Restore it.") from None
    if (layout := layouts.get(len(content))) and layout.fits(content):
        return layout.pixels(content)
    try:
        if content.startswith(PNG_MARK):
            check_size(str(location), (1, *struct.unpack_from(">II", content, 16)))
            image = imagecodecs.png_decode(content)
        else:
            tiff = tifffile.TiffFile(io.BytesIO(content))
            check_size(str(location), (1, *tiff.series[0].shape))
            image = tiff.asarray(maxworkers=1)
            if len(content) not in layouts and len(layouts) < _MOST_LAYOUTS:
                layouts[len(content)] = PlainLayout.of(tiff, content, image)
    except Exception as problem:  # each codec has errors of its own
        raise damaged(location, problem) from None
    if image.ndim == 3 and image.shape[2] <= 4:
        if image.shape[2] > 2 and not (image[..., :1] == image[..., 1:3]).all():
            raise InputError(f"{location} is a colour image. Give the detector's grey values.")
        image = image[..., 0]
    if image.size == 0:
        raise damaged(location, "it holds no image")
    if image.ndim > 2 and image.size != image.shape[-2] * image.shape[-1]:
        raise InputError(f"{location} holds {image.shape} values. In a folder, each file must be one view.")
    return np.atleast_2d(image).reshape(-1, image.shape[-1])


def check_whole(location: Location) -> None:
    """Refuse a file that ends early, without decoding it."""
    import tifffile

    size = location.size()
    with location.open() as file:
        if file.read(len(PNG_MARK)) == PNG_MARK:
            file.seek(max(0, size - 256))
            if b"IEND" not in file.read():
                raise damaged(location, "its end is missing")
            return
        file.seek(0)
        try:
            page = tifffile.TiffFile(file).pages[0]
            end = max(start + length for start, length in zip(page.dataoffsets, page.databytecounts, strict=True))
        except Exception as problem:
            raise damaged(location, problem) from None
    if end > size:
        raise damaged(location, f"it has {size:,} of {end:,} bytes")


def damaged(location: Location | str, cause: object) -> InputError:
    return InputError(f"{location} is cut off or damaged ({cause}). Copy it again.")
