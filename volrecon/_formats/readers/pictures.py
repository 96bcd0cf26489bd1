"""Single TIFF and PNG images."""

import io
import struct

import numpy as np
from numpy.typing import NDArray

from volrecon._errors import InputError
from volrecon._formats.images import check_size
from volrecon._formats.location import Location

PNG_MARK = b"\x89PNG\r\n\x1a\n"
TIFF_MARKS = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
SUFFIXES = ("tif", "tiff", "png")


def read_picture(location: Location) -> NDArray:
    """The grey values [y, x] of an image file."""
    import imagecodecs
    import tifffile

    try:
        content = location.read_bytes()
    except FileNotFoundError:
        raise InputError(f"{location} is missing. Restore it.") from None
    try:
        if content.startswith(PNG_MARK):
            check_size(str(location), (1, *struct.unpack_from(">II", content, 16)))
            image = imagecodecs.png_decode(content)
        else:
            tiff = tifffile.TiffFile(io.BytesIO(content))
            check_size(str(location), (1, *tiff.series[0].shape))
            image = tiff.asarray(maxworkers=1)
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
