"""The zarr arrays that tasks write and read."""

import itertools
import math
import mmap
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numcodecs import Blosc
from numpy.typing import NDArray

from volrecon._errors import JobError
from volrecon._formats.location import Location
from volrecon._geometry.boxes import Box, Shape, shape_of
from volrecon._kernels.layout import aligned_empty

_COMPRESSION: dict[str, Any] = {"cname": "lz4", "clevel": 1}
_BLOSC = Blosc(**_COMPRESSION, shuffle=Blosc.SHUFFLE)


@dataclass(frozen=True)
class StoredArray:
    """Every chunk is written, and one that is absent reads as NaN, never as air.

    Local chunks are read and written directly. That saves zarr's copies and a worker's import of it, and lets a block
    read just its own rows of an uncompressed chunk.
    """

    location: Location
    shape: Shape
    chunk: Shape
    axes: tuple[str, ...] | None = None  # given for an array of the output
    dtype: str = "<f4"
    is_compressed: bool = False

    @property
    def _fill(self) -> float:
        return np.nan if "f" in self.dtype else 0

    def create(self) -> "StoredArray":
        import zarr
        from zarr.codecs import BloscCodec

        self.location.remove()
        zarr.create_array(
            self.location.store(), shape=self.shape, chunks=self.chunk, dtype=self.dtype,
            fill_value=self._fill,
            compressors=BloscCodec(**_COMPRESSION, shuffle="shuffle") if self.is_compressed else None,
            dimension_names=self.axes,
        )  # fmt: skip
        return self

    def exists(self) -> bool:
        try:
            return (self._zarr.shape, self._zarr.chunks) == (self.shape, self.chunk)
        except (FileNotFoundError, ValueError):
            return False
        finally:
            self.__dict__.pop("_zarr", None)

    @cached_property
    def _zarr(self) -> Any:
        import zarr

        with zarr.config.set({"array.write_empty_chunks": True}):
            return zarr.open_array(self.location.store(), mode="r+", zarr_format=3)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in self.__dict__.items() if name != "_zarr"}

    def __setitem__(self, box: Box, values: NDArray) -> None:
        if self.location.is_remote:
            self._zarr[box] = values
        else:
            self._write_files(box, values)

    def __getitem__(self, box: Box) -> NDArray:
        """For a stage's input, which is never NaN."""
        values, sides = self.read(box), zip(box, self.chunk, strict=True)
        one_of_each_chunk = (np.r_[0, side - part.start % side : part.stop - part.start : side] for part, side in sides)
        if np.isnan(values[np.ix_(*one_of_each_chunk)]).any():
            raise JobError(f"a chunk of {self.location} is missing.")
        return values

    def read(self, box: Box | None = None) -> NDArray:
        box = box or tuple(slice(0, side) for side in self.shape)
        try:
            return self._zarr[box] if self.location.is_remote else self._read_files(box)
        except (FileNotFoundError, ValueError, RuntimeError) as problem:
            raise JobError(f"a chunk of {self.location} is missing or damaged: {problem}") from None

    def _overlaps(self, box: Box) -> Iterator[tuple[Location, Box, Box]]:
        """Each chunk that meets `box`, with their common part in the chunk's indices and in the box's."""
        places = (
            range(part.start // side, (part.stop - 1) // side + 1) for part, side in zip(box, self.chunk, strict=True)
        )
        for place in itertools.product(*places):
            in_chunk, in_box = [], []
            for part, side, number in zip(box, self.chunk, place, strict=True):
                start, stop = max(part.start, number * side), min(part.stop, (number + 1) * side)
                in_chunk.append(slice(start - number * side, stop - number * side))
                in_box.append(slice(start - part.start, stop - part.start))
            yield self.location / "/".join(map(str, ("c", *place))), tuple(in_chunk), tuple(in_box)

    def _read_files(self, box: Box) -> NDArray:
        values = aligned_empty(shape_of(box), self.dtype)
        for file, in_chunk, in_box in self._overlaps(box):
            if self.is_compressed and values.shape == self.chunk == shape_of(in_chunk):
                self._content(file, values)
                continue
            values[in_box] = np.frombuffer(self._content(file), self.dtype).reshape(self.chunk)[in_chunk]
        return values

    def _content(self, file: Location, target: NDArray | None = None) -> Any:
        with file.open() as opened:
            content = mmap.mmap(opened.fileno(), 0, access=mmap.ACCESS_READ)
        if not self.is_compressed:
            return content
        # Blosc trusts the lengths in its header, and would read past the end of a chunk that was cut off.
        lengths = [int.from_bytes(content[at : at + 4], "little") for at in (4, 12)]
        if lengths != [math.prod(self.chunk) * np.dtype(self.dtype).itemsize, len(content)]:
            raise ValueError(f"{file.name} has the wrong length")
        return _BLOSC.decode(content, target)

    def _write_files(self, box: Box, values: NDArray) -> None:
        """`box` holds whole chunks, as every tile does."""
        chunk = np.empty(self.chunk, self.dtype)
        for file, in_chunk, in_box in self._overlaps(box):
            part = values[in_box]
            if part.shape != self.chunk:
                chunk.fill(self._fill)
            if part.shape != self.chunk or not part.flags.c_contiguous or part.dtype != chunk.dtype:
                chunk[in_chunk], part = part, chunk
            file.write_bytes(_BLOSC.encode(part) if self.is_compressed else part.data)
