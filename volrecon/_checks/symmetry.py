"""The axis of a scan without opposite rays, such as laminography.

The mean view of whole turns is the view of the object's mean over its rotations, so each row of it is symmetric about
the axis. On a helix that holds only roughly, for the sum of the rows.
"""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from volrecon._geometry.angles import find_arc
from volrecon._geometry.boxes import ViewReader, runs
from volrecon._geometry.orbit import TURN

_VIEWS = 90
_ROWS = 128  # about the middle
_BANDS = 8
_BLUR = 1.5  # columns, against the pattern of the detector's own pixels
_LEAST_OVERLAP = 0.25  # of the columns
_GOOD_FIT = 0.15
_CLEARLY_WORSE = 4  # times the least misfit
_LEAST_ERROR = 0.75  # columns


@dataclass(frozen=True)
class Symmetry:
    misfits: NDArray  # for an axis at each half column: 0 for perfect symmetry, and about 1 for none

    @property
    def is_found(self) -> bool:
        return bool(self.misfits.min() < _GOOD_FIT)

    @property
    def axis(self) -> float:
        best = int(self.misfits.argmin())
        before, at, after = np.pad(self.misfits, 1, "edge")[best : best + 3]
        return (best + (before - after) / max(2 * (before - 2 * at + after), 1e-12)) / 2

    def contradicts(self, column: float) -> bool:
        misfit = np.interp(2 * column, np.arange(len(self.misfits)), self.misfits)
        is_elsewhere = abs(column - self.axis) > _LEAST_ERROR
        return bool(self.is_found and is_elsewhere and misfit > _CLEARLY_WORSE * self.misfits.min())


def find_symmetry(views: ViewReader, shape: tuple[int, int, int], angles: NDArray, is_helix: bool) -> Symmetry | None:
    """None unless the views go all the way round."""
    from scipy.ndimage import gaussian_filter1d
    from scipy.signal import fftconvolve

    if not find_arc(angles, TURN).is_closed:
        return None
    count, rows, columns = shape
    wanted = _VIEWS * (math.ceil(np.ptp(angles) / TURN) if is_helix else 1)
    chosen = np.sort(np.argsort(angles)[:: max(1, count // min(wanted, 4 * _VIEWS))])
    band = slice(max(0, (rows - _ROWS) // 2), min(rows, (rows + _ROWS) // 2))
    shares = find_arc(angles[chosen], TURN).shares
    mean = sum(np.tensordot(shares[part], views[chosen[part], band], 1) for part in runs(0, len(chosen), 4))
    bands = np.array_split(np.asarray(mean), 1 if is_helix else min(_BANDS, rows))
    slopes = gaussian_filter1d([part.mean(axis=0) for part in bands], _BLUR, order=1, mode="nearest")

    # Slopes are odd about the axis c: the misfit is sum((g(i) + g(2 c - i))^2) over sum(g(i)^2 + g(2 c - i)^2).
    products = fftconvolve(slopes, slopes, axes=1).sum(axis=0)
    energies = np.convolve(np.square(slopes).sum(axis=0), np.ones(columns))
    overlaps = np.convolve(np.ones(columns), np.ones(columns))
    is_judged = (overlaps >= _LEAST_OVERLAP * columns) & (energies > _LEAST_OVERLAP * energies.max())
    return Symmetry(np.where(is_judged, 1 + products / np.maximum(energies, 1e-30), 1.0))
