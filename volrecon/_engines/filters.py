"""Convolution along detector rows."""

import math
from collections.abc import Callable
from functools import cached_property

import numpy as np
import scipy.fft
from numpy.typing import NDArray

# Of the frequency over the cut-off.
WINDOWS: dict[str, Callable[[NDArray], NDArray]] = {
    "ram-lak": np.ones_like,
    "shepp-logan": lambda f: np.sinc(f / 2),
    "cosine": lambda f: np.cos(math.pi / 2 * f),
    "hamming": lambda f: 0.54 + 0.46 * np.cos(math.pi * f),
    "hann": lambda f: 0.5 + 0.5 * np.cos(math.pi * f),
}
_CACHED_SAMPLES = 2**16  # transformed at a time, so that all passes over them stay in the cache


def window_at(frequencies: NDArray, name: str, cutoff: float) -> NDArray:
    """The window at `frequencies`, which like `cutoff` are shares of the Nyquist frequency."""
    scaled = np.abs(frequencies) / cutoff
    return np.where(scaled <= 1 + 1e-9, WINDOWS[name](scaled), 0.0)


class RampFilter:
    """Filters rows of `columns` samples and returns the `wanted` columns, which may lie beyond the detector.

    Each row is first continued from its end values down to zero over a quarter of its length. That changes nothing
    where the ends are air, and removes the bright rim of a truncated object.
    """

    _tail_share = 0.25

    def __init__(
        self, columns: int, pitch: float, wanted: range, window: str, cutoff: float, angle_step: float = 0.0,
        chord_rate: float = 0.0,
    ) -> None:  # fmt: skip
        """`angle_step` is the angle between the columns of a curved detector, and 0 for a flat one.

        With a `chord_rate`, twice the attenuation times the distance between rays, rows continue as cylinders do.
        """
        self.chord_rate = chord_rate
        self._columns, self._pitch, self._angle_step = columns, pitch, angle_step
        self._window, self._cutoff, self.wanted = window, cutoff, wanted
        self._tail = int(columns * (0.75 if chord_rate else self._tail_share))
        longest_lag = max(wanted.stop + self._tail, columns + self._tail - wanted.start)
        self._length = scipy.fft.next_fast_len(max(2 * longest_lag, columns + 2 * self._tail), real=True)

    def _kernel(self, lags: NDArray) -> NDArray:
        # Sampled in space: sampling |f| instead would shift the mean of the image.
        odd = np.where(lags % 2 == 1, -1 / (math.pi * np.maximum(np.abs(lags), 1)) ** 2, 0.0)
        return np.where(lags == 0, 0.25, odd) / self._pitch

    def _curvature(self, angles: NDArray) -> NDArray:
        return np.sinc(angles / math.pi) ** -2.0

    @cached_property
    def _response(self) -> NDArray:
        lags = (np.arange(self._length) + self._length // 2) % self._length - self._length // 2
        window = window_at(2 * scipy.fft.rfftfreq(self._length), self._window, self._cutoff)
        kernel = scipy.fft.irfft(scipy.fft.rfft(self._kernel(lags)) * window, self._length)
        kernel *= self._curvature(np.clip(lags * self._angle_step, -3.0, 3.0))
        # The shift puts the first wanted column at index 0.
        return scipy.fft.rfft(np.roll(kernel, -(self._tail + self.wanted.start))).astype(np.complex64)

    def _fades(self, rows: NDArray) -> tuple[NDArray, NDArray]:
        """For `rows` of line integrals, how their first and their last value fall off outwards."""
        steps = np.arange(1, self._tail + 1, dtype=np.float32)
        if not self.chord_rate:
            return (np.cos(math.pi / 2 * steps / (self._tail + 1)) ** 2,) * 2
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
        return fades[0], fades[1]

    def apply(self, rows: NDArray, weights: NDArray | None = None) -> NDArray:
        """Filter `rows` [..., column] times `weights`, which broadcast to them."""
        tail, end = self._tail, self._tail + self._columns
        plain = rows.reshape(-1, self._columns)
        flat = plain if weights is None else (rows * weights).reshape(plain.shape)
        filtered = np.empty((len(flat), len(self.wanted)), np.float32)
        step = max(16, _CACHED_SAMPLES // self._length // 16 * 16)
        buffer = np.zeros((min(step, len(flat)), self._length), np.float32)
        for start in range(0, len(flat), step):
            part = flat[start : start + step]
            padded = buffer[: len(part)]
            padded[:, tail:end] = part
            before, after = self._fades(plain[start : start + step])
            np.multiply(part[:, :1], before[..., ::-1], out=padded[:, :tail])
            np.multiply(part[:, -1:], after, out=padded[:, end : end + tail])
            spectrum = scipy.fft.rfft(padded)
            spectrum *= self._response
            filtered[start : start + step] = scipy.fft.irfft(spectrum, self._length)[:, : len(self.wanted)]
        return filtered.reshape(*rows.shape[:-1], len(self.wanted))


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
