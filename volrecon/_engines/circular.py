"""Weighting and filtering of views on a circle, for parallel, fan and cone beams."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from volrecon._engines.filters import DetectorRow, RampFilter, Window, WindowFilter
from volrecon._geometry.boxes import runs
from volrecon._geometry.orbit import Orbit
from volrecon._geometry.redundancy import Redundancy
from volrecon._kernels.layout import aligned_empty
from volrecon._kernels.resampling import shift_columns

_PIECE = 2**18  # samples at a time, which stay in the cache between the steps


class Weights(NamedTuple):
    by_view: NDArray  # broadcasts to [view, column]
    by_pixel: NDArray  # and this to [row, column]


def filter_images(
    ramp: RampFilter, images: NDArray, rows: NDArray, weights: Weights, filtered: NDArray, shift: float = 0.0
) -> None:
    """Weight and filter the `rows` of `images` [view, row, column] into `filtered` [view, column, row].

    The rows are first sampled `shift` columns further on.
    """
    pixel_weights = np.broadcast_to(weights.by_pixel, (len(rows), images.shape[2])).astype(np.float32, order="C")
    is_every_row = np.array_equal(rows, np.arange(images.shape[1]))
    for views in runs(0, len(images), max(1, _PIECE // pixel_weights.size)):
        chosen = images[views] if is_every_row and not shift else images[views].take(rows, axis=1)
        if shift:
            shift_columns(chosen.reshape(-1, chosen.shape[2]), shift)
        ramp.apply(chosen, filtered[views], weights.by_view[views], pixel_weights)


def chord_rate(orbit: Orbit, material: float) -> float:
    """For a `RampFilter` that continues the rows of `orbit` as cylinders of the attenuation `material`."""
    edge_spacing = orbit.radius_seen(orbit.long_side) - orbit.radius_seen(orbit.long_side - orbit.column_pitch)
    return 2 * material * edge_spacing


class CircularFilter:
    """Prepares views so that back-projecting them with one over the squared distance gives attenuation.

    g = ramp * (p w R D cos(fan angle) cos(cone angle)), where w is the redundancy weight with the view's share of the
    turn, and R and D are the source's distances from the axis and the detector (Feldkamp, Davis and Kress, 1984).
    """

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
        self._redundancy = redundancy
        orbit = redundancy.orbit
        kind = RampFilter if is_ramp else WindowFilter
        self._ramp = kind(DetectorRow.of(orbit), columns, window, cutoff, chord_rate(orbit, material))

    def apply(self, images: NDArray, views: slice, rows: NDArray, vs: NDArray) -> NDArray:
        """The `rows` of `images`, which lie at `vs` on the detector, filtered and ordered [view, column, row]."""
        redundancy = self._redundancy
        orbit = redundancy.orbit
        filtered = aligned_empty((len(images), len(self._ramp.wanted), len(rows)))
        by_view = orbit.radii[views, None] * orbit.source_to_detector * np.cos(orbit.fan_angle(orbit.us))
        by_view *= redundancy.weights(views)
        weights = Weights(by_view, by_pixel=orbit.cone_cosines(vs))
        filter_images(self._ramp, images, rows, weights, filtered, redundancy.shift)
        return filtered
