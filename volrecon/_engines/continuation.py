"""The guess at what lies beyond the ends of a truncated row."""

import math
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from volrecon._engines.circular import chord_rate
from volrecon._engines.filters import CYLINDER_TAIL_SHARE, DetectorRow, cylinder_fades
from volrecon._geometry.orbit import Orbit

_WIDEST_FAN_ANGLE = math.radians(70)


class WiderViews:
    """Views on a wider detector, `orbit`, for a filter that cannot continue the rows as it goes."""

    def __init__(self, measured: Orbit, material: float) -> None:
        """With no `material` they stay as they are."""
        room = (measured.u_at(_WIDEST_FAN_ANGLE) - measured.long_side) / measured.column_pitch
        self._tail = max(0, int(min(CYLINDER_TAIL_SHARE * measured.columns, room))) if material else 0
        self._row = DetectorRow.of(measured)
        self._chord_rate = chord_rate(measured, material)
        self.orbit = replace(measured, columns=measured.columns + 2 * self._tail)

    def of(self, images: NDArray) -> NDArray:
        if not self._tail:
            return images
        fades = cylinder_fades(images.reshape(-1, images.shape[2]), self._row, self._chord_rate, self._tail)
        fades = fades.reshape(*images.shape[:2], 2, self._tail)
        before = images[..., :1] * fades[:, :, 0, ::-1]
        after = images[..., -1:] * fades[:, :, 1]
        return np.concatenate([before, images, after], axis=2)
