"""Kernel reconstruction: a window times a sum of ridges, one along each ray. Lengths are in field radii."""

import math
from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

_MULTIQUADRIC_SUPPORT = 4.0  # where the inverse multiquadric, which no line can integrate, is cut off; in 1 / shape
_FAR = 7.0  # beyond which every ridge is negligible, likewise
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(32)


def _gaussian(t: NDArray) -> NDArray:
    return math.sqrt(math.pi) * np.exp(-(t**2))


def _inverse_multiquadric(t: NDArray) -> NDArray:
    return 2 * np.arcsinh(
        np.sqrt(np.maximum(_MULTIQUADRIC_SUPPORT**2 - t**2, 0) / (1 + t**2))
    ) - _CUT_LEVEL * 2 * np.sqrt(np.maximum(_MULTIQUADRIC_SUPPORT**2 - t**2, 0))


def _damped_multiquadric(t: NDArray) -> NDArray:
    from scipy.special import k0e, k1e

    square = 1 + t**2 / 4
    return np.exp(-(t**2)) * square * (k0e(2 * square) + k1e(2 * square))


def _wendland(t: NDArray) -> NDArray:
    """With I(n) the integral of r^n along half the chord, I(n) = (half + n t^2 I(n - 2)) / (n + 1)."""
    t = np.clip(np.abs(t) / 3, 1e-12, 1)
    half = np.sqrt(1 - t**2)
    powers = {-1: np.arcsinh(half / t), 0: half}
    for n in range(1, 6):
        powers[n] = (half + n * t**2 * powers[n - 2]) / (n + 1)
    return 6 * (powers[0] - 10 * powers[2] + 20 * powers[3] - 15 * powers[4] + 4 * powers[5])


_CUT_LEVEL = 1 / math.hypot(1, _MULTIQUADRIC_SUPPORT)  # taken off, so that the kernel is continuous
# Each kernel of r, and its integral along a line at distance t; both for a shape parameter of 1.
KERNELS: dict[str, tuple[Callable[[NDArray], NDArray], Callable[[NDArray], NDArray]]] = {
    "gaussian": (lambda r: np.exp(-(r**2)), _gaussian),
    "inverse-multiquadric": (lambda r: np.maximum(1 / np.hypot(1, r) - _CUT_LEVEL, 0), _inverse_multiquadric),
    "multiquadric": (lambda r: np.hypot(1, r / 2) * np.exp(-(r**2)), _damped_multiquadric),
    "wendland": (lambda r: np.maximum(1 - r / 3, 0) ** 4 * (4 * r / 3 + 1), _wendland),
}
# Each window of r^2, and the radius beyond which it is zero or negligible.
WINDOWS: dict[str, tuple[Callable[[NDArray], NDArray], float]] = {
    "truncation": (lambda square: 1.0 * (square <= 1), 1.0),
    "gaussian": (lambda square: np.exp(-2 * square), 3.0),
    "compact": (lambda square: np.maximum(1 - square / 1.2**2, 0) ** 2, 1.2),
}


class Ridges:
    """The rays are x cos(angle) + y sin(angle) = offset."""

    def __init__(self, angles: NDArray, offsets: NDArray, kernel: str, window: str, shape: float) -> None:
        self.angles, self.offsets, self.kernel, self.window, self.shape = angles, offsets, kernel, window, shape

    def _ridge(self) -> Callable[[NDArray], NDArray]:
        """Tabulated, since the closed forms are slow."""
        table = np.append(KERNELS[self.kernel][1](np.arange(4096) * _FAR / 4096) / self.shape, [0, 0])

        def ridge(distances: NDArray) -> NDArray:
            places = np.minimum(np.abs(distances) * (self.shape * 4096 / _FAR), 4096)
            below = places.astype(np.intp)
            return table[below] + (places - below) * (table[below + 1] - table[below])

        return ridge

    def values(self, ys: NDArray, xs: NDArray) -> NDArray:
        """Each basis function at each point, [point, ray]."""
        distances = self.offsets - np.outer(xs, np.cos(self.angles)) - np.outer(ys, np.sin(self.angles))
        return self._ridge()(distances) * WINDOWS[self.window][0](ys**2 + xs**2)[:, None]

    def matrix(self, closed_form: bool = True) -> NDArray:
        """The integral of each basis function along each ray, [ray, function]."""
        rows, ridge, (window, reach) = [], self._ridge(), WINDOWS[self.window]
        for angle, offset in zip(self.angles.tolist(), self.offsets.tolist(), strict=True):
            # At s along the ray, the distance from a ridge is gap + slope s.
            slopes, gaps = (
                np.abs(np.sin(angle - self.angles)) + 1e-7,
                self.offsets - offset * np.cos(angle - self.angles),
            )
            gaps, half = (
                gaps * np.where(np.sin(angle - self.angles) < 0, -1, 1),
                math.sqrt(max(reach**2 - offset**2, 0)),
            )
            if closed_form and self.kernel == "gaussian" and self.window != "compact":
                rows.append(self._gaussian_row(slopes, gaps, offset, half))
                continue
            first, last = (np.clip((side * _FAR / self.shape - gaps) / slopes, -half, half) for side in (-1, 1))
            places = (first + last) / 2 + np.outer(_NODES, (last - first) / 2)
            rows.append(_WEIGHTS @ (ridge(gaps + slopes * places) * window(offset**2 + places**2)) * (last - first) / 2)
        return np.array(rows)

    def _gaussian_row(self, slopes: NDArray, gaps: NDArray, offset: float, half: float) -> NDArray:
        from scipy.special import erf

        e = self.shape
        if self.window == "truncation":
            return math.pi / (2 * e**2 * slopes) * (erf(e * (gaps + slopes * half)) - erf(e * (gaps - slopes * half)))
        rate = (e * slopes) ** 2 + 2
        return math.pi / (e * np.sqrt(rate)) * np.exp(-2 * offset**2 - 2 * (e * gaps) ** 2 / rate)
