"""Exact line integrals through ellipsoids."""

import math
from typing import NamedTuple

from numpy.typing import NDArray

from volrecon._kernels.jit import kernel


class Blob(NamedTuple):
    """peak * (1 - r^2)^order where r = |to_ball (x - centre)| is below 1, and zero elsewhere."""

    centre: NDArray
    to_ball: NDArray
    peak: float
    order: float


@kernel
def add_chords(points: NDArray, directions: NDArray, blob: Blob, sums: NDArray) -> None:
    """Add the integrals of `blob` along rays with unit `directions`.

    In the unit ball a ray is p + t q, and half its chord is h, with h^2 = 1 - p.p + (p.q)^2 / q.q. The integral is
    peak * B * h^(2 order + 1) / |q|.
    """
    centre, to_ball, peak, order = blob
    # B is the integral of (1 - t^2)^order from -1 to 1.
    scale = peak * math.sqrt(math.pi) * math.gamma(order + 1) / math.gamma(order + 1.5)
    for ray in range(len(sums)):
        pp = pq = qq = 0.0
        for i in range(3):
            p = q = 0.0
            for j in range(3):
                p += to_ball[i, j] * (points[ray, j] - centre[j])
                q += to_ball[i, j] * directions[ray, j]
            pp += p * p
            pq += p * q
            qq += q * q
        half_chord_squared = 1 - pp + pq * pq / qq
        if half_chord_squared > 0:
            profile = half_chord_squared ** int(order) if order == int(order) else half_chord_squared**order
            sums[ray] += scale * profile * math.sqrt(half_chord_squared / qq)
