"""Finding each pixel's own offset in the means of groups of views, [row, column, group]. Rows are independent.

An offset makes a stripe in the sinogram, and three things tell it from the object:

- It is the same in all groups, whereas the object moves. It shows best where the object is smooth or absent.
- What is round about the axis does not move, but it shows alike on both sides of the axis. A stripe does not.
- A detector has as much unevenness of a given width in one place as in another.

Stripes that stand alone are measured against the columns beside them. The rest are taken an octave of widths at a
time, each by a Wiener filter whose powers come from those three rules.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from volrecon._geometry.grid import centred
from volrecon._kernels.stripes import find_consensus, flank_of, measure_stripes

_LOW_PASS = np.array([-1, 4, 10, 4, -1], np.float32) / 16  # keeps cubics, so the object's curvature is no detail
_TINY = 1e-16
_FEWEST_MIRRORED = 0.25  # of the columns, for the two sides to be compared as a whole

# Octaves. Factors are on powers.
_LEEWAY = 4  # a stripe may be this much stronger than is usual
_GROWTH = (np.inf, 16, 16, 1.4, 1)  # the most by which the usual power exceeds that of the octave before
_LATER_GROWTH = 0.5
_ALIKE_GROUPS = (2, 3, 4, 8, 16)  # through which a detail of the object stays in place; later, twice as many an octave
_SHARP_OCTAVES = 3  # in which a stripe may be far stronger than is usual
_SURE = 64  # times the variance, for such a stripe
_UNMIRRORED = 4  # and times the power on the other side

# Lone stripes.
_STANDS_OUT = 4  # its power over all else that could explain it
_DOUBT = 8  # times the variance
_ALONE = 12  # times the usual power
_SHARP_FIT = 4.0  # its height over the misfit of a parabola to the columns beside it
_BROAD_FIT = 20.0
_MATCH = 0.5  # the most by which the steps at a band's two edges differ, over their mean
_BROAD_WIDTHS = (61, 43, 29, 21, 15)
_WIDEST_SHARP = 9  # columns

# Stripes that last for a part of the scan.
_FEWEST_GROUPS = 16
_SPELL = 7  # groups, in most of which a lone one must last
_CORE = 0.2  # of its height: a column with less is no part of it
_SHARPNESS = 0.6  # its least fourth difference over its height; what lingers near the axis is blunter
_LEAST_PASSING = 0.003  # as a line integral
_PERIODS = 4  # of the scan, between which the rest may drift
_DRIFTING_OCTAVES = 3


class Mirror(NamedTuple):
    """Looks at the other side of the axis."""

    axes: NDArray  # the column that sees the axis, in each row
    columns: int

    @property
    def _places(self) -> NDArray:
        return 2 * self.axes[:, None] - np.arange(self.columns)

    @property
    def exists(self) -> NDArray:
        return np.abs(self._places - (self.columns - 1) / 2) <= self.columns / 2

    def of(self, values: NDArray) -> NDArray:
        places = np.clip(self._places, 0, self.columns - 1)
        below = np.minimum(places.astype(int), self.columns - 2)
        lower, upper = (np.take_along_axis(values, below + step, axis=1) for step in (0, 1))
        return lower + (places - below).astype(np.float32) * (upper - lower)

    def highest(self, powers: NDArray, reach: int) -> NDArray:
        """Within `reach` columns of the mirror image. Where that is off the detector, anything may be there."""
        from scipy.ndimage import maximum_filter1d

        return np.where(self.exists, self.of(maximum_filter1d(powers, 2 * reach + 1)), np.float32(np.inf))


def find_stripes(means: NDArray, mirror: Mirror, widest: int) -> NDArray:
    """The offsets in each group, of stripes up to about `widest` columns wide."""
    rest = means - _sharp_stripes(means, mirror, widest)[..., None]
    rest -= _bands(rest, mirror, widest)[..., None]
    may_change = means.shape[2] >= _FEWEST_GROUPS
    if may_change:
        rest -= _passing_stripes(rest, mirror, widest)
    for width in _BROAD_WIDTHS:
        if width <= min(1.5 * widest, means.shape[1] / 4):
            rest -= _broad_stripes(rest, mirror, width)[..., None]
    # The widest octave must still fit the detector several times.
    octaves = min(widest, max(means.shape[1] // 6, 1)).bit_length()
    rest -= _common_stripes(rest, mirror, octaves)[..., None]
    if may_change:
        rest -= _drift(rest, mirror, min(octaves, _DRIFTING_OCTAVES))
    return means - rest


def _local_power(values: NDArray, reach: int) -> NDArray:
    from scipy.ndimage import uniform_filter1d

    power = np.square(values)
    for _ in range(2):
        power = uniform_filter1d(power, 2 * reach + 1, axis=1, mode="mirror")
    return np.abs(power) + _TINY


def _consensus(details: NDArray, reach: int) -> tuple[NDArray, NDArray]:
    agreed = np.empty(details.shape[:2], np.float32)
    variances = np.empty_like(agreed)
    find_consensus(np.ascontiguousarray(details), reach, agreed, variances)
    return agreed, variances


def _usual(powers: NDArray) -> NDArray:
    """In each row, a power that the object's few places do not raise."""
    return np.quantile(powers, 0.3, axis=1, keepdims=True)


