"""Recognising a helix whose feed varies in per-view vectors."""

import math
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from volrecon._geometry.fitting import fit_orbit
from volrecon._geometry.orbit import TURN, Orbit
from volrecon._geometry.vectors import FreePath

_FOCAL_SPOTS = np.array([1, 2, 2, 2, 1]) / 8  # a centred mean that cancels patterns of two and of four views
_SMOOTH = 0.05  # rows: heights that stray less from that mean are followed as they are
_STEADY = 0.25  # rows: a helix that strays less from a constant feed has one
_JUMP = 4  # the pitch between two views at which the table has jumped, not moved
_LEAST_SHUTTLE = 1.25 * TURN  # a shorter path that rises and falls is a saddle


def fit_varying_helix(path: FreePath) -> Orbit | None:
    """None if the feed is constant, or the path is no helix about z."""
    return fit_orbit(path, _follow_heights)


def _follow_heights(orbit: Orbit, radii: NDArray, heights: NDArray) -> Orbit | None:
    for order in (np.arange(len(heights)), np.argsort(heights)):  # as listed, or shuffled
        angles = np.empty(len(heights))
        angles[order] = np.unwrap(orbit.angles[order])
        if helix := _helix_through(replace(orbit, angles=angles), heights):
            return helix
    return None


def _helix_through(orbit: Orbit, heights: NDArray) -> Orbit | None:
    order = np.argsort(orbit.angles, kind="stable")
    angles = orbit.angles[order]
    if np.ptp(angles) <= math.pi:
        return None
    row = orbit.row_pitch * orbit.row_shrink
    smoothed = np.convolve(np.pad(heights[order], 2, "reflect", reflect_type="odd"), _FOCAL_SPOTS, "valid")
    followed = heights[order] if np.abs(smoothed - heights[order]).max() < _SMOOTH * row else smoothed

    steps = np.diff(heights[order])
    jumps = (np.abs(steps) - row) * TURN > _JUMP * orbit.rows * row * np.diff(angles)
    turns_back = np.abs(np.diff(followed)).sum() - abs(followed[-1] - followed[0]) > row
    line = np.polyval(np.polyfit(angles, followed, 1), angles)
    if jumps.any() or (turns_back and np.ptp(angles) < _LEAST_SHUTTLE) or np.abs(followed - line).max() < _STEADY * row:
        return None

    # What decides the coverage is the feed between opposite views.
    advances = np.interp(angles + math.pi, angles, followed) - followed
    helix = replace(orbit, feed=2 * float(advances[np.abs(advances).argmax()]))
    wobble = np.zeros((len(angles), 2))
    wobble[order, 1] = followed - helix.heights[order]
    return replace(helix, wobble=wobble)
