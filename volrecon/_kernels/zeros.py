"""Judging the runs of pixels without a signal along a row."""

import numpy as np
from numpy.typing import NDArray

from volrecon._kernels.jit import inline, kernel

SOUND, FAULTY, DOUBTFUL, STARVED = range(4)
_FEW = 16  # times the floor: beside such a signal, none at all is no surprise
_DIM = 150  # times the floor: the most beside a narrow shadow
_DIP = 2  # the fall of the signal at a shadow's rim
_RIM = 2  # columns over which it falls
_WIDE = 3  # columns


@inline
def _at(row: NDArray, column: int) -> float:
    """The signal; infinite where there is none."""
    return row[column] if 0 <= column < len(row) and row[column] > 0 else np.inf


@kernel
def judge_zeros(signals: NDArray, floors: NDArray, verdicts: NDArray) -> None:
    """A run is starved if the signal fades towards it. A dead pixel has ordinary neighbours."""
    rows, columns = signals.shape
    verdicts[:] = SOUND
    for number in range(rows):
        row = signals[number]
        start = 0
        while start < columns:
            stop = start
            while stop < columns and row[stop] <= 0:
                stop += 1
            if stop > start:
                rim = min(_at(row, start - 1), _at(row, stop))
                before = _at(row, start - 1 - _RIM)
                after = _at(row, stop + _RIM)
                is_within = start > _RIM and stop + _RIM < columns
                is_wide = stop - start >= _WIDE
                is_dip = is_within and _DIP * rim < min(before, after) < np.inf
                if rim <= _FEW * floors[number] or (is_dip and (is_wide or rim <= _DIM * floors[number])):
                    verdicts[number, start:stop] = STARVED
                else:
                    verdicts[number, start:stop] = DOUBTFUL if is_wide and is_within else FAULTY
            start = stop + 1
