"""Noticing that views jump about on the detector. `jitter.py` finds the shifts themselves, at a far higher cost.

In a run of close views, each is nearly the mean of its neighbours. What is left is noise, unless it has the shape of
the view's own slope: then the view was shifted.
"""

import math

import numpy as np
from numpy.typing import NDArray

from volrecon._checks.sample import FEWEST_VIEWS, Sample, slopes

RUN = 20  # views
_ROWS = 32
_COLUMNS = 32, 128  # the fewest and the most
_BIN = 4  # pixels; a shift must be small beside the blur for its effect to be linear
_FEWEST_ROWS = 8
_FASTEST = 2.0  # binned pixels that the rim may move between views
_EXPLAINED = 0.5  # the share of what is left that shifts must account for,
_EXPLAINED_ALONE = 0.2  # and those along one axis, to be counted
_MEDIAN_SQUARE = 0.455  # of a normal variable of unit variance
_GAIN = math.sqrt(70) / 4  # of the weights (1, -4, 6, -4, 1) / 4 on independent shifts


def unsteadiness(run: Sample) -> float:
    """The rms in pixels of shifts that change from view to view; 0 unless they are certain."""
    views, rows, columns = run.images.shape
    sample = run.smoothed(min(_ROWS, max(_FEWEST_ROWS, rows // 2)), int(np.clip(columns // _BIN, *_COLUMNS)))
    gaps = np.diff(sample.positions)
    if views < FEWEST_VIEWS or gaps.max() * sample.images.shape[2] / 2 > _FASTEST:
        return 0.0
    images = slopes(sample.images)  # which are blind to the beam's flicker
    shares = (gaps[:-1] / (gaps[:-1] + gaps[1:])).astype(np.float32)[:, None, None]

    def bends(values: NDArray, share: NDArray) -> NDArray:
        return values[1:-1] - values[:-2] - share * (values[2:] - values[:-2])

    # Twice, since the steady swing of the object bends its path too.
    left = bends(bends(images, shares), shares[1:-1])
    usual = (images[1:-3] + images[2:-2] + images[3:-1]) / 3
    total = float(_products(left, left).sum()) + 1e-30
    explained = 0.0
    squares = 0.0
    for axis in (1, 2) if images.shape[1] >= _FEWEST_ROWS else (2,):
        gradients = np.gradient(usual, axis=axis)
        pulls = _products(left, gradients)
        shifts = pulls / (_products(gradients, gradients) + 1e-30)
        share = float(shifts @ pulls) / total
        explained += share
        if share > _EXPLAINED_ALONE:
            # The median, so that one bad view is no jitter.
            squares = max(squares, float(np.median(shifts**2)) / _MEDIAN_SQUARE * sample.bins[axis - 1] ** 2)
    return math.sqrt(squares) / _GAIN if explained > _EXPLAINED else 0.0


def _products(first: NDArray, second: NDArray) -> NDArray:
    return np.einsum("vrc,vrc->v", first, second).astype(float)
