"""Convolution along detector rows."""

import math
from collections.abc import Callable
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from volrecon._kernels.convolution import Convolution

# Of the frequency over the cut-off.
WINDOWS: dict[str, Callable[[NDArray], NDArray]] = {
    "ram-lak": np.ones_like,
    "shepp-logan": lambda f: np.sinc(f / 2),
    "cosine": lambda f: np.cos(math.pi / 2 * f),
    "hamming": lambda f: 0.54 + 0.46 * np.cos(math.pi * f),
    "hann": lambda f: 0.5 + 0.5 * np.cos(math.pi * f),
}
Window = str | Callable[[NDArray], NDArray]  # one of those by name, or the user's own
_ONE = np.ones(1, np.float32)


def window_at(frequencies: NDArray, window: Window, cutoff: float) -> NDArray:
    """The window at `frequencies`, which like `cutoff` are shares of the Nyquist frequency."""
    scaled = np.abs(frequencies) / cutoff
    function = WINDOWS[window] if isinstance(window, str) else window
    return np.where(scaled <= 1 + 1e-9, function(scaled), 0.0)


class RampFilter:
    """Filters rows of `columns` samples and returns the `wanted` columns, which may lie beyond the detector.

    Each row is first continued from its end values down to zero over a quarter of its length. That changes nothing
    where the ends are air, and removes the bright rim of a truncated object.
    """

    _tail_share = 0.25

    def __init__(
        self, columns: int, pitch: float, wanted: range, window: Window, cutoff: float, angle_step: float = 0.0,
        chord_rate: float = 0.0,
    ) -> None:  # fmt: skip
        """`angle_step` is the angle between the columns of a curved detector, and 0 for a flat one.

        With a `chord_rate`, twice the attenuation times the distance between rays, rows continue as cylinders do.
        """
        self.chord_rate = chord_rate
        self._columns, self._pitch, self._angle_step = columns, pitch, angle_step
        self._window, self._cutoff, self.wanted = window, cutoff, wanted
        self._tail = int(columns * (0.75 if chord_rate else self._tail_share))

    def _kernel(self, lags: NDArray) -> NDArray:
        # Sampled in space: sampling |f| instead would shift the mean of the image.
        odd = np.where(lags % 2 == 1, -1 / (math.pi * np.maximum(np.abs(lags), 1)) ** 2, 0.0)
        return np.where(lags == 0, 0.25, odd) / self._pitch

    def _curvature(self, angles: NDArray) -> NDArray:
        return np.sinc(angles / math.pi) ** -2.0

    @cached_property
    def _convolution(self) -> Convolution:
        lags = np.arange(self.wanted.start - self._columns - self._tail + 1, self.wanted.stop + self._tail)
        length = 2 ** math.ceil(math.log2(2 * np.abs(lags).max() + 2))
        window = window_at(2 * np.fft.rfftfreq(length), self._window, self._cutoff)
        kernel = np.fft.irfft(np.fft.rfft(self._kernel(np.fft.fftfreq(length, 1 / length))) * window)[lags]
        kernel *= self._curvature(np.clip(lags * self._angle_step, -3.0, 3.0))
        return Convolution(kernel, self._columns + 2 * self._tail)

    def _fades(self, rows: NDArray) -> NDArray:
        """For `rows` of line integrals, how their first and their last value fall off: [row, end, distance]."""
        steps = np.arange(1, self._tail + 1, dtype=np.float32)
        if not self.chord_rate:
            return np.cos(math.pi / 2 * steps[None, None] / (self._tail + 1)) ** 2
        # Hsieh and others (2004). Through a cylinder, p^2 is a parabola whose curvature the attenuation gives.
        inwards = np.arange(max(2, min(self._columns // 8, 12)), dtype=np.float32)
        fades = []
        for edge in (rows[:, : len(inwards)], rows[:, : -len(inwards) - 1 : -1]):
            straightened = edge**2 + (self.chord_rate * inwards) ** 2
            slopes = (straightened * (inwards - inwards.mean())).sum(axis=1, keepdims=True) / (
                inwards.var() * len(inwards)
            )
            drops = (np.maximum(slopes, 0) * steps + (self.chord_rate * steps) ** 2) / (edge[:, :1] ** 2 + 1e-20)
            fades.append(np.sqrt(np.maximum(1 - drops, 0)) * np.minimum(1, (self._tail + 1 - steps) / 8))
        return np.stack(fades, axis=1)

    def apply(
        self, images: NDArray, filtered: NDArray, view_weights: NDArray = _ONE, pixel_weights: NDArray = _ONE
    ) -> None:
        """Filter `images` [view, row, column] into `filtered` [view, column, row].

        The images are first multiplied by weights that broadcast to [view, column] and to [row, column].
        """
        fades = self._fades(images.reshape(-1, self._columns))
        self._convolution.apply(images, view_weights, pixel_weights, fades, filtered)


class HilbertFilter(RampFilter):
    """For a derivative, whose sample j lies between columns j and j + 1. It is not continued beyond its ends."""

    _tail_share = 0.0

    def _kernel(self, lags: NDArray) -> NDArray:
        return 1 / (math.pi * (lags - 0.5))

    def _curvature(self, angles: NDArray) -> NDArray:
        return 1 / np.sinc((angles - self._angle_step / 2) / math.pi)


class WindowFilter(RampFilter):
    """The window and the continuation of the rows, without the ramp."""

    def _kernel(self, lags: NDArray) -> NDArray:
        return (lags == 0).astype(float)
