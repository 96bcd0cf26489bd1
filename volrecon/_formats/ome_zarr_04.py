"""The levels of a zarr 2 pyramid, written from a stream of slices."""

import math
from collections.abc import Iterator
from itertools import islice
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from volrecon._formats.volume import pyramid
from volrecon._geometry.boxes import Shape

if TYPE_CHECKING:
    import zarr

_SLAB = 2**28  # bytes of one level that are held at a time
_THICKEST_CHUNK = 64
_CHUNK_VOXELS = 2**20


def write_levels(group: "zarr.Group", slices: Iterator[NDArray], shape: Shape, dtype: np.dtype) -> None:
    from numcodecs import Blosc

    for number, (level_shape, _) in enumerate(pyramid(shape)):
        array = group.create_array(
            str(number),
            shape=level_shape,
            chunks=_chunk(level_shape),
            dtype=dtype,
            compressors=Blosc("zstd", 1),
            chunk_key_encoding={"name": "v2", "separator": "/"},
            config={"write_empty_chunks": True},
        )
        slices = _written(_halved(slices) if number else slices, array)
    for _ in slices:  # which draws each slice through all the levels
        pass


def _chunk(shape: Shape) -> Shape:
    fitting = max(1, _SLAB // (4 * math.prod(shape[1:])))
    thickness = min(_THICKEST_CHUNK, 2 ** int(math.log2(fitting)))
    side = 2 ** int(math.log2(_CHUNK_VOXELS // thickness) / 2)
    return min(thickness, shape[0]), min(side, shape[1]), min(side, shape[2])


def _written(slices: Iterator[NDArray], array: "zarr.Array") -> Iterator[NDArray]:
    """Writes the slices in whole chunks, and passes them on."""
    slab = np.empty((array.chunks[0], *array.shape[1:]), array.dtype)
    for number, image in enumerate(slices):
        place = number % len(slab)
        slab[place] = image if slab.dtype.kind == "f" or image.dtype == slab.dtype else image.round()
        if place == len(slab) - 1 or number == array.shape[0] - 1:
            array[number - place : number + 1] = slab[: place + 1]
        yield image


def _halved(slices: Iterator[NDArray]) -> Iterator[NDArray]:
    """The mean of 2 x 2 x 2 voxels; an odd last voxel stands alone."""
    while pair := list(islice(slices, 2)):
        image = np.mean(pair, axis=0, dtype=np.float32)
        image = np.pad(image, [(0, side % 2) for side in image.shape], "edge")
        yield (image[::2, ::2] + image[::2, 1::2] + image[1::2, ::2] + image[1::2, 1::2]) / 4
