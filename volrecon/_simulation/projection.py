"""The stage that projects a phantom."""

import math
from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from volrecon._geometry.boxes import Box, Shape
from volrecon._geometry.vectors import Geometry
from volrecon._simulation.phantoms import Phantom
from volrecon._simulation.scanner import Scanner
from volrecon._simulation.voxels import VoxelPhantom
from volrecon._stage import FLOAT, Cost, Inputs, Stage, halvings, view_chunk


class ProjectionStage(Stage):
    name, activity, is_raw = "projections", "projecting", True

    def __init__(self, phantom: Phantom | VoxelPhantom, geometry: Geometry, scanner: Scanner) -> None:
        self._phantom, self._geometry, self._scanner = phantom, geometry, scanner
        self.shape, self.chunk = geometry.shape, view_chunk(geometry.shape)

    def tiles(self) -> Iterator[Shape]:
        return halvings(self.shape, (16 * self.chunk[0], *self.shape[1:]), (self.chunk[0], *self.shape[1:]))

    def compute(self, box: Box, inputs: Inputs) -> NDArray:
        views = range(box[0].start, box[0].stop)
        return np.stack([self._scanner.measure(self._phantom, self._geometry, view)[box[1:]] for view in views])

    def cost(self, tile: Shape) -> Cost:
        pixels = math.prod(tile)
        seconds = pixels * self._scanner.rays_a_pixel * (10 + self._phantom.work_a_ray) / 3e8
        return Cost(2 * FLOAT * pixels + 260 * math.prod(tile[1:]) + 2 * self._phantom.size, 0, seconds)
