"""Measures of image quality, on arrays."""

import numpy as np
from numpy.typing import NDArray

_FREQUENCIES = 65  # from 0 to the Nyquist frequency
_DIRECTIONS = 12


def full_width_at_half_maximum(profile: NDArray, spacing: float) -> float:
    peak = int(profile.argmax())
    width = 0.0
    for side in (profile[peak::-1], profile[peak:]):
        falling = np.minimum.accumulate(side)
        distances = np.arange(len(side))
        width += float(np.interp(profile[peak] / 2, falling[::-1], distances[::-1]))
    return spacing * width


def transfer_function(spread: NDArray, spacing: tuple[float, ...]) -> tuple[NDArray, NDArray]:
    """Frequencies in cycles a mm, and the magnitude of the transform of a 2D `spread`, averaged over directions."""
    frequencies = np.linspace(0, 0.5 / max(spacing), _FREQUENCIES)
    angles = np.linspace(0, np.pi, _DIRECTIONS, endpoint=False)

    def waves(axis: int, components: NDArray) -> NDArray:
        """[frequency, direction, sample along `axis`]."""
        places = np.arange(spread.shape[axis]) * spacing[axis]
        return np.exp(-2j * np.pi * np.multiply.outer(np.outer(frequencies, components), places))

    ys = waves(0, np.sin(angles))
    xs = waves(1, np.cos(angles))
    magnitudes = np.abs(((ys @ spread) * xs).sum(axis=-1)).mean(axis=1)
    return frequencies, magnitudes / magnitudes[0]
