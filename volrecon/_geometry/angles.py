"""What a list of angles covers."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from volrecon._errors import InputError
from volrecon._geometry.orbit import TURN, Orbit

_SAME_ANGLE = 1e-6
_NOTABLE_GAP = math.radians(5)  # a narrower one is no opening, and worth no warning
_OPENING_RATIO = 2.5  # an opening is this many times wider than the other gaps
_STREAKING_RATIO = 6  # a gap this many times the usual one shows as streaks
_ENOUGH_DIRECTIONS = 120  # in half a turn
_FOCAL_SPOTS = 4  # the most places that a flying focal spot takes in turn
_COARSEST_RADIANS = 0.19  # a step; 11 degrees if it is in radians, and fine for tomosynthesis if not
_FINEST_STEP = 0.06  # degrees; a finer step may be one in radians


@dataclass(frozen=True, eq=False)
class Arc:
    """Views on a circle: all the way round, or with one opening."""

    is_closed: bool
    length: float
    positions: NDArray  # of each view, from the start of the arc
    shares: NDArray  # the angle that each view stands for; views at one angle split it
    usual_gap: float
    widest_gap: float  # the opening aside


def find_arc(angles: NDArray, period: float, is_closed: bool = False) -> Arc:
    """The arc that `angles` cover, where angles a `period` apart are the same. If it `is_closed`, no gap opens it."""
    folded = np.mod(angles - angles[0] + _SAME_ANGLE / 2, period)
    order = np.argsort(folded, kind="stable")
    is_new = np.diff(folded[order], prepend=-1) > _SAME_ANGLE
    distinct = folded[order][is_new]
    group = np.empty(len(angles), int)  # each view's place among the distinct angles
    group[order] = np.cumsum(is_new) - 1

    gaps = np.diff(distinct, append=distinct[0] + period)  # after each distinct angle
    opening = int(gaps.argmax())
    others = np.delete(gaps, opening) if len(gaps) > 1 else gaps / 4
    usual = _median_by_length(others)
    rival = usual if gaps[opening] > period / 4 else others.max()
    is_open = not is_closed and gaps[opening] > max(_OPENING_RATIO * rival, _NOTABLE_GAP)

    first = (opening + 1) % len(gaps)
    after = gaps.copy()
    before = np.roll(gaps, 1)
    if is_open:
        after[opening] = before[first] = usual
    shares = (after + before) / 2
    positions = np.mod(distinct - distinct[first], period) + before[first] / 2
    return Arc(
        is_closed=not is_open,
        length=float(shares.sum()),
        positions=positions[group],
        shares=(shares / np.bincount(group))[group],
        usual_gap=usual,
        widest_gap=float(others.max() if is_open else gaps.max()),
    )


def _median_by_length(gaps: NDArray) -> float:
    """Later turns that almost repeat the first leave many tiny gaps, which would sway the plain median."""
    ranked = np.sort(gaps)
    middle = np.searchsorted(np.cumsum(ranked), ranked.sum() / 2)
    return float(ranked[middle])


def usual_step(angles: NDArray) -> float:
    """The usual angle between neighbouring views of a helix, over runs of four since a focal spot may fly."""
    gaps = np.diff(np.sort(angles))
    gaps = gaps[gaps > _SAME_ANGLE]
    if len(gaps) > _FOCAL_SPOTS:
        gaps = np.convolve(gaps, np.ones(_FOCAL_SPOTS) / _FOCAL_SPOTS, "valid")
    return float(np.median(gaps))


def gap_warnings(widest: float, usual: float) -> list[str]:
    if widest < max(_STREAKING_RATIO * usual, _NOTABLE_GAP):
        return []
    return [
        f"no view was taken over {math.degrees(widest):.1f} degrees, where views are usually "
        f"{math.degrees(usual):.3g} apart. The neighbouring views stand in, so expect streaks."
    ]


def sparsity_warnings(orbit: Orbit, voxel_size: float) -> list[str]:
    """Full sampling takes pi / 2 directions for each voxel across the field. Few scans have that many.

    Streaks fade as the directions grow in number, whatever the grid. So a scan is called sparse below a quarter of
    full sampling only if it has under 120 directions, or one for every 16 voxels.
    """
    across = 2 * orbit.radius_seen(orbit.long_side) / max(voxel_size, orbit.pixel_at_axis)
    step = usual_step(orbit.angles) if orbit.is_helix else find_arc(orbit.angles, TURN).usual_gap
    if math.pi / step >= min(math.pi / 8 * across, max(_ENOUGH_DIRECTIONS, across / 16)) - 1e-6:
        return []
    return [
        f"there are too few views for this grid: they are {math.degrees(step):.3g} degrees apart, and {across:.0f} "
        f"voxels across the field call for {math.degrees(2 / across):.2g}. Expect streaks; larger voxels with "
        "--binning help."
    ]


def _divides(step: float, turn: float) -> bool:
    count = turn / step
    return abs(count - round(count)) < 2e-3


def doubt_about_unit(degrees: NDArray, is_helix: bool = False) -> str | None:
    """For angles that make a usual scan if they are radians, and an odd one as degrees."""
    span = float(np.ptp(degrees))
    if not (np.diff(np.sort(degrees)) > math.degrees(_SAME_ANGLE)).any():
        return None
    step = math.degrees(usual_step(np.radians(degrees)))
    suits_only_radians = _divides(step, TURN) and not _divides(step, 360)
    if span <= 2 * TURN + 0.1:
        is_doubtful = suits_only_radians or step < _COARSEST_RADIANS
    else:
        ends_on_half_turn = span % 180 >= 178
        is_doubtful = step < _FINEST_STEP and suits_only_radians and not ends_on_half_turn
    if not (is_doubtful or (is_helix and span < 180)):
        return None
    return (
        f"the angles span only {span:.4g} in steps of {step:.4g}, so they look like radians. Give them in degrees: "
        "multiply by 180 / pi."
    )


def check_orbit(orbit: Orbit) -> None:
    """Refuse scans from which an analytic method could only make nonsense."""
    degrees = np.degrees(orbit.angles)
    span = float(np.ptp(degrees))
    if span <= math.degrees(_SAME_ANGLE):
        raise InputError(f"all {len(degrees)} views have the same angle. Give each view's angle in degrees.")
    if np.diff(np.sort(orbit.angles)).max() <= _SAME_ANGLE:
        raise InputError(
            f"the {len(degrees):,} views are only {span / len(degrees):.2g} degrees apart. Check the angles."
        )
    if orbit.short_side < orbit.column_pitch:
        raise InputError(
            f"the central ray meets column {orbit.column_at(0.0):.5g} of {orbit.columns}, so the detector misses the "
            "axis. Check axis_column, which counts pixels, or detector_offset, which is in mm."
        )
    if orbit.beam != "parallel" and orbit.column_pitch > orbit.source_to_detector:
        raise InputError(
            f"a pixel of {orbit.column_pitch:g} mm is wider than its distance from the source, "
            f"{orbit.source_to_detector:g} mm. Give pixel_size and the distances in millimetres."
        )
    if not orbit.is_helix:
        return
    steps = np.abs(np.diff(degrees))
    usual = np.median(steps)
    jumps = np.abs(steps - 360) < 3 * usual
    has_rare_jumps = 0 < jumps.mean() < 0.1
    if span <= 360.001 and has_rare_jumps and usual < 30:
        raise InputError(
            f"the angles wrap round after view {int(jumps.argmax())}, but on a helix they give the table position. "
            "Let them run on past 360 degrees (numpy.unwrap with period=360 does that)."
        )
