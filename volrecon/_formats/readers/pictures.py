"""Files of one image: TIFF, PNG, EDF, FITS, BMP and JPEG."""

import io
import logging
import math
import struct
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import IO, TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from volrecon._errors import InputError
from volrecon._formats.contents import optional
from volrecon._formats.images import check_size
from volrecon._formats.location import Location
from volrecon._formats.readers.reader import damaged

if TYPE_CHECKING:
    import tifffile

TIFF_MARKS = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
_PNG_MARK = b"\x89PNG\r\n\x1a\n"
_JPEG_MARK = b"\xff\xd8\xff"
_ENDS = {_PNG_MARK: b"IEND", _JPEG_MARK: b"\xff\xd9"}  # near the end of a whole file
_TEXT = 2  # the type of a TIFF tag
_FIRST_VENDOR_TAG = 33000
_MOST_LAYOUTS = 64
_LONGEST_HEADER = 2**16


@dataclass(frozen=True)
class PlainLayout:
    """Where an uncompressed TIFF keeps its pixels. Parsing the tags of each file would take longer than reading it."""

    offset: int
    shape: tuple[int, ...]
    dtype: np.dtype
    marks: list[tuple[int, bytes]]  # all the file but its pixels and the values of texts and vendors' tags

    @classmethod
    def of(cls, tiff: "tifffile.TiffFile", content: bytes, image: NDArray) -> "PlainLayout | None":
        page = tiff.pages[0]
        is_plain = page.is_final and image.ndim == 2 and (page.shape, page.dtype) == (image.shape, image.dtype)
        if not is_plain or not 0 < len(content) - image.nbytes <= _LONGEST_HEADER:
            return None
        remarks = (tag for tag in page.tags if tag.dtype == _TEXT or tag.code >= _FIRST_VENDOR_TAG)
        free = [(page.dataoffsets[0], image.nbytes), *((tag.valueoffset, tag.valuebytecount) for tag in remarks)]
        marks = []
        position = 0
        for start, length in sorted([*free, (len(content), 0)]):
            marks.append((position, content[position:start]))
            position = max(position, start + length)
        layout = cls(page.dataoffsets[0], image.shape, image.dtype.newbyteorder(tiff.byteorder), marks)
        return layout if layout.pixels(content).astype(image.dtype).tobytes() == image.tobytes() else None

    def fits(self, content: bytes) -> bool:
        return all(content.startswith(mark, position) for position, mark in self.marks)

    def pixels(self, content: bytes) -> NDArray:
        return np.ndarray(self.shape, self.dtype, content, self.offset)


Layouts = dict[int, PlainLayout | None]  # what earlier files have shown, by their size


def open_tiff(file: IO[bytes]) -> "tifffile.TiffFile":
    """The file by itself, without the others that its OME description may name."""
    import tifffile

    logging.getLogger("tifffile").setLevel(logging.CRITICAL)
    return tifffile.TiffFile(file, is_ome=False, is_mmstack=False)


def require_pixels(page: "tifffile.TiffPage", file_size: int) -> None:
    """tifffile reads a strip or tile that is absent as zeros."""
    pieces = list(zip(page.dataoffsets, page.databytecounts, strict=True))
    if len(pieces) < math.prod(page.chunked) or not all(start and length for start, length in pieces):
        raise ValueError("some of its pixels were never written")
    end = max(start + length for start, length in pieces)
    if end > file_size:
        raise ValueError(f"it has {file_size:,} of {end:,} bytes")


def _decode_tiff(content: bytes, layouts: Layouts) -> NDArray:
    tiff = open_tiff(io.BytesIO(content))
    check_size("it", (1, *tiff.series[0].shape))
    require_pixels(tiff.pages[0], len(content))
    image = tiff.asarray(maxworkers=1)
    if len(content) not in layouts and len(layouts) < _MOST_LAYOUTS:
        layouts[len(content)] = PlainLayout.of(tiff, content, image)
    return image


def _decode_png(content: bytes) -> NDArray:
    import imagecodecs

    check_size("it", (1, *struct.unpack_from(">II", content, 16)))
    return imagecodecs.png_decode(content)


def _decode_with_pillow(content: bytes) -> NDArray:
    from PIL import Image

    with Image.open(io.BytesIO(content), formats=["JPEG", "BMP"]) as image:
        return np.asarray(image if image.mode == "L" else image.convert("RGB"))


