"""Zeiss Xradia .txrm files. The signs follow CIL's reader."""

import copy
import itertools
import struct
from bisect import bisect_left
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from datetime import datetime
from functools import lru_cache
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from volrecon._errors import InputError
from volrecon._fingerprints import digest
from volrecon._formats.contents import Contents, optional
from volrecon._formats.images import Images, Part, check_size, versions
from volrecon._formats.location import Location
from volrecon._formats.readers.reader import Hints, Reader, damaged

if TYPE_CHECKING:
    import olefile

_MARK = b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1"
_TYPES = {5: "<u2", 10: "<f4"}
_MANY_FLATS = "MultiReferenceData"
_ONE_FLAT = "ReferenceData"
_DATE = "S40"  # a record of ImageInfo/Date
_SAME = 0.01  # for exposures and distances


@lru_cache(maxsize=1)
def _directory(location: Location, version: str) -> "olefile.OleFileIO":
    """Kept, since reading the table of sectors of a large file takes much longer than reading a view."""
    library = optional("olefile", "zeiss", f"reading {location}")
    with location.open() as file:
        try:
            _check_tables(file.read(76), location.size())
            file.seek(0)
            return library.OleFileIO(file)
        except Exception as problem:  # a damaged container fails in many ways
            raise damaged(location, problem) from None


def _check_tables(header: bytes, size: int) -> None:
    """olefile goes on for as long as the header's counts say."""
    sector_bits, small_sector_bits = struct.unpack_from("<2H", header, 30)
    counts = struct.unpack_from("<I16xI4xI", header, 44)  # of the sectors in its three tables
    if sector_bits not in (9, 12) or small_sector_bits != 6 or max(counts) > size >> sector_bits:
        raise ValueError("its tables are larger than the file")


