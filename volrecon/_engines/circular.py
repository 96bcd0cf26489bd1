"""Weighting and filtering of views on a circle, for parallel, fan and cone beams."""

import numpy as np
from numpy.typing import NDArray

from volrecon._engines.filters import RampFilter, Window, WindowFilter
from volrecon._geometry.boxes import runs
from volrecon._geometry.redundancy import Redundancy
from volrecon._kernels.layout import aligned_empty
from volrecon._kernels.resampling import shift_columns

_PIECE = 2**18  # samples at a time, which stay in the cache between the steps


def filter_images(
    ramp: RampFilter, images: NDArray, rows: NDArray, view_weights: NDArray, pixel_weights: NDArray, filtered: NDArray,
    shift: float = 0.0,
) -> None:  # fmt: skip
    """Weight and filter the `rows` of `images` [view, row, column] into `filtered` [view, column, row].

    The rows are first sampled `shift` columns further on.
    """
    pixel_weights = np.broadcast_to(pixel_weights, (len(rows), images.shape[2])).astype(np.float32, order="C")
    is_every_row = np.array_equal(rows, np.arange(images.shape[1]))
    for views in runs(0, len(images), max(1, _PIECE // pixel_weights.size)):
        chosen = images[views] if is_every_row and not shift else images[views].take(rows, axis=1)
        if shift:
            shift_columns(chosen.reshape(-1, chosen.shape[2]), shift)
        ramp.apply(chosen, filtered[views], view_weights[views], pixel_weights)


class CircularFilter:
    """Prepares views so that back-projecting them with one over the squared distance gives attenuation."""

    def __init__(
        self,
        redundancy: Redundancy,
        columns: range,
        window: Window,
        cutoff: float,
        material: float,
        is_ramp: bool = True,
    ) -> None:
        """Truncated rows are continued as cylinders of the attenuation `material`, if that is given."""
        self._redundancy, orbit = redundancy, redundancy.orbit
        angle_step = orbit.column_pitch / orbit.source_to_detector if orbit.curved else 0.0
        edge = max(map(abs, orbit.u_edges))
        spacing = orbit.radius_seen(edge) - orbit.radius_seen(edge - orbit.column_pitch)
        self._ramp = (RampFilter if is_ramp else WindowFilter)(
            orbit.columns, orbit.column_pitch, columns, window, cutoff, angle_step, 2 * material * spacing
        )

    def apply(self, images: NDArray, views: slice, rows: NDArray, vs: NDArray) -> NDArray:
        """The `rows` of `images`, which lie at `vs` on the detector, filtered and ordered [view, column, row]."""
        redundancy, orbit = self._redundancy, self._redundancy.orbit
        filtered = aligned_empty((len(images), len(self._ramp.wanted), len(rows)))
        weights = orbit.radii[views, None] * orbit.source_to_detector * np.cos(orbit.fan_angle(orbit.us))
        weights *= redundancy.weights(views)
        filter_images(self._ramp, images, rows, weights, orbit.cone_cosines(vs), filtered, redundancy.shift)
        return filtered
