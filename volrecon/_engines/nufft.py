"""A type-1 non-uniform FFT by Kaiser-Bessel gridding, for a stack of real images that share their frequencies."""

import math

import numpy as np
import scipy  # which loads scipy.fft on first use
from numpy.typing import NDArray

from volrecon._kernels.fourier import spread
from volrecon._kernels.isa import WIDEST, lane_numbers
from volrecon._kernels.layout import aligned_zeros

GROUP = WIDEST // 2  # images whose complex values fill one vector
_PHASES = 4096  # places between two cells at which the kernel is tabulated
_PHASE_STRIDE = 64  # fewer will do for its transform
_Y, _X, _IS_MIRRORED = range(3)


def tap_offsets(taps: int) -> NDArray:
    """How far each tap lies from a point, [phase, tap]."""
    return np.arange(taps) + 1 - taps / 2 - (np.arange(_PHASES)[:, None] + 0.5) / _PHASES


def kaiser_bessel(taps: int, oversampling: float) -> NDArray:
    """The kernel [phase, tap], with the shape that Beatty, Nishimura and Pauly (2005) give.

    K(d) = I0(b sqrt(1 - (2 d / taps)^2)) / I0(b), with b = pi sqrt((taps (1 - 1 / (2 oversampling)))^2 - 0.8).
    """
    shape = math.pi * math.sqrt((taps / oversampling * (oversampling - 0.5)) ** 2 - 0.8)
    distances = 2 * tap_offsets(taps) / taps
    kernel = np.i0(shape * np.sqrt(1 - distances**2)) / np.i0(shape)
    return kernel.astype(np.float32)


def apodisation(table: NDArray, cycles: NDArray) -> NDArray:
    """The transform of a kernel, at positions given as shares of the period."""
    phases = slice(_PHASE_STRIDE // 2, None, _PHASE_STRIDE)
    offsets = tap_offsets(table.shape[1])[phases].ravel()
    weights = table[phases].ravel()
    return np.cos(2 * math.pi * np.outer(cycles, offsets)) @ weights / (_PHASES / _PHASE_STRIDE)


class Gridder:
    """Sums 2 Re(value exp(2 pi i (ky y + kx x))) over the frequencies, where y and x count from pixel n // 2.

    Frequencies are [line, sample] in cycles a pixel. The plan is made once and serves any number of images.
    """

    def __init__(self, kys: NDArray, kxs: NDArray, shape: tuple[int, ...], taps: int, oversampling: float) -> None:
        self._shape = shape
        self._taps = taps
        self._table = kaiser_bessel(taps, oversampling)
        self._size = self.size_for(shape, taps, oversampling)
        height, length = self._size
        # The images are real, so a frequency on the left is spread as its conjugate on the right.
        kxs = (kxs + 0.5) % 1 - 0.5
        is_mirrored = kxs < 0
        kys = np.where(is_mirrored, -kys, kys)
        self._places = np.empty((*kxs.shape, 3), np.float32)
        self._places[..., _Y] = (kys * height + 1 - taps / 2) % height
        self._places[..., _Y] %= height  # rounding may have reached the end
        self._places[..., _X] = np.abs(kxs) * length + 1 + taps / 2
        self._places[..., _IS_MIRRORED] = is_mirrored
        self._grid = aligned_zeros((height, length // 2 + 2 * taps + 1, GROUP), np.complex64)
        self._pixels = [np.arange(count) - count // 2 for count in shape]
        gains = [
            size / apodisation(self._table, pixels / size)
            for pixels, size in zip(self._pixels, self._size, strict=True)
        ]
        self._gains = np.outer(*gains).astype(np.float32)

    @staticmethod
    def size_for(shape: tuple[int, ...], taps: int, oversampling: float) -> list[int]:
        halves = [max(math.ceil(count * oversampling / 2), 2 * taps + 2) for count in shape]
        return [2 * scipy.fft.next_fast_len(half, real=True) for half in halves]

    def images(self, values: NDArray, images: NDArray) -> None:
        """Fill `images` [image, y, x] from complex64 `values` [line, sample, GROUP]."""
        grid = self._grid
        taps = self._taps
        half = self._size[1] // 2
        signs = np.resize(np.array([1, -1], np.float32), WIDEST)
        spread(values.view(np.float32), self._places, self._table, signs, grid.view(np.float32), lane_numbers())
        # What was spread beyond frequency 0 and beyond the Nyquist frequency is folded back as its conjugate.
        mirrored_rows = -np.arange(len(grid)) % len(grid)
        right = grid[:, taps : taps + half + 1]
        right[:, : taps + 1] += grid[:, : taps + 1][mirrored_rows, ::-1].conj()
        right[:, half - taps :] += grid[:, taps + half :][mirrored_rows, ::-1].conj()
        columns = scipy.fft.ifft(right[:, :, : len(images)], axis=0, overwrite_x=True)
        middle = self._shape[1] // 2
        lines = np.empty((len(images), half + 1), np.complex64)
        for y, row in enumerate(self._pixels[0].tolist()):
            lines[:] = columns[row].T
            whole = scipy.fft.irfft(lines, self._size[1])
            gains = self._gains[y]
            np.multiply(whole[:, self._size[1] - middle :], gains[:middle], out=images[:, y, :middle])
            np.multiply(whole[:, : self._shape[1] - middle], gains[middle:], out=images[:, y, middle:])
        grid.fill(0)
