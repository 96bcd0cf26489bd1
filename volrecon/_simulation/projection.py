"""The stage that projects a phantom."""

import math
from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from volrecon._geometry.boxes import Box, Shape
from volrecon._geometry.vectors import Geometry
from volrecon._methods.stage import FLOAT, Cost, Inputs, Stage, halvings
from volrecon._simulation.phantoms import Phantom

_CHUNK_PIXELS = 2**19


class ProjectionStage(Stage):
    """Exact line integrals through the centre of each pixel."""

    name, activity = "projections", "projecting"

    def __init__(self, phantom: Phantom, geometry: Geometry) -> None:
        self._phantom, self._geometry, self.shape = phantom, geometry, geometry.shape
        _, rows, columns = self.shape
        views = 2 ** int(math.log2(max(1, _CHUNK_PIXELS // (rows * columns))))
        self.chunk = (views, max(1, _CHUNK_PIXELS // columns), columns)

    def tiles(self) -> Iterator[Shape]:
        return halvings(self.shape, (16 * self.chunk[0], *self.shape[1:]), (self.chunk[0], *self.shape[1:]))

    def compute(self, box: Box, inputs: Inputs) -> NDArray:
        views = range(box[0].start, box[0].stop)
        return np.stack([self._phantom.project(*self._geometry.rays(view))[box[1:]] for view in views])

    def cost(self, tile: Shape) -> Cost:
        pixels = math.prod(tile)
        return Cost(
            2 * FLOAT * pixels + 160 * math.prod(tile[1:]), 0, pixels * (10 + len(self._phantom.ellipsoids)) / 3e8
        )
