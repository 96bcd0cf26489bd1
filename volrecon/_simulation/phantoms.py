"""Phantoms made of ellipsoids."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from volrecon._errors import InputError
from volrecon._geometry import values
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


# Centre (x, y, z), half axes (x, y, z), turn and value on the unit ball: the head of Shepp and Logan (1974) in its
# usual 3D form, with the contrast raised so that the inner features show in one window with the skull.
_HEAD = (
    (0, 0, 0, 0.69, 0.92, 0.81, 0, 2.0),
    (0, -0.0184, 0, 0.6624, 0.874, 0.78, 0, -1.0),
    (0.22, 0, 0, 0.11, 0.31, 0.22, -18, -0.4),
    (-0.22, 0, 0, 0.16, 0.41, 0.28, 18, -0.4),
    (0, 0.35, -0.15, 0.21, 0.25, 0.41, 0, 0.2),
    (0, 0.1, 0.25, 0.046, 0.046, 0.05, 0, 0.2),
    (0, -0.1, 0.25, 0.046, 0.046, 0.05, 0, 0.2),
    (-0.08, -0.605, 0, 0.046, 0.023, 0.05, 0, 0.2),
    (0, -0.606, 0, 0.023, 0.023, 0.02, 0, 0.2),
    (0.06, -0.605, 0, 0.023, 0.046, 0.02, 0, 0.2),
)


def _shepp_logan(radius: float, value: float) -> list[Ellipsoid]:
    return [
        Ellipsoid((z * radius, y * radius, x * radius), (c * radius, b * radius, a * radius), share * value, turn)
        for x, y, z, a, b, c, turn, share in _HEAD
    ]


NAMED: dict[str, Callable[[float, float], list[Ellipsoid]]] = {"shepp-logan": _shepp_logan}


def build_phantom(table: Any) -> Phantom:
    """From the [phantom] table of a description: a named phantom, a list of ellipsoids, or their sum."""
    values.table("phantom", table, (), ("name", "radius", "value", "ellipsoids"))
    ellipsoids = []
    if table.keys() - {"ellipsoids"}:
        values.table("a named phantom", table, ("name", "radius"), ("value", "ellipsoids"))
        make = NAMED[values.word("phantom", table["name"], NAMED)]
        radius = values.number("radius", table["radius"], positive=True)
        ellipsoids += make(radius, values.number("value", table.get("value", 0.02)))
    if not isinstance(listed := table.get("ellipsoids", []), list | tuple):
        raise InputError("ellipsoids must be a list of tables, each under [[phantom.ellipsoids]].")
    ellipsoids += [_ellipsoid(entry) for entry in listed]
    if not ellipsoids:
        raise InputError("the phantom is empty. Give it a name and a radius, or a list of ellipsoids.")
    return Phantom(tuple(ellipsoids))


def _ellipsoid(entry: Any) -> Ellipsoid:
    values.table("an ellipsoid", entry, ("half_axes", "value"), ("center", "turn", "order"))
    turn, order = (values.number(key, entry.get(key, 0)) for key in ("turn", "order"))
    if not 0 <= order <= 50:
        raise InputError(f"an ellipsoid's order must be from 0 to 50, not {order:g}.")
    center = values.numbers("center", entry.get("center", (0, 0, 0)), "z, y, x")
    half_axes = values.numbers("half_axes", entry["half_axes"], "z, y, x", positive=True, one_for_all=True)
    return Ellipsoid(center, half_axes, values.number("value", entry["value"]), turn, order)
