"""The extent of a voxel that is larger than a pixel: as samples along an axis, or as its shadow on the views."""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import NDArray

from volrecon._geometry.boxes import ViewReader
from volrecon._geometry.grid import centred
from volrecon._kernels.smoothing import smooth_rows

LARGEST_POINT = 1.1  # pixels; the mean over such a voxel hardly differs from the value at its centre
_ROUNDING = 1e-3  # of a sample
_QUARTER_TURN_STEPS = 90  # directions for which a shadow is worked out
_LAST_TAPS = (1.0, 0.75, 0.25)  # the taps beyond a shadow alternate in sign; faded so, they keep its width


def samples_in(length: float, pixel: float) -> int:
    """The fewest samples, at most a pixel apart, whose mean stands for that over `length`."""
    return 1 if length <= LARGEST_POINT * pixel else math.ceil(length / pixel - _ROUNDING)


@dataclass(frozen=True)
class Aperture:
    """Along one axis, voxel i is the weighted mean of the evenly spaced samples from i * `stride` on."""

    stride: int = 1
    weights: tuple[float, ...] = (1.0,)

    @classmethod
    def even(cls, samples: int) -> Self:
        return cls(samples, (1.0,) * samples)

    @classmethod
    def of_slices(cls, spacing: float, thickness: float, row: float) -> Self:
        """For slices of any `thickness`, which may overlap or leave gaps. `row` is the scan's resolution."""
        if samples_in(thickness, min(row, spacing)) == 1:
            return cls()
        stride = samples_in(spacing, row)
        width = thickness / spacing * stride
        count = math.ceil(width - _ROUNDING)
        weights = np.minimum(1, (width + 1) / 2 - np.abs(centred(count)))
        return cls(stride, tuple(weights.round(9).tolist()))

    @property
    def is_point(self) -> bool:
        return len(self.weights) == 1

    @property
    def middle(self) -> slice:
        """The one or two samples of a voxel that are nearest to its centre."""
        count = len(self.weights)
        return slice((count - 1) // 2, count // 2 + 1)

    def samples(self, voxels: slice) -> slice:
        return slice(voxels.start * self.stride, (voxels.stop - 1) * self.stride + len(self.weights))


class Shadow:
    """Smooths views so that a point of their reconstruction is the mean over a rectangle.

    Seen from the angle t, a rectangle of a by b pixels has the response sinc(a f cos t) sinc(b f sin t). Dividing by
    that of one pixel, which the views hold already, makes it the mean of the scan's own voxels. That is exact for
    parallel rays; in a fan the rectangle grows with the distance from the source.
    """

    def __init__(self, angles: NDArray, y_pixels: float, x_pixels: float) -> None:
        folded = np.arctan2(np.abs(np.sin(angles)), np.abs(np.cos(angles)))
        self._direction_of = np.rint(folded / (math.pi / 2) * _QUARTER_TURN_STEPS).astype(np.uint8)
        directions = np.linspace(0, math.pi / 2, _QUARTER_TURN_STEPS + 1)[:, None]
        inner = math.ceil(math.hypot(y_pixels, x_pixels) / 2)
        fade = np.array([1.0] * inner + list(_LAST_TAPS))
        frequencies = np.fft.rfftfreq(16 * len(fade))
        response = np.ones((len(directions), len(frequencies)))
        for side, across in ((x_pixels, np.cos(directions)), (y_pixels, np.sin(directions))):
            response *= np.sinc(max(side, 1) * across * frequencies) / np.sinc(across * frequencies)
        half = np.fft.irfft(response)[:, : len(fade)] * fade
        taps = np.hstack([half[:, :0:-1], half])
        self._taps = (taps / taps.sum(axis=1, keepdims=True)).astype(np.float32)

    def apply(self, images: NDArray, views: NDArray) -> NDArray:
        smoothed = np.empty(images.shape, np.float32)
        smooth_rows(np.require(images, np.float32, ["C", "W"]), self._taps[self._direction_of[views]], smoothed)
        return smoothed


@dataclass(frozen=True)
class ShadowedViews:
    views: ViewReader
    shadow: Shadow

    def __getitem__(self, key: tuple[NDArray, slice]) -> NDArray:
        return self.shadow.apply(self.views[key], key[0])