def _decode_fits(content: bytes) -> NDArray:
    fits = optional("astropy.io.fits", "fits", "reading FITS")
    with warnings.catch_warnings(action="ignore"), fits.open(io.BytesIO(content)) as units:
        unit = next((unit for unit in units if unit.is_image and unit.shape), None)
        if unit is None:
            return np.zeros(0)
        check_size("it", (1, *unit.shape))
        return np.array(unit.data)


def _decode_edf(content: bytes) -> NDArray:
    edf = optional("fabio.edfimage", "edf", "reading EDF")
    logging.getLogger("fabio").setLevel(logging.CRITICAL)
    image = edf.EdfImage().read(optional("fabio.fabioutils", "edf", "reading EDF").BytesIO(content))
    check_size("it", (1, *image.shape))
    # fabio fills up what is missing with zeros.
    stored_size = int(image.header.get("EDF_BinarySize") or image.header["Size"])
    is_plain = image.header.get("Compression", "none").lower().startswith("no")
    if image.incomplete_file or (is_plain and math.prod(image.shape) * image.dtype.itemsize > stored_size):
        raise ValueError("its end is missing")
    frames = [image.get_frame(number).data for number in range(image.nframes)]
    return np.stack(frames) if len(frames) > 1 else frames[0]


@dataclass(frozen=True)
class Codec:
    name: str
    recognises: Callable[[bytes], bool]
    decode: Callable[[bytes], NDArray]
    library: tuple[str, str] | None = None  # the module and volrecon's extra that brings it


_CODECS = (
    Codec("PNG", lambda start: start.startswith(_PNG_MARK), _decode_png),
    Codec("JPEG", lambda start: start.startswith(_JPEG_MARK), _decode_with_pillow),
    Codec("BMP", lambda start: start.startswith(b"BM") and start[16:18] == bytes(2), _decode_with_pillow),
    Codec("FITS", lambda start: start.startswith(b"SIMPLE  ="), _decode_fits, ("astropy", "fits")),
    Codec("EDF", lambda start: b"{" in start[:4] and b"Dim_1" in start[: 2**14], _decode_edf, ("fabio", "edf")),
)


def codec_of(start: bytes) -> Codec | None:
    """None for TIFF and for what is no image."""
    return next((codec for codec in _CODECS if codec.recognises(start)), None)


def read_picture(location: Location, layouts: Layouts) -> NDArray:
    """The grey values [y, x] of an image file."""
    try:
        content = location.read_bytes()
    except FileNotFoundError:
        raise InputError(f"{location} is missing. Restore it.") from None
    if (layout := layouts.get(len(content))) and layout.fits(content):
        return layout.pixels(content)
    codec = codec_of(content)
    if codec and codec.library:
        optional(*codec.library, f"reading {location}")
    try:
        image = codec.decode(content) if codec else _decode_tiff(content, layouts)
    except Exception as problem:  # each codec has errors of its own
        raise damaged(location, problem) from None
    if image.ndim == 3 and image.shape[2] <= 4:
        if image.shape[2] > 2 and not (image[..., :1] == image[..., 1:3]).all():
            raise InputError(f"{location} is a colour image. Give the detector's grey values.")
        image = image[..., 0]
    if image.size == 0:
        raise damaged(location, "it holds no image")
    if image.ndim > 2 and image.size != image.shape[-2] * image.shape[-1]:
        raise InputError(f"{location} holds {image.shape} values. Save a file for each view, or all as one TIFF stack.")
    return np.atleast_2d(image).reshape(-1, image.shape[-1])


def check_whole(location: Location) -> None:
    """Refuse a file that ends early, if possible without decoding it."""
    size = location.size()
    with location.open() as file:
        start = file.read(len(_PNG_MARK))
        if start.startswith(TIFF_MARKS):
            file.seek(0)
            try:
                require_pixels(open_tiff(file).pages[0], size)
            except Exception as problem:
                raise damaged(location, problem) from None
            return
        file.seek(max(0, size - 256))
        end = file.read()
    if any(start.startswith(mark) and end_mark in end for mark, end_mark in _ENDS.items()):
        return
    if start == _PNG_MARK:
        raise damaged(location, "its end is missing")
    read_picture(location, {})
