"""Phantoms made of ellipsoids."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from volrecon._kernels.ellipsoids import add_chords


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
        return np.array([[cos, sin, 0], [-sin, cos, 0], [0, 0, 1]]) / np.array(self.half_axes[::-1])[:, None]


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
        points, directions = np.broadcast_arrays(
            points, directions / np.linalg.norm(directions, axis=-1, keepdims=True)
        )
        lines = [np.array(part, np.float64, order="C").reshape(-1, 3) for part in (points, directions)]
        sums = np.zeros(len(lines[0]))
        for part in self.ellipsoids:
            add_chords(
                *lines, np.array(part.center[::-1], float), part.to_ball(), float(part.value), float(part.order), sums
            )
        return sums.reshape(points.shape[:-1]).astype(np.float32)

    def sample(self, zs: NDArray, ys: NDArray, xs: NDArray) -> NDArray:
        """The values [z, y, x] at these coordinates."""
        voxels = np.zeros((len(zs), len(ys), len(xs)), np.float32)
        for part in self.ellipsoids:
            matrix, (z, y, x) = part.to_ball(), part.center
            level = sum((row[0] * (xs - x) + row[1] * (ys[:, None] - y)) ** 2 for row in matrix[:2])
            inside = 1 - level - (matrix[2, 2] * (zs[:, None, None] - z)) ** 2
            voxels[inside > 0] += part.value * inside[inside > 0] ** part.order
        return voxels
