"""How two coarse volumes of one object, from circles at different heights, fit together."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from volrecon._geometry.grid import centred

_SEARCH_SHARE = 0.1  # of the expected shift, on either side
_LEAST_SEARCH = 3  # slices
_LEAST_SLICES = 2  # that the volumes share
_SECTORS = 12  # whose scatter gives the error of a turn
_SMOOTHING = (0, 1, 1)  # voxels, against noise and the streaks of few views; along z it would blur the ends in


@dataclass(frozen=True)
class Match:
    shift: float  # slices by which the second volume lies above the first
    correlation: float  # of their slopes along z; 0 where they do not overlap


class Slab:
    """A volume [z, y, x] about the axis, in which 0 marks what was not covered."""

    def __init__(self, voxels: NDArray) -> None:
        from scipy.ndimage import binary_erosion, gaussian_filter

        self.values = gaussian_filter(voxels, _SMOOTHING)
        self.is_sound = binary_erosion(voxels != 0, np.ones((3, 5, 5), bool))
        # Slopes, since the cone's shading at the ends of a circle differs between the two and is smooth.
        self.slopes = np.gradient(self.values, axis=0) * self.is_sound


def correlations(first: Slab, second: Slab) -> NDArray:
    """For each shift from 1 - slices to slices - 1."""
    count = len(first.values)

    def summed(one: NDArray, other: NDArray) -> NDArray:
        pairs = one.reshape(count, -1).astype(np.float32) @ other.reshape(count, -1).astype(np.float32).T
        return np.array([np.trace(pairs, -shift, dtype=float) for shift in range(1 - count, count)])

    products = summed(first.slopes, second.slopes)
    sizes = np.sqrt(summed(first.slopes**2, second.is_sound) * summed(first.is_sound, second.slopes**2))
    first_slices, second_slices = (slab.is_sound.any(axis=(1, 2)).astype(int) for slab in (first, second))
    shared_slices = np.correlate(first_slices, second_slices, "full")
    return np.divide(products, sizes, out=np.zeros_like(sizes), where=(sizes > 0) & (shared_slices >= _LEAST_SLICES))


def best_match(curve: NDArray, expected: float) -> Match:
    """The peak of `correlations` near the `expected` shift. One at the end of the search is no peak."""
    shifts = np.arange(len(curve)) - len(curve) // 2
    near = np.flatnonzero(np.abs(shifts - expected) <= max(_LEAST_SEARCH, _SEARCH_SHARE * abs(expected)))
    if len(near) < 3 or (peak := near[curve[near].argmax()]) in (near[0], near[-1]):
        return Match(expected, 0.0)
    below, top, above = curve[peak - 1 : peak + 2]
    if min(below, above) <= 0:
        return Match(float(shifts[peak]), float(top))
    return Match(float(shifts[peak] + (above - below) / (2 * (2 * top - below - above))), float(top))


def find_turn(first: Slab, second: Slab, shift: float) -> tuple[float, float]:
    """The degrees by which the second volume is turned about z against the first, and their standard error.

    To first order, second - first = -turn d(mean)/d(angle), which is solved by least squares (Lucas and Kanade, 1981).
    """
    count, rows, columns = first.values.shape
    whole = round(shift)
    in_first = slice(max(0, whole), min(count, count + whole))
    in_second = slice(in_first.start - whole, in_first.stop - whole)
    is_sound = first.is_sound[in_first] & second.is_sound[in_second]
    mean = (first.values[in_first] + second.values[in_second]) / 2
    ys = centred(rows)[:, None]
    xs = centred(columns)
    round_axis = xs * np.gradient(mean, axis=1) - ys * np.gradient(mean, axis=2)
    # What else may differ: the rest of the shift, the scale of the values, and their level.
    terms = (-round_axis, first.slopes[in_first] + second.slopes[in_second], mean, np.ones_like(mean))
    design = np.stack([term[is_sound] for term in terms], axis=1).astype(float)
    differences = (second.values[in_second] - first.values[in_first])[is_sound]
    weight = float(design[:, 0] @ design[:, 0])
    if not weight:
        return 0.0, math.inf
    solution, *_ = np.linalg.lstsq(design, differences)
    sectors = np.broadcast_to((np.arctan2(ys, xs) / math.tau % 1 * _SECTORS).astype(int), mean.shape)[is_sound]
    pulls = np.bincount(sectors, design[:, 0] * (differences - design @ solution))
    return math.degrees(solution[0]), math.degrees(float(np.linalg.norm(pulls)) / weight)
