"""What a list of angles covers."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from volrecon._errors import InputError
from volrecon._geometry.orbit import TURN, Orbit

_SAME_ANGLE = 1e-6


@dataclass(frozen=True, eq=False)
class Arc:
    """Views on a circle: all the way round, or with one opening."""

    is_closed: bool
    length: float
    positions: NDArray  # of each view, from the start of the arc
    shares: NDArray  # the angle that each view stands for; views at one angle split it
    usual_gap: float
    widest_gap: float  # the opening aside


def find_arc(angles: NDArray, period: float) -> Arc:
    """The arc that `angles` cover, where angles a `period` apart are the same."""
    folded = np.mod(angles - angles[0] + _SAME_ANGLE / 2, period)
    order = np.argsort(folded, kind="stable")
    is_new = np.diff(folded[order], prepend=-1) > _SAME_ANGLE
    distinct, group = folded[order][is_new], np.empty(len(angles), int)
    group[order] = np.cumsum(is_new) - 1
    gaps = np.diff(distinct, append=distinct[0] + period)  # after each distinct angle
    opening = int(gaps.argmax())
    others = np.delete(gaps, opening) if len(gaps) > 1 else gaps / 4
    # Later turns that almost repeat the first leave many tiny gaps, so the usual gap is the median by length.
    ranked = np.sort(others)
    usual = float(ranked[np.searchsorted(np.cumsum(ranked), ranked.sum() / 2)])
    stands_out = gaps[opening] > 2.5 * (usual if gaps[opening] > period / 4 else others.max())
    is_closed = not (stands_out and gaps[opening] > math.radians(5))
    first = (opening + 1) % len(gaps)
    after, before = gaps.copy(), np.roll(gaps, 1)
    if not is_closed:
        after[opening] = before[first] = usual
    shares = (after + before) / 2
    positions = np.mod(distinct - distinct[first], period) + before[first] / 2
    widest = float(gaps.max() if is_closed else others.max())
    return Arc(is_closed, float(shares.sum()), positions[group], (shares / np.bincount(group))[group], usual, widest)


def usual_step(angles: NDArray) -> float:
    """The usual angle between neighbouring views of a helix, over runs of four since a focal spot may fly."""
    gaps = np.diff(np.sort(angles))
    gaps = gaps[gaps > _SAME_ANGLE]
    return float(np.median(np.convolve(gaps, np.ones(4) / 4, "valid") if len(gaps) > 4 else gaps))


def gap_warnings(widest: float, usual: float) -> list[str]:
    if widest < max(6 * usual, math.radians(5)):
        return []
    return [
        f"no view was taken over {math.degrees(widest):.1f} degrees, where views are usually "
        f"{math.degrees(usual):.3g} apart. The neighbouring views stand in, so expect streaks."
    ]


def sparsity_warnings(orbit: Orbit, voxel_size: float) -> list[str]:
    """Full sampling takes pi / 2 directions for each voxel across the field. Streaks show below a quarter of that."""
    across = 2 * orbit.radius_seen(max(map(abs, orbit.u_edges))) / max(voxel_size, orbit.pixel_at_axis)
    step = usual_step(orbit.angles) if orbit.is_helix else find_arc(orbit.angles, TURN).usual_gap
    if math.pi / step >= math.pi / 8 * across:
        return []
    return [
        f"there are too few views for this grid: they are {math.degrees(step):.3g} degrees apart, and {across:.0f} "
        f"voxels across the field call for {math.degrees(2 / across):.2g}. Expect streaks; larger voxels with "
        "--binning help."
    ]


def check_orbit(orbit: Orbit) -> None:
    """Refuse scans from which an analytic method could only make nonsense."""
    degrees = np.degrees(orbit.angles)
    span = float(np.ptp(degrees))
    if span <= math.degrees(_SAME_ANGLE):
        raise InputError(f"all {len(degrees)} views have the same angle. Give each view's angle in degrees.")
    step = math.degrees(usual_step(orbit.angles))
    divides_radians, divides_degrees = (abs(turn / step - round(turn / step)) < 2e-3 for turn in (TURN, 360))
    if span <= 4 * math.pi + 0.1 or (step < 0.06 and divides_radians and not divides_degrees and span % 180 < 178):
        raise InputError(
            f"the angles span only {span:.4g} in steps of {step:.4g}, so they look like radians. Give them in degrees: "
            "multiply by 180 / pi."
        )
    if orbit.short_side < orbit.column_pitch:
        raise InputError(
            f"the central ray meets column {orbit.column_at(0.0):.5g} of {orbit.columns}, so the detector misses the "
            "axis. Check axis_column, which counts pixels, or detector_offset, which is in mm."
        )
    if not orbit.is_helix:
        return
    steps = np.diff(degrees)
    jumps = np.abs(np.abs(steps) - 360) < 3 * np.median(np.abs(steps))
    if span <= 360.001 and jumps.any() and jumps.mean() < 0.1 and np.median(np.abs(steps)) < 30:
        raise InputError(
            f"the angles wrap round after view {int(jumps.argmax())}, but on a helix they give the table position. "
            "Let them run on past 360 degrees (numpy.unwrap with period=360 does that)."
        )
    if span < 180:
        raise InputError(f"the helix spans only {span:.4g} degrees. Check that the angles are in degrees, not radians.")
