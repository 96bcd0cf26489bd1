"""Measuring the noise of line integrals from the views alone.

Counting photons gives a variance of exp(p) / photons at the line integral p, and other noise grows less with p. So the
model is log(variance) = level + growth p, with a growth from 0 to 1. It is fitted to fourth differences along the rows,
in which little of the object is left, and to a low quantile of those, so that edges do not count.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

_BANDS = 8  # of line integrals, up to twice the usual one
_OCTAVES = (-24, 2)  # of a difference over the usual line integral
_BINS_AN_OCTAVE = 3
_BINS = (_OCTAVES[1] - _OCTAVES[0]) * _BINS_AN_OCTAVE
_FOURTH_DIFFERENCE = math.sqrt(70)  # its standard deviation, on white noise of 1
_QUANTILE = 0.4
_NORMAL_QUANTILE = 0.5244  # that of the size of a normal deviate
_FEWEST = 30  # differences in a band


class Noise(NamedTuple):
    deviation: float  # at the usual line integral
    growth: float


def smoothed(rays: NDArray) -> NDArray:
    """Rays [view, column, row], each averaged with its neighbours, so that its own noise hardly sets its weight."""
    padded = np.pad(rays, [(0, 0), (1, 1), (0, 0)], "edge")
    return (padded[:, :-2] + rays + padded[:, 2:]) / 3


def count_differences(rays: NDArray, is_used: NDArray, usual: float) -> NDArray:
    """A flat histogram by band and size. Those of several tiles add up."""
    if rays.shape[1] < 5:
        return np.zeros(_BANDS * _BINS)
    sizes = np.abs(np.diff(rays, 4, axis=1))
    # Air that was clipped or simulated has no noise, and says nothing of the object's.
    counts = is_used[:, :-4] & is_used[:, 4:] & (sizes > 0)
    bands = np.clip(smoothed(rays)[:, 2:-2][counts] * (_BANDS / 2 / usual), 0, _BANDS - 1).astype(int)
    octaves = np.log2(sizes[counts] / usual) - _OCTAVES[0]
    bins = np.clip(octaves * _BINS_AN_OCTAVE, 0, _BINS - 1).astype(int)
    return np.bincount(bands * _BINS + bins, minlength=_BANDS * _BINS).astype(float)


def fit_noise(histogram: NDArray, usual: float) -> Noise:
    counts = np.reshape(histogram, (_BANDS, _BINS))
    totals = counts.sum(axis=1)
    bands = np.flatnonzero(totals >= _FEWEST)
    if not bands.size:
        return Noise(0.0, 0.0)
    edges = np.linspace(*_OCTAVES, _BINS + 1)
    octaves = np.array([np.interp(_QUANTILE * totals[band], np.r_[0, counts[band].cumsum()], edges) for band in bands])
    log_variances = 2 * np.log(usual * 2**octaves / _NORMAL_QUANTILE / _FOURTH_DIFFERENCE)
    offsets = ((bands + 0.5) * 2 / _BANDS - 1) * usual
    shares = totals[bands] / totals[bands].sum()
    centred = offsets - shares @ offsets
    growth = float(np.clip(shares @ (centred * log_variances) / (shares @ centred**2), 0, 1)) if len(bands) > 1 else 0.0
    # The level is the object's, however much air there is.
    shares *= bands + 0.5
    return Noise(math.exp(shares @ (log_variances - growth * offsets) / shares.sum() / 2), growth)
