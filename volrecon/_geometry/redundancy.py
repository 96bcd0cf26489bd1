"""On a circle, how much each ray counts, so that every line through the object counts once."""

import math
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from volrecon._geometry.angles import Arc, find_arc, gap_warnings
from volrecon._geometry.orbit import TURN, Orbit

_NARROW_OVERLAP = 24  # pixels on the short side
_LEAST_BLEND = 16  # pixels over which the weights of an offset detector change
_NOTABLE_SHORTFALL = math.radians(0.05)
_WIDEST_BRIDGE = math.radians(30)  # that an offset detector's turn may lack and keep its wide field
_HANDOVER = math.radians(15)  # over which the opposite rays take over from those beside such a gap


def _smooth_step(x: NDArray) -> NDArray:
    return np.sin(math.pi / 2 * np.clip(x, 0, 1)) ** 2


def turn_of(orbit: Orbit) -> Arc:
    """The arc of a circular scan. An offset detector's counts as a full turn if it falls only a little short."""
    arc = find_arc(orbit.angles, TURN)
    if orbit.is_half_fan and not arc.is_closed and TURN - arc.length <= _WIDEST_BRIDGE:
        return find_arc(orbit.angles, TURN, is_closed=True)
    return arc


class Redundancy:
    """Recognises a full turn, an offset detector, a short scan or half a turn of a parallel beam.

    The weights are for `orbit`, whose columns lie `shift` further on than the measured ones.
    """

    def __init__(self, orbit: Orbit, has_opposites: bool = True) -> None:
        """Rays that climb have no opposites, so their views must go all the way round."""
        self.orbit = orbit
        self._arc = turn_of(orbit)
        self._measured = find_arc(orbit.angles, TURN)
        self._is_offset = has_opposites and self._arc.is_closed and abs(orbit.column_offset) > orbit.column_pitch
        # A parallel view is the mirror image of its opposite, so the directions alone matter.
        self._is_folded = has_opposites and orbit.beam == "parallel" and not self._is_offset
        self.radius = orbit.radius_seen(orbit.long_side if self._arc.is_closed else orbit.short_side)
        # An object that crosses one of these is truncated.
        self.outer_edges: tuple[str, ...] = ("first column", "last column")
        needed = 0.0
        if self._is_offset and orbit.short_side < _NARROW_OVERLAP * orbit.column_pitch:
            # Steep weights leave large ripples, which cancel only if opposite views are sampled as mirror images.
            half_pixel = orbit.column_pitch / 2
            self.orbit = replace(orbit, column_offset=round(orbit.column_offset / half_pixel) * half_pixel)
        if self._is_offset:
            self.outer_edges = ("last column",) if orbit.column_offset > 0 else ("first column",)
            self.note = f"full turn, detector offset by {abs(orbit.column_offset) / orbit.column_pitch:.4g} pixels"
        elif self._is_folded:
            self._arc = find_arc(orbit.angles, math.pi)
            needed = math.pi
            self.note = "each view weighted by the directions it covers"
        elif self._arc.is_closed:
            self.note = "full turn"
        else:
            needed = math.pi + 2 * orbit.fan_angle(orbit.short_side)
            self.note = f"short scan of {math.degrees(self._arc.length):.4g} degrees, Parker weights"
        self.period = math.pi if self._is_folded else TURN
        self.is_closed = self._arc.is_closed
        self.shares = self._arc.shares
        self.usual_gap = self._arc.usual_gap
        self.shift = (self.orbit.column_offset - orbit.column_offset) / orbit.column_pitch
        self.warnings = gap_warnings(self._arc.widest_gap, self._arc.usual_gap)
        if self._is_offset and not self._measured.is_closed:
            self.warnings = [
                *gap_warnings(self._measured.widest_gap, self._measured.usual_gap),
                f"the turn lacks {math.degrees(TURN - self._measured.length):.1f} degrees, which an offset detector "
                f"needs beyond {orbit.radius_seen(orbit.short_side):.4g} mm from the axis. The neighbouring views "
                "stand in, so expect streaks from what lies there.",
            ]
        if not self._arc.is_closed and needed - self._arc.length > _NOTABLE_SHORTFALL:
            self.warnings.append(
                f"the scan covers {math.degrees(self._arc.length):.1f} degrees and needs {math.degrees(needed):.1f}: "
                f"{math.degrees(needed - self._arc.length):.1f} degrees are missing. Expect shading and streaks."
            )

    def weights(self, views: slice) -> NDArray:
        """The weight of [view, column], with the angle that the view stands for."""
        shares = self._arc.shares[views, None]
        if self._is_offset and not self._measured.is_closed:
            return self._bridging_weights(views)
        if self._is_offset:
            return shares * self._offset_weights()
        if self._is_folded or self._arc.is_closed:
            return shares * np.full(self.orbit.columns, 1.0 if self._is_folded else 0.5)
        return shares * self._parker_weights(self._arc.positions[views, None])

    def _offset_weights(self) -> NDArray:
        """From 0 at the short edge to 1 at its mirror image. Equal weights in between keep the noise least."""
        orbit = self.orbit
        # Exactly 0 at the outermost pixel, or the filter would continue the view from there.
        overlap = orbit.short_side - orbit.column_pitch / 2
        blend = min(overlap, max(4 * abs(orbit.column_offset), _LEAST_BLEND * orbit.column_pitch))
        towards_edge = _smooth_step((np.abs(orbit.us) - overlap) / blend + 1)
        return (1 + np.sign(orbit.us * orbit.column_offset) * towards_edge) / 2

    def _bridging_weights(self, views: slice) -> NDArray:
        """For an offset detector whose turn has a gap. With o the offset weights and a(b) falling to 0 at the gap:

        w = o a(b) + (1 - o) (1 - a(b + pi - 2 g)) where the opposite ray exists, which is exact. Further out the views
        beside the gap stand in for it.
        """
        orbit = self.orbit
        arc = self._measured

        def presence(positions: NDArray) -> NDArray:
            return _smooth_step(positions / _HANDOVER) * _smooth_step((arc.length - positions) / _HANDOVER)

        own = self._offset_weights()
        positions = arc.positions[views, None]
        opposites = (positions + math.pi - 2 * orbit.fan_angle(orbit.us)) % TURN
        exact = arc.shares[views, None] * (own * presence(positions) + (1 - own) * (1 - presence(opposites)))
        overlap = orbit.short_side - orbit.column_pitch / 2
        has_opposite = _smooth_step((overlap - np.abs(orbit.us)) / min(overlap, _LEAST_BLEND * orbit.column_pitch))
        return has_opposite * exact + (1 - has_opposite) * self._arc.shares[views, None] * own

    def _parker_weights(self, positions: NDArray) -> NDArray:
        """The ray at (b, g) is measured again at (b + pi - 2 g, -g); the whole overscan d is used for the blend.

        w = S(b / (d + 2 g)) S((pi + d - b) / (d - 2 g)), with S(x) = sin^2(pi x / 2) between 0 and 1
        (Parker, Med. Phys. 9, 1982).
        """
        fan_angles = self.orbit.fan_angle(self.orbit.us)
        overscan = self._arc.length - math.pi
        opening = _smooth_step(positions / np.maximum(overscan + 2 * fan_angles, 1e-12))
        closing = _smooth_step((self._arc.length - positions) / np.maximum(overscan - 2 * fan_angles, 1e-12))
        return opening * closing
