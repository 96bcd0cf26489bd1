"""Exact line integrals through ellipsoids."""

import math

from numpy.typing import NDArray

from volrecon._kernels.jit import kernel


@kernel
def add_chords(points: NDArray, directions: NDArray, centre: NDArray, to_ball: NDArray, peak: float, order: float,
               sums: NDArray) -> None:  # fmt: skip
    """Add the integrals of peak * (1 - r^2)^order along rays with unit `directions`; r = |to_ball (x - centre)|."""
    # The integral of (1 - t^2)^order from -1 to 1.
    scale = peak * math.sqrt(math.pi) * math.gamma(order + 1) / math.gamma(order + 1.5)
    for ray in range(len(sums)):
        pp = pq = qq = 0.0
        for i in range(3):
            p = q = 0.0
            for j in range(3):
                p += to_ball[i, j] * (points[ray, j] - centre[j])
                q += to_ball[i, j] * directions[ray, j]
            pp, pq, qq = pp + p * p, pq + p * q, qq + q * q
        half_chord_squared = 1 - pp + pq * pq / qq
        if half_chord_squared > 0:
            profile = half_chord_squared ** int(order) if order == int(order) else half_chord_squared**order
            sums[ray] += scale * profile * math.sqrt(half_chord_squared / qq)
