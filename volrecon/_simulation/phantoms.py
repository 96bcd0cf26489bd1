"""Phantoms made of ellipsoids."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from volrecon._kernels.ellipsoids import Blob, add_chords


@dataclass(frozen=True)
class Ellipsoid:
    """Adds value * (1 - r^2)^order, where r is 1 on its surface. Triples are (z, y, x), as in a volume."""

    center: tuple[float, ...]
    half_axes: tuple[float, ...]
    value: float
    turn: float = 0.0  # degrees about z
    order: float = 0.0

    def to_ball(self) -> NDArray:
        """The matrix that takes an (x, y, z) offset from the centre to the unit ball."""
        cos, sin = math.cos(math.radians(self.turn)), math.sin(math.radians(self.turn))
        rotation = np.array([[cos, sin, 0], [-sin, cos, 0], [0, 0, 1]])
        return rotation / np.array(self.half_axes[::-1])[:, None]

    def as_blob(self) -> Blob:
        return Blob(np.array(self.center[::-1], float), self.to_ball(), float(self.value), float(self.order))


@dataclass(frozen=True)
class Phantom:
    ellipsoids: tuple[Ellipsoid, ...]

    size = 0  # bytes worth counting

    @property
    def work_a_ray(self) -> int:
        return len(self.ellipsoids)

    def __str__(self) -> str:
        return f"{len(self.ellipsoids)} ellipsoids"

    def contents(self) -> list["Phantom"]:
        return [self]

    def project(self, points: NDArray, directions: NDArray) -> NDArray:
        """The integrals along the lines through `points`; both arrays broadcast to [..., xyz]."""
        directions = directions / np.linalg.norm(directions, axis=-1, keepdims=True)
        points, directions = np.broadcast_arrays(points, directions)
        shape = points.shape[:-1]
        points = np.array(points, np.float64, order="C").reshape(-1, 3)
        directions = np.array(directions, np.float64, order="C").reshape(-1, 3)
        sums = np.zeros(len(points))
        for part in self.ellipsoids:
            add_chords(points, directions, part.as_blob(), sums)
        return sums.reshape(shape).astype(np.float32)

    def sample(self, zs: NDArray, ys: NDArray, xs: NDArray) -> NDArray:
        """The values [z, y, x] at these coordinates."""
        voxels = np.zeros((len(zs), len(ys), len(xs)), np.float32)
        for part in self.ellipsoids:
            matrix = part.to_ball()
            z, y, x = part.center
            level = sum((row[0] * (xs - x) + row[1] * (ys[:, None] - y)) ** 2 for row in matrix[:2])
            inside = 1 - level - (matrix[2, 2] * (zs[:, None, None] - z)) ** 2
            voxels[inside > 0] += part.value * inside[inside > 0] ** part.order
        return voxels
