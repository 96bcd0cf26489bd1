"""The zarr arrays that volrecon writes, and that its tasks read."""

import itertools
import math
import mmap
import os
import re
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import NamedTuple, TypeVar

import numpy as np
from numcodecs import Blosc
from numpy.typing import NDArray

from volrecon._errors import JobError
from volrecon._formats.checksums import TAIL, Content, Damaged, checked_body, placed, tail_of, total
from volrecon._formats.location import PARTIAL, Location
from volrecon._geometry.boxes import Box, Shape, shape_of
from volrecon._kernels.layout import aligned_empty

METADATA = "zarr.json"
CHUNKS_IN_FLIGHT = 10  # to or from an object store
_BLOSC = Blosc(cname="lz4", clevel=1, shuffle=Blosc.SHUFFLE)
# Release 0.1.0 left some files to zarr, whose own partial files drop the suffix.
_OWN_FILE = re.compile(rf"(zarr\.json|c(/[0-9]+)+)({PARTIAL})?|zarr{PARTIAL}")
Item = TypeVar("Item")
Result = TypeVar("Result")


class _Overlap(NamedTuple):
    """What a chunk and a box have in common."""

    key: str
    in_chunk: Box
    in_box: Box


@dataclass(frozen=True)
class StoredArray:
    """Every chunk is written, with a checksum, and every read checks it.

    Chunks are read and written directly. That saves zarr's copies, and a worker's import of it.
    """

    location: Location
    shape: Shape
    chunk: Shape
    axes: tuple[str, ...] | None = None  # given for an array of the output
    dtype: str = "<f4"
    is_compressed: bool = False

    @property
    def _fill(self) -> float:
        """What another reader sees in place of an absent chunk, which must not pass for air."""
        return np.nan if "f" in self.dtype else 0

    @property
    def _whole(self) -> Box:
        return tuple(slice(0, side) for side in self.shape)

    def create(self) -> "StoredArray":
        """Write its metadata. Chunks that are there stay."""
        import zarr
        from zarr.codecs import BloscCodec, Crc32cCodec

        compression = [BloscCodec(cname="lz4", clevel=_BLOSC.clevel, shuffle="shuffle")] if self.is_compressed else []
        files: dict = {}
        zarr.create_array(
            files,
            shape=self.shape,
            chunks=self.chunk,
            dtype=self.dtype,
            fill_value=self._fill,
            compressors=[*compression, Crc32cCodec()],
            dimension_names=self.axes,
            zarr_format=3,
        )
        (self.location / METADATA).write_bytes(files[METADATA].to_bytes())
        return self

    def write(self, box: Box, values: NDArray) -> int:
        """`box` holds whole chunks, as every tile does. Returns their part of the array's checksum."""

        def write_chunk(overlap: _Overlap) -> int:
            part = values[overlap.in_box]
            if part.shape != self.chunk:
                padded = np.full(self.chunk, self._fill, self.dtype)
                padded[overlap.in_chunk] = part
                part = padded
            part = np.ascontiguousarray(part, self.dtype)
            body = _BLOSC.encode(part) if self.is_compressed else part.data.cast("B")
            tail = tail_of(body)
            (self.location / overlap.key).write_bytes(body, tail)
            return placed(tail, overlap.key)

        return total(self._for_each(write_chunk, self._overlaps(box)))

    def __getitem__(self, box: Box) -> NDArray:
        values = aligned_empty(shape_of(box), self.dtype)

        def read_chunk(overlap: _Overlap) -> None:
            body = checked_body(self._content(overlap.key), self.location / overlap.key)
            if self.is_compressed and values.shape == self.chunk == shape_of(overlap.in_chunk):
                _BLOSC.decode(body, values)
                return
            plain = _BLOSC.decode(body) if self.is_compressed else body
            values[overlap.in_box] = np.frombuffer(plain, self.dtype).reshape(self.chunk)[overlap.in_chunk]

        try:
            self._for_each(read_chunk, self._overlaps(box))
        except ValueError as problem:
            raise JobError(f"{problem}. The same command makes it again.") from None
        return values

    def read(self) -> NDArray:
        return self[self._whole]

    def checksum(self, box: Box | None = None) -> int | None:
        """What `write` returned for the chunks that are there now; None if one is absent or damaged."""

        def term(overlap: _Overlap) -> int:
            content = self._content(overlap.key)
            checked_body(content, overlap.key)
            return placed(bytes(content[-TAIL:]), overlap.key)

        try:
            return total(self._for_each(term, self._overlaps(box or self._whole)))
        except Damaged:
            return None

    def _for_each(self, function: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
        if not self.location.is_remote:
            return list(map(function, items))
        with ThreadPoolExecutor(CHUNKS_IN_FLIGHT) as pool:
            return list(pool.map(function, items))

    def _overlaps(self, box: Box) -> Iterator[_Overlap]:
        sides = list(zip(box, self.chunk, strict=True))
        places = [range(part.start // side, math.ceil(part.stop / side)) for part, side in sides]
        for place in itertools.product(*places):
            in_chunk = []
            in_box = []
            for (part, side), number in zip(sides, place, strict=True):
                start = max(part.start, number * side)
                stop = min(part.stop, (number + 1) * side)
                in_chunk.append(slice(start - number * side, stop - number * side))
                in_box.append(slice(start - part.start, stop - part.start))
            yield _Overlap("/".join(map(str, ("c", *place))), tuple(in_chunk), tuple(in_box))

    def _content(self, key: str) -> Content:
        file = self.location / key
        try:
            if file.is_remote:
                return file.read_bytes()
            with file.open() as opened:
                is_empty = os.fstat(opened.fileno()).st_size == 0
                return b"" if is_empty else mmap.mmap(opened.fileno(), 0, access=mmap.ACCESS_READ)
        except FileNotFoundError:
            raise Damaged(f"the chunk {file} is missing") from None


def own_files(array: Location) -> list[str]:
    """The files below `array` that are its chunks and, last, its metadata. Anything else there is the user's."""
    return sorted(name for name in array.files() if _OWN_FILE.fullmatch(name))


def remove_array(array: Location) -> None:
    """The metadata goes first, so that what is left never opens as an array."""
    (array / METADATA).remove_file()
    files = own_files(array)
    array.remove_files(files)
    if not array.is_remote:
        for folder, _, _ in os.walk(array.address, topdown=False):
            if re.fullmatch(r"\.|c(/[0-9]+)*", os.path.relpath(folder, array.address).replace(os.sep, "/")):
                Location(folder).remove_if_empty()
