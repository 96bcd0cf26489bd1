"""Stages that look at all the views before a method does, for the corrections that need it."""

import math
from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from volrecon._corrections.chain import Corrections
from volrecon._corrections.defects import SIGNATURE, ring_pattern, signature
from volrecon._geometry.boxes import Box, Shape
from volrecon._stage import FLOAT, Cost, Inputs, Stage, halvings

SIGNATURES, SUMS, RINGS = "signatures", "sums", "rings"
_BLANK = 1e30
_READ_RATE = 2e8  # pixels a second


def surveys_for(corrections: Corrections, shape: Shape) -> list[Stage]:
    stages: list[Stage] = [_Signatures(shape)] if corrections.bad_views else []
    if corrections.rings:
        sums = _Sums(shape)
        stages += [sums, _Rings(sums.shape, corrections.rings)]
    return stages


class _Signatures(Stage):
    name, activity, reads_views = SIGNATURES, "looking for bad views", True

    def __init__(self, shape: Shape) -> None:
        self._pixels, self.shape = math.prod(shape[1:]), (shape[0], SIGNATURE)
        self.chunk = (max(32, 2**22 // self._pixels), SIGNATURE)

    def tiles(self) -> Iterator[Shape]:
        return halvings(self.shape, self.chunk)

    def compute(self, box: Box, inputs: Inputs) -> NDArray:
        images = map(inputs.views.repaired, range(box[0].start, box[0].stop))
        return np.array(
            [np.full(SIGNATURE, _BLANK) if image is None else signature(image) for image in images], np.float32
        )

    def cost(self, tile: Shape) -> Cost:
        return Cost(FLOAT * self._pixels, FLOAT * tile[0] * self._pixels, tile[0] * self._pixels / _READ_RATE)


class _Sums(Stage):
    """Each of a fixed number of groups of views, as its share of the mean view."""

    name, activity, reads_views = SUMS, "averaging the views", True

    def __init__(self, shape: Shape) -> None:
        self._views, self.shape, self.chunk = shape[0], (min(64, -(-shape[0] // 64)), *shape[1:]), (1, *shape[1:])

    def tiles(self) -> Iterator[Shape]:
        yield (1, *self.shape[1:])

    def compute(self, box: Box, inputs: Inputs) -> NDArray:
        total = np.zeros(self.shape[1:])
        for view in np.array_split(np.arange(self._views), self.shape[0])[box[0].start].tolist():
            total += inputs.views.trusted(view)
        return (total / self._views).astype(np.float32)[None]

    def cost(self, tile: Shape) -> Cost:
        pixels = math.prod(tile) * self._views / self.shape[0]
        return Cost(5 * FLOAT * math.prod(tile), FLOAT * pixels, pixels / _READ_RATE)


class _Rings(Stage):
    name, activity = RINGS, "finding rings"

    def __init__(self, sums_shape: Shape, width: int) -> None:
        self._groups, self._width, self.shape, self.chunk = sums_shape[0], width, sums_shape[1:], sums_shape[1:]

    def tiles(self) -> Iterator[Shape]:
        yield self.shape

    def compute(self, box: Box, inputs: Inputs) -> NDArray:
        mean = np.zeros(self.shape)
        for group in range(self._groups):
            mean += inputs[SUMS][group : group + 1, 0 : self.shape[0], 0 : self.shape[1]][0]
        return ring_pattern(mean, self._width)[box]

    def cost(self, tile: Shape) -> Cost:
        size = FLOAT * math.prod(tile)
        return Cost(32 * size, self._groups * size, math.prod(tile) / 1e6)
