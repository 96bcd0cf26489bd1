"""Intensities to line integrals, and the repair of values that cannot be right."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

_ABSURD = 1e20  # a larger value is a damaged one, and would overflow in the filter


@dataclass(frozen=True, eq=False)
class FlatField:
    """The detector's reading with no object and with no beam, each [row, column]."""

    flat: NDArray
    dark: NDArray

    def line_integrals(self, intensities: NDArray, rows: slice) -> NDArray:
        """Minus the logarithm of the transmission, in place; not finite where that has no meaning."""
        beam = self.flat[rows] - self.dark[rows]
        with np.errstate(all="ignore"):
            intensities -= self.dark[rows]
            np.divide(np.where(beam > 0, beam, np.nan), intensities, out=intensities)
            return np.log(intensities, out=intensities)


def invalid(values: NDArray) -> NDArray:
    return ~(np.abs(values) < _ABSURD)


def is_sound(values: NDArray) -> bool:
    return bool(values.min() > -_ABSURD and values.max() < _ABSURD)


def fill_along_rows(image: NDArray) -> NDArray:
    """Interpolate invalid values from their own row, in place. Return the rows that have no valid value."""
    bad = invalid(image)
    hopeless = np.asarray(bad.all(axis=1))
    for row in np.flatnonzero(bad.any(axis=1) & ~hopeless):
        good, holes = np.flatnonzero(~bad[row]), np.flatnonzero(bad[row])
        image[row, holes] = np.interp(holes, good, image[row, good])
    return hopeless


def looks_like_line_integrals(samples: NDArray) -> bool:
    """Whether views [view, row, column] can only be line integrals: about zero at the sides, and small throughout."""
    if samples.dtype.kind != "f" or invalid(samples).mean() > 0.5:
        return False
    values = np.where(invalid(samples), 0, samples)
    peak, sides = float(values.max()), min(abs(float(values[..., edge].mean())) for edge in (0, -1))
    # A transmission image in a dark frame is also zero at the sides, but most of the rest is close to 1.
    could_be_transmission = 0 < peak < 1.5 and np.mean(np.abs(values[values > 0.05 * peak] - 1) < 0.03) > 0.2
    return 0 < peak < 50 and sides < 0.03 * peak and not could_be_transmission
