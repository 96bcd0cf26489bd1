"""Measures of image quality, on arrays."""

import numpy as np
from numpy.typing import NDArray


def full_width_at_half_maximum(profile: NDArray, spacing: float) -> float:
    peak = int(profile.argmax())
    sides = (np.minimum.accumulate(side)[::-1] for side in (profile[peak::-1], profile[peak:]))
    return spacing * sum(float(np.interp(profile[peak] / 2, side, np.arange(len(side))[::-1])) for side in sides)


def transfer_function(spread: NDArray, spacing: tuple[float, ...]) -> tuple[NDArray, NDArray]:
    """Frequencies in cycles a mm, and the magnitude of the transform of a 2D `spread`, averaged over directions."""
    frequencies, angles = np.linspace(0, 0.5 / max(spacing), 65), np.linspace(0, np.pi, 12, endpoint=False)
    ys, xs = (
        np.exp(-2j * np.pi * np.multiply.outer(np.outer(frequencies, part(angles)), np.arange(count) * step))
        for part, count, step in zip((np.sin, np.cos), spread.shape, spacing, strict=True)
    )
    magnitudes = np.abs(((ys @ spread) * xs).sum(axis=-1)).mean(axis=1)
    return frequencies, magnitudes / magnitudes[0]
