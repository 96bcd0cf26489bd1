"""The zarr arrays that tasks write and read."""

import itertools
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import zarr
from numpy.typing import NDArray
from zarr.codecs import BloscCodec

from volrecon._errors import JobError
from volrecon._formats.location import Location
from volrecon._geometry.boxes import Box, Shape, shape_of
from volrecon._kernels.layout import aligned_empty


@dataclass(frozen=True)
class StoredArray:
    """Every chunk is written, and one that is absent reads as NaN, never as air."""

    location: Location
    shape: Shape
    chunk: Shape
    axes: tuple[str, ...] | None = None  # given for an array of the output, which is compressed
    dtype: str = "<f4"

    def create(self) -> None:
        self.location.remove()
        zarr.create_array(
            self.location.store(), shape=self.shape, chunks=self.chunk, dtype=self.dtype,
            fill_value=np.nan if "f" in self.dtype else 0,
            compressors=BloscCodec(cname="lz4", clevel=1, shuffle="shuffle") if self.axes else None,
            dimension_names=self.axes,
        )  # fmt: skip

    def exists(self) -> bool:
        try:
            return (self._zarr.shape, self._zarr.chunks) == (self.shape, self.chunk)
        except (FileNotFoundError, ValueError):
            return False
        finally:
            self.__dict__.pop("_zarr", None)

    @cached_property
    def _zarr(self) -> Any:
        with zarr.config.set({"array.write_empty_chunks": True}):
            return zarr.open_array(self.location.store(), mode="r+", zarr_format=3)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in self.__dict__.items() if name != "_zarr"}

    def __setitem__(self, box: Box, values: NDArray) -> None:
        self._zarr[box] = values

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
            return self._zarr[box] if self.axes or self.location.is_remote else self._read_mapped(box)
        except (FileNotFoundError, ValueError, RuntimeError) as problem:
            raise JobError(f"a chunk of {self.location} is missing or damaged: {problem}") from None

    def _read_mapped(self, box: Box) -> NDArray:
        """An uncompressed chunk is a bare array, so a block can copy just its own rows; zarr would read it all."""
        values = aligned_empty(shape_of(box))
        places = (
            range(part.start // side, (part.stop - 1) // side + 1) for part, side in zip(box, self.chunk, strict=True)
        )
        for place in itertools.product(*places):
            chunk = np.memmap(self.location.path.joinpath("c", *map(str, place)), "<f4", "r", shape=self.chunk)
            source, target = [], []
            for part, side, number in zip(box, self.chunk, place, strict=True):
                start, stop = max(part.start, number * side), min(part.stop, (number + 1) * side)
                source.append(slice(start - number * side, stop - number * side))
                target.append(slice(start - part.start, stop - part.start))
            values[tuple(target)] = chunk[tuple(source)]
        return values
