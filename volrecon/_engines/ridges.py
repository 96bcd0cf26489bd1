"""Kernel reconstruction: a window times a sum of ridges, one along each ray. Lengths are in field radii."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

_MULTIQUADRIC_SUPPORT = 4.0  # where the inverse multiquadric, which no line can integrate, is cut off; in 1 / shape
_FAR = 7.0  # beyond which every ridge is negligible, likewise
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(32)
_TABLE_SIZE = 4096
_GAUSSIAN_WINDOW_RATE = 2  # the window is exp(-rate r^2)
_COMPACT_WINDOW_REACH = 1.2
_LEAST_SLOPE = 1e-7  # between two rays, so that parallel ones need no case of their own
Profile = Callable[[NDArray], NDArray]


class Kernel(NamedTuple):
    """For a shape parameter of 1."""

    radial: Profile  # of the distance r from its centre
    ridge: Profile  # its integral along a line at the distance t


class RidgeWindow(NamedTuple):
    of_square: Profile  # of r^2
    reach: float  # the radius beyond which it is zero or negligible


def _gaussian(t: NDArray) -> NDArray:
    return math.sqrt(math.pi) * np.exp(-(t**2))


def _inverse_multiquadric(t: NDArray) -> NDArray:
    half_squared = np.maximum(_MULTIQUADRIC_SUPPORT**2 - t**2, 0)  # of the chord
    uncut = 2 * np.arcsinh(np.sqrt(half_squared / (1 + t**2)))
    return uncut - _CUT_LEVEL * 2 * np.sqrt(half_squared)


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
KERNELS = {
    "gaussian": Kernel(lambda r: np.exp(-(r**2)), _gaussian),
    "inverse-multiquadric": Kernel(lambda r: np.maximum(1 / np.hypot(1, r) - _CUT_LEVEL, 0), _inverse_multiquadric),
    "multiquadric": Kernel(lambda r: np.hypot(1, r / 2) * np.exp(-(r**2)), _damped_multiquadric),
    "wendland": Kernel(lambda r: np.maximum(1 - r / 3, 0) ** 4 * (4 * r / 3 + 1), _wendland),
}
WINDOWS = {
    "truncation": RidgeWindow(lambda square: 1.0 * (square <= 1), 1.0),
    "gaussian": RidgeWindow(lambda square: np.exp(-_GAUSSIAN_WINDOW_RATE * square), 3.0),
    "compact": RidgeWindow(
        lambda square: np.maximum(1 - square / _COMPACT_WINDOW_REACH**2, 0) ** 2, _COMPACT_WINDOW_REACH
    ),
}


@dataclass(frozen=True, eq=False)
class Ridges:
    """The rays are x cos(angle) + y sin(angle) = offset."""

    angles: NDArray
    offsets: NDArray
    kernel: str
    window: str
    shape: float

    def _ridge(self) -> Profile:
        """Tabulated, since the closed forms are slow."""
        samples = KERNELS[self.kernel].ridge(np.arange(_TABLE_SIZE) * _FAR / _TABLE_SIZE)
        table = np.append(samples / self.shape, [0, 0])

        def ridge(distances: NDArray) -> NDArray:
            places = np.minimum(np.abs(distances) * (self.shape * _TABLE_SIZE / _FAR), _TABLE_SIZE)
            below = places.astype(np.intp)
            return table[below] + (places - below) * (table[below + 1] - table[below])

        return ridge

    def values(self, ys: NDArray, xs: NDArray) -> NDArray:
        """Each basis function at each point, [point, ray]."""
        distances = self.offsets - np.outer(xs, np.cos(self.angles)) - np.outer(ys, np.sin(self.angles))
        return self._ridge()(distances) * WINDOWS[self.window].of_square(ys**2 + xs**2)[:, None]

    def matrix(self, closed_form: bool = True) -> NDArray:
        """The integral of each basis function along each ray, [ray, function]."""
        ridge = self._ridge()
        window, reach = WINDOWS[self.window]
        rows = []
        for angle, offset in zip(self.angles.tolist(), self.offsets.tolist(), strict=True):
            # At s along the ray, from -half to half, the distance from a ridge is gap + slope s.
            sines = np.sin(angle - self.angles)
            slopes = np.abs(sines) + _LEAST_SLOPE
            gaps = self.offsets - offset * np.cos(angle - self.angles)
            gaps *= np.where(sines < 0, -1, 1)
            half = math.sqrt(max(reach**2 - offset**2, 0))
            if closed_form and self.kernel == "gaussian" and self.window != "compact":
                rows.append(self._gaussian_row(slopes, gaps, offset, half))
                continue
            # Gauss-Legendre quadrature over the part of the ray that is near each ridge.
            first, last = (np.clip((side * _FAR / self.shape - gaps) / slopes, -half, half) for side in (-1, 1))
            places = (first + last) / 2 + np.outer(_NODES, (last - first) / 2)
            integrand = ridge(gaps + slopes * places) * window(offset**2 + places**2)
            rows.append(_WEIGHTS @ integrand * (last - first) / 2)
        return np.array(rows)

    def _gaussian_row(self, slopes: NDArray, gaps: NDArray, offset: float, half: float) -> NDArray:
        """The integral of sqrt(pi) / e * exp(-(e (gap + slope s))^2) times the window, for the shape parameter e."""
        from scipy.special import erf

        e = self.shape
        if self.window == "truncation":
            between_ends = erf(e * (gaps + slopes * half)) - erf(e * (gaps - slopes * half))
            return math.pi / (2 * e**2 * slopes) * between_ends
        rate = (e * slopes) ** 2 + _GAUSSIAN_WINDOW_RATE
        exponent = -_GAUSSIAN_WINDOW_RATE * offset**2 - _GAUSSIAN_WINDOW_RATE * (e * gaps) ** 2 / rate
        return math.pi / (e * np.sqrt(rate)) * np.exp(exponent)