@dataclass(frozen=True)
class _Container:
    location: Location
    streams: "olefile.OleFileIO"

    def __contains__(self, stream: str) -> bool:
        return bool(self.streams.exists(stream))

    def read(self, stream: str) -> bytes:
        """Empty for a stream that is absent."""
        if stream not in self:
            return b""
        try:
            if self.streams.get_size(stream) > self.streams.nb_sect * self.streams.sectorsize:
                raise ValueError(f"{stream} is larger than the file")
            return bytes(self.streams.openstream(stream).read())
        except Exception as problem:
            raise damaged(self.location, problem) from None

    def numbers(self, stream: str, dtype: str = "<f4", count: int = 1) -> NDArray:
        content = self.read(stream)
        if len(content) < 4 * count:
            raise InputError(f"{self.location} lacks {stream}, so it is no whole Zeiss scan. Give the .txrm file.")
        numbers = np.frombuffer(content, dtype, count)
        if not np.isfinite(numbers).all():
            raise damaged(self.location, f"{stream} is not finite")
        return numbers.astype(float)

    def whole(self, stream: str) -> int:
        return int(self.numbers(stream, "<u4")[0])

    def positives(self, stream: str, most: int) -> NDArray:
        """The sizes of the first values of a stream that need not be there, without zeros."""
        count = min(most, len(self.read(stream)) // 4)
        sizes = np.abs(self.numbers(stream, count=count))
        return sizes[sizes > 0]


@contextmanager
def _opened(location: Location) -> Iterator[_Container]:
    streams = copy.copy(_directory(location, digest(versions(location))))
    with location.open() as streams.fp:  # each thread reads through a file of its own
        yield _Container(location, streams)


class StreamImages(Images):
    def __init__(self, container: _Container, streams: list[str], shape: tuple[int, ...], type_stream: str) -> None:
        code = container.whole(type_stream)
        if code not in _TYPES:
            raise InputError(f"{container.location} holds pixels of the unknown type {code}. Export them as TIFF.")
        super().__init__(container.location, (len(streams), *shape), _TYPES[code])
        self._file = container.location
        self._streams = streams

    def _origin(self) -> Iterable[object]:
        return self._streams[0], *versions(self._file)

    def _read_run(self, views: slice, part: Part, images: NDArray) -> None:
        with _opened(self._file) as container:
            for image, stream in zip(images, self._streams[views], strict=True):
                content = container.read(stream)
                if len(content) != self.shape[1] * self.shape[2] * self.dtype.itemsize:
                    raise InputError(f"{stream} of {self._file} is missing or cut off. Copy the file again.")
                image[:] = np.frombuffer(content, self.dtype).reshape(self.shape[1:])[part]


def open_zeiss(location: Location, _: Hints) -> Contents:
    with _opened(location) as container:
        taken = "ImagesTaken" if "ImageInfo/ImagesTaken" in container else "NoOfImages"
        views = container.whole(f"ImageInfo/{taken}")
        shape = container.whole("ImageInfo/ImageHeight"), container.whole("ImageInfo/ImageWidth")
        check_size(str(location), (views, *shape))
        if shape[0] * shape[1] > location.size():
            raise damaged(location, f"it is too short for an image of {shape} pixels")
        angles = container.numbers("ImageInfo/Angles", count=views)
        streams = [f"ImageData{view // 100 + 1}/Image{view + 1}" for view in range(views)]
        contents = Contents(StreamImages(container, streams, shape, "ImageInfo/DataType"), "Zeiss .txrm")
        # The stream has the angle of the stage, and the source goes round the object the other way.
        contents.give("angles", -angles, "minus ImageInfo/Angles")
        contents.unconfirmed.append("angles")
        contents.assume("axis_column", "auto")
        _read_flats(container, contents)
        pitch = _read_beam(container, contents)
        _read_shifts(container, pitch, contents)
    return contents


def _read_flats(container: _Container, contents: Contents) -> None:
    views, *shape = contents.images.shape
    if f"{_MANY_FLATS}/Image1" in container:
        group = _MANY_FLATS
        streams = _flat_streams(container)
        contents.flat_times = _flat_times(container, len(streams), views)
    elif f"{_ONE_FLAT}/Image" in container:
        group = _ONE_FLAT
        streams = [f"{_ONE_FLAT}/Image"]
    else:
        contents.assume("air_level", "auto")
        return
    contents.fields["flats"] = StreamImages(container, streams, tuple(shape), f"{group}/DataType")
    of_views = container.positives("ImageInfo/ExpTimes", views)
    of_flats = container.positives(f"{group}/ImageInfo/ExpTimes", len(streams))
    exposures = np.concatenate([of_views, of_flats if len(of_flats) else container.positives(f"{group}/ExpTime", 1)])
    if len(exposures) and exposures.max() / exposures.min() > 1 + _SAME:
        contents.warnings.append(
            f"ExpTimes runs from {exposures.min():g} to {exposures.max():g} s over the views and references, and is "
            'not used, so the values may be off. Give air_level = "auto" if there is air beside the object.'
        )


def _flat_streams(container: _Container) -> list[str]:
    streams = (f"{_MANY_FLATS}/Image{number}" for number in itertools.count(1))
    present = list(itertools.takewhile(lambda stream: stream in container, streams))
    total = f"{_MANY_FLATS}/TotalRefImages"
    if total in container and container.whole(total) > len(present):
        raise damaged(container.location, f"it lacks the flat field {_MANY_FLATS}/Image{len(present) + 1}")
    return present


def _flat_times(container: _Container, flats: int, views: int) -> NDArray | None:
    """The number of views before each flat, from their dates."""

    def dates(stream: str, count: int) -> list[datetime]:
        texts = (record.partition(b"\0")[0].decode() for record in np.frombuffer(container.read(stream), _DATE, count))
        return [datetime.strptime(text if "." in text else f"{text}.0", "%m/%d/%Y %H:%M:%S.%f") for text in texts]

    with suppress(ValueError):  # without dates, the first half of the flats count as taken before the scan
        of_views = sorted(dates("ImageInfo/Date", views))
        return np.array([bisect_left(of_views, date) for date in dates(f"{_MANY_FLATS}/ImageInfo/Date", flats)])
    return None


def _read_beam(container: _Container, contents: Contents) -> float:
    """Give the beam and its distances, and return the pitch at the detector."""
    to_axis = abs(container.numbers("ImageInfo/StoRADistance")[0])
    beyond = abs(container.numbers("ImageInfo/DtoRADistance")[0])
    at_sample = container.numbers("ImageInfo/PixelSize")[0] / 1000
    if to_axis == 0 or to_axis == beyond == 1:
        contents.assume("beam", "parallel", "the file's distances are placeholders, so the beam is taken as parallel.")
        contents.give("pixel_size", at_sample, "ImageInfo/PixelSize")
        return float(at_sample)
    pitch = at_sample * ((to_axis + beyond) / to_axis)
    contents.give("beam", "cone", "the format")
    contents.give("source_to_axis", to_axis, "ImageInfo/StoRADistance")
    contents.give("source_to_detector", to_axis + beyond, "that plus ImageInfo/DtoRADistance")
    contents.give("pixel_size", pitch, "ImageInfo/PixelSize times the magnification")
    for stream in ("ImageInfo/StoRADistance", "ImageInfo/DtoRADistance"):
        distances = container.positives(stream, contents.images.shape[0])
        if len(distances) and np.ptp(distances) > _SAME * to_axis:
            contents.warnings.append(f"{stream} changes from view to view, and only the first is used. Give vectors.")
    return float(pitch)


def _read_shifts(container: _Container, pitch: float, contents: Contents) -> None:
    if "Alignment/X-Shifts" not in container:
        return
    views = contents.images.shape[0]
    shifts = np.stack([container.numbers(f"Alignment/{axis}-Shifts", count=views) for axis in "YX"], axis=1)
    if not shifts.any():
        return
    if contents.keys["beam"] == "cone":
        contents.give("detector_shifts", shifts * pitch, "Alignment/Y-Shifts and X-Shifts")
        contents.unconfirmed.append("detector_shifts")
    else:
        contents.warnings.append(f"the Alignment shifts, of up to {abs(shifts).max():.1f} pixels, are not applied.")


READER = Reader(recognises=lambda start: start.startswith(_MARK), open=open_zeiss, container_endings=(".txrm",))