def _padded(means: NDArray, columns: int) -> NDArray:
    return np.pad(means, [(0, 0), (columns, columns), (0, 0)], "reflect")


def _curvatures(means: NDArray) -> NDArray:
    return np.diff(_padded(means, 1), 2, axis=1)


def _measured(means: NDArray, suspects: NDArray, widest: int, fit: float = _SHARP_FIT) -> NDArray:
    stripes = np.zeros(suspects.shape, np.float32)
    measure_stripes(np.ascontiguousarray(means), np.ascontiguousarray(suspects), widest, fit, stripes)
    return stripes


def _sharp_suspects(curvatures: NDArray, variances: NDArray, mirror: Mirror) -> NDArray:
    from scipy.ndimage import binary_closing

    power = np.square(curvatures)
    # The channel that sees the axis is its own mirror image, and makes the worst ring of all.
    is_central = np.abs(np.arange(mirror.columns) - mirror.axes[:, None]) <= 2
    mirrored = np.where(mirror.exists & ~is_central, mirror.highest(power, 2), 0)
    doubt = _DOUBT * variances + mirrored + _ALONE * _usual(_local_power(curvatures, 2))
    return binary_closing(power > _STANDS_OUT * doubt, np.ones((1, 3)))


def _sharp_stripes(means: NDArray, mirror: Mirror, widest: int) -> NDArray:
    suspects = _sharp_suspects(*_consensus(_curvatures(means), 2), mirror)
    return _measured(means, suspects, min(widest + 2, _WIDEST_SHARP))


def _bands(means: NDArray, mirror: Mirror, widest: int) -> NDArray:
    """Broad ones with sharp edges: a step, and a like step back."""
    curvatures, variances = _consensus(_curvatures(means), 2)
    suspects = _sharp_suspects(curvatures, variances, mirror)
    # A step after a column bends the row by its height there, and by as much the other way in the next column.
    steps = (curvatures[:, :-1] - curvatures[:, 1:]) / 2
    is_step = suspects[:, :-1] & suspects[:, 1:]
    is_step &= np.abs(curvatures[:, :-1] + curvatures[:, 1:]) < _MATCH * np.abs(steps)
    bands = np.zeros_like(curvatures)
    for row in np.flatnonzero(is_step.sum(axis=1) > 1):
        last_used = -1
        for start, stop in pairwise(np.flatnonzero(is_step[row]).tolist()):
            rise = steps[row, start]
            fall = -steps[row, stop]
            if start != last_used and stop - start <= widest and abs(rise - fall) < _MATCH * abs(rise + fall) / 2:
                bands[row, start + 1 : stop + 1] = np.linspace(rise, fall, stop - start)
                last_used = stop
    return bands


