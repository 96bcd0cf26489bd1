"""Exact line integrals through ellipsoids."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from volrecon._kernels.jit import inline, kernel
from volrecon._kernels.vector import Pointer, advance, pointer

_RUN = 256  # rays at a time

Triple = tuple[float, float, float]


class Blob(NamedTuple):
    """peak * (1 - r^2)^order where r = |to_ball (x - centre)| is below 1, and zero elsewhere."""

    centre: NDArray
    to_ball: NDArray
    peak: float
    order: float


@inline
def _row(matrix: Pointer[float], row: int) -> Triple:
    return matrix[3 * row], matrix[3 * row + 1], matrix[3 * row + 2]


@inline
def _dot(a: Triple, b: Triple) -> float:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@kernel
def add_chords(points: NDArray, directions: NDArray, blob: Blob, sums: NDArray) -> None:
    """Add the integrals of `blob` along rays with unit `directions`.

    In the unit ball a ray is p + t q, and half its chord is h, with h^2 = 1 - p.p + (p.q)^2 / q.q. The integral is
    peak * B * h^(2 order + 1) / |q|.
    """
    centre, to_ball, peak, order = blob
    # B is the integral of (1 - t^2)^order from -1 to 1.
    scale = peak * math.sqrt(math.pi) * math.gamma(order + 1) / math.gamma(order + 1.5)
    # As tuples they stay in registers.
    first = _row(pointer(to_ball), 0)
    second = _row(pointer(to_ball), 1)
    third = _row(pointer(to_ball), 2)
    middle = _row(pointer(centre), 0)
    hhs = np.empty(_RUN)
    qqs = np.empty(_RUN)
    for start in range(0, len(sums), _RUN):
        count = min(_RUN, len(sums) - start)
        own_points = advance(pointer(points), 3 * start)
        own_directions = advance(pointer(directions), 3 * start)
        for ray in range(count):  # without a branch, so that the compiler makes vectors of it
            x, y, z = _row(own_points, ray)
            offset = (x - middle[0], y - middle[1], z - middle[2])
            direction = _row(own_directions, ray)
            p = (_dot(first, offset), _dot(second, offset), _dot(third, offset))
            q = (_dot(first, direction), _dot(second, direction), _dot(third, direction))
            pq = _dot(p, q)
            qq = _dot(q, q)
            hhs[ray] = 1 - _dot(p, p) + pq * pq / qq
            qqs[ray] = qq
        for ray in range(count):
            hh = hhs[ray]
            if hh > 0:
                profile = hh ** int(order) if order == int(order) else hh**order
                sums[start + ray] += scale * profile * math.sqrt(hh / qqs[ray])
