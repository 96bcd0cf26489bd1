"""Parallel rays from the fans of a circle or a helix.

The parallel ray with direction t that passes the axis at the distance s is the ray at the fan angle g = asin(s / R)
of the view at the angle t + g (Kak and Slaney, Principles of Computerized Tomographic Imaging, 3.4.3).
"""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from volrecon._geometry.boxes import covering
from volrecon._geometry.orbit import Orbit
from volrecon._kernels.resampling import Cubic, keys_weights, rebin


class FanRebinning:
    def __init__(self, orbit: Orbit, views: NDArray, angles: NDArray, cubic: Cubic = keys_weights) -> None:
        """`views` are numbers in the scan, which may repeat, and `angles` are theirs, rising."""
        self._views = views
        self._cubic = cubic
        self._angles = angles
        self.offsets = orbit.parallel_offsets()
        self.fan_angles = np.arcsin(self.offsets / orbit.source_to_axis)
        self._columns = orbit.column_at(orbit.u_at(self.fan_angles))

    def views_read(self, span: float) -> int:
        """The most measured views that the directions within the angle `span` need."""
        ends = np.searchsorted(self._angles, self._angles + (span + np.ptp(self.fan_angles)))
        return int((ends - np.arange(len(ends))).max()) + 2

    def rebin(self, directions: NDArray, read: Callable[[NDArray], NDArray]) -> NDArray:
        """Parallel views [direction, row, column]. read(numbers) gives measured ones as [view, column, row]."""
        count = len(self._angles)
        positions = np.interp(directions[:, None] + self.fan_angles, self._angles, np.arange(count))
        needed = covering(positions.min(), positions.max(), count)
        measured = read(self._views[needed])
        rebinned = np.empty((len(directions), measured.shape[2], len(self.offsets)), np.float32)
        rebin(measured, positions - needed.start, self._columns, self._cubic, rebinned)
        return rebinned