def _passing_stripes(means: NDArray, mirror: Mirror, widest: int) -> NDArray:
    """Sharp ones that come or go. A median over time keeps the moment at which they do."""
    from scipy.ndimage import maximum_filter1d, median_filter

    curvatures = _curvatures(means)
    widest = min(widest + 2, _WIDEST_SHARP)
    highest = np.zeros(means.shape[:2], np.float32)
    for first in range(0, means.shape[2] - _SPELL + 1, 2):
        spell = slice(first, first + _SPELL)
        ranked = np.sort(curvatures[..., spell], axis=2)
        # The narrowest range that holds most of the groups.
        scatter = (ranked[..., _SPELL // 2 :] - ranked[..., : _SPELL // 2 + 1]).min(axis=2)
        suspects = _sharp_suspects(ranked[..., _SPELL // 2], _local_power(scatter / 2, 1), mirror)
        heights = np.abs(_measured(means[..., spell], suspects, widest))
        peaks = maximum_filter1d(heights, widest)
        fourth_differences = _curvatures(ranked[..., _SPELL // 2, None])[..., 0]
        is_sharp = maximum_filter1d(np.abs(fourth_differences), widest) > _SHARPNESS * peaks
        is_plain = is_sharp & (peaks > _LEAST_PASSING) & (heights > _CORE * peaks)
        np.maximum(highest, heights, out=highest, where=is_plain)
    # A pixel that is plainly faulty at one time is measured at all times, also where the object would hide it.
    stripes = np.zeros_like(means)
    is_faulty = highest > 0
    if is_faulty.any():
        heights = np.stack([_measured(group[..., None], is_faulty, widest, 0.0) for group in means.transpose(2, 0, 1)])
        heights = median_filter(heights[:, is_faulty], (_SPELL - 2, 1), mode="nearest")
        stripes[is_faulty] = np.clip(heights, -highest[is_faulty], highest[is_faulty]).T
    return stripes


def _height_filter(width: int) -> NDArray:
    """Gives the mean of a stripe's middle half, less the parabola through the columns on both sides of the stripe."""
    flank = flank_of(width)
    places = centred(width + 2 * flank)
    is_flank = np.abs(places) > width / 2
    is_middle = np.abs(places) <= width / 4
    powers = np.vander(places, 3)
    weights = is_middle / is_middle.sum()
    weights[is_flank] = -powers[is_middle].mean(axis=0) @ np.linalg.pinv(powers[is_flank])
    return weights


def _broad_stripes(means: NDArray, mirror: Mirror, width: int) -> NDArray:
    """Soft ones that fit within `width` columns. They show only where the object is very smooth."""
    from scipy.ndimage import correlate1d, maximum_filter1d

    heights, variances = _consensus(correlate1d(means, _height_filter(width), axis=1, mode="mirror"), width // 4)
    power = np.square(heights)
    mirrored = mirror.highest(power, width // 5)
    is_found = power > _STANDS_OUT * (_DOUBT / 2 * variances + mirrored / 2 + _ALONE * _usual(power))
    is_found &= power == maximum_filter1d(power, width + 2 * flank_of(width))
    return _measured(means, maximum_filter1d(is_found, width), width, _BROAD_FIT)


def _low_pass(means: NDArray, spacing: int) -> NDArray:
    padded = _padded(means, 2 * spacing)
    smooth = np.zeros_like(means)
    for tap, weight in enumerate(_LOW_PASS):
        smooth += weight * padded[:, tap * spacing : tap * spacing + means.shape[1]]
    return smooth


def _unmirrored_power(details: NDArray, mirror: Mirror, reach: int) -> NDArray:
    """In each row, the median power of what differs between the two sides."""
    power = _local_power(details - mirror.of(details), reach) / 2
    ranked = np.sort(np.where(mirror.exists, power, np.inf), axis=1)
    counts = mirror.exists.sum(axis=1, keepdims=True)
    return np.where(counts < _FEWEST_MIRRORED * mirror.columns, np.inf, np.take_along_axis(ranked, counts // 2, axis=1))


def _common_stripes(means: NDArray, mirror: Mirror, octaves: int, is_part: bool = False) -> NDArray:
    """The many faint ones, in the octaves of an undecimated wavelet transform."""
    stripes = np.zeros(means.shape[:2], np.float32)
    usual = np.ones((len(means), 1))
    for octave in range(octaves):
        spacing = 2**octave
        reach = spacing + 1
        smooth = _low_pass(means, spacing)
        details, variances = _consensus(means - smooth, reach)
        means = smooth
        power = _local_power(details, reach)
        growth = _GROWTH[octave] if octave < len(_GROWTH) else _LATER_GROWTH
        if is_part and octave:  # a part has too few groups to rule out the object in any but the finest
            growth = 1
        usual = np.minimum(growth * usual, np.minimum(_unmirrored_power(details, mirror, reach), 2 * _usual(power)))
        alike = _ALIKE_GROUPS[octave] if octave < len(_ALIKE_GROUPS) else spacing
        expected = np.maximum(usual - (1 if is_part else 0.5) * alike * _usual(variances), 0)
        if is_part:
            usual = expected
        expected = _LEEWAY * expected
        if octave < _SHARP_OCTAVES and not is_part:
            expected = np.maximum(expected, power - _UNMIRRORED * mirror.highest(power, 2) - _SURE * variances)
        stripes += details * expected / np.maximum(expected + alike * variances, power)
    return stripes


def _drift(means: NDArray, mirror: Mirror, octaves: int) -> NDArray:
    """Those of each period of the scan, and a straight line through time from one period to the next."""
    periods = np.array_split(np.arange(means.shape[2]), _PERIODS)
    patterns = np.stack([_common_stripes(means[..., period], mirror, octaves, is_part=True) for period in periods])
    middles = [period.mean() for period in periods]
    drift = np.empty_like(means)
    for group in range(means.shape[2]):
        before = min(max(int(np.searchsorted(middles, group)) - 1, 0), _PERIODS - 2)
        share = float((group - middles[before]) / (middles[before + 1] - middles[before]))
        drift[..., group] = (1 - share) * patterns[before] + share * patterns[before + 1]
    return drift
