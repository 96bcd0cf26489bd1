"""Comparing each ray with the same line measured from its other end.

The ray at the angle b and the fan angle g is measured again at (b + pi - 2 g, -g). So the rays with one direction t,
at b = t + g, are the mirror image of those with the direction t + pi. In a cone beam that is exact for the line
through both sources, which on a helix meets one detector as far above its middle as it meets the other below. It is
nearly true above and below that line, so each height is weighed by how well it agrees.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from volrecon._checks.pose import Pose
from volrecon._checks.sample import LAG, Sample, blurred, slopes
from volrecon._geometry.orbit import TURN, Orbit

_GOLDEN = (math.sqrt(5) - 1) / 2  # its multiples spread evenly, and fall into step with no grid
_LEAST_REACH = math.radians(1)  # by which views are extrapolated beyond the ends of the scan
_MOST_REACH = math.radians(4)
_FLOOR = 2e-4  # of the detail: differences below this are beneath notice
_FLAT_LEVELS = 6
_FLAT_PARTING = 0.5  # pixels by which a ray and its opposite part at the rim
_HELIX_PARTING = 0.1
_FEWEST_PAIRS = 8
_FEWEST_DIRECTIONS = 3
_MOST_PITCH = 1.8  # beyond which opposite rays share no height
_FEWEST_HELIX_ROWS = 4


def spread(count: int, start: float = 0.5) -> NDArray:
    return (start + _GOLDEN * np.arange(count)) % 1


@dataclass(frozen=True, eq=False)
class Lines:
    """Rows of parallel rays, each with its opposites."""

    directions: NDArray  # [direction], as stated angles from the sample's first view
    levels: NDArray  # [level], above the line through both sources, in mm at the axis
    us: NDArray  # [direction, ray] on the upright detector


@dataclass(frozen=True, eq=False)
class Agreement:
    """The slopes of rays [level, direction, ray] and of their opposites, both 0 where either was not measured."""

    first: NDArray
    second: NDArray
    is_known: NDArray
    floor: float

    @cached_property
    def differences(self) -> NDArray:
        return self.first - self.second

    @cached_property
    def counts(self) -> NDArray:
        return self.is_known.sum(axis=(1, 2))

    @property
    def has_pairs(self) -> bool:
        return bool(self.counts.sum() >= _FEWEST_PAIRS)

    def within(self, other: "Agreement") -> "Agreement":
        """Only those rays that `other` has too."""
        is_known = self.is_known & other.is_known
        return Agreement(self.first * is_known, self.second * is_known, is_known, self.floor)

    def _by_level(self, values: NDArray) -> NDArray:
        return np.einsum("ldr,ldr->l", values, values).astype(float) / np.maximum(self.counts, 1)

    def _overall(self, by_level: NDArray) -> float:
        """The geometric mean, which is the likelihood if each level has an error of its own size."""
        if not self.has_pairs:
            return 1.0
        return math.exp(np.average(np.log(by_level), weights=self.counts))

    @cached_property
    def residuals(self) -> NDArray:
        """For each level, the mean square difference."""
        return self._by_level(self.differences) + self.floor

    @property
    def residual(self) -> float:
        return self._overall(self.residuals)

    @cached_property
    def misfit(self) -> float:
        """0 if opposite rays agree, and about 1 if they have nothing in common or show nothing."""
        return self._overall(self.residuals / (self._by_level(self.first) + self._by_level(self.second) + self.floor))

    @property
    def has_directions(self) -> bool:
        """Enough to tell what moves from what does not."""
        return self.first.shape[1] >= _FEWEST_DIRECTIONS

    def _varying(self, values: NDArray) -> NDArray:
        """Without what all directions share, such as the faults of pixels."""
        usual = values.sum(axis=1, keepdims=True) / np.maximum(self.is_known.sum(axis=1, keepdims=True), 1)
        return (values - usual) * self.is_known

    @property
    def moving_residual(self) -> float:
        """The mean square of that part of the differences which varies with the direction."""
        differences = self._varying(self.differences) if self.has_directions else self.differences
        return self._overall(self._by_level(differences) + self.floor)

    @property
    def moving_misfit(self) -> float:
        """As `misfit`, of what varies with the direction. Each level counts by how much it shows."""
        if not (self.has_directions and self.has_pairs):
            return 1.0
        first = self._varying(self.first)
        second = self._varying(self.second)
        differing = (self._by_level(first - second) + self.floor) @ self.counts
        return float(differing / ((self._by_level(first) + self._by_level(second) + self.floor) @ self.counts))


class Opposites:
    """A smoothed sample, to be compared with itself under any pose.

    About `lines` rows of rays are compared. `is_flat` is for the slight turn of the rays that a wrong distance makes.
    The lines then keep close to the one through both sources, where a cone beam is exact, and take more directions.
    And they are blurred in place of the sample's rows, in which a blur mixes directions and adds 1% to the distance.
    """

    def __init__(self, orbit: Orbit, sample: Sample, lines: int, is_flat: bool = False) -> None:
        self.orbit = orbit
        self.sample = sample
        self._lines = lines
        self._is_flat = is_flat
        self._compared: dict[Pose, Agreement] = {}
        self._pitch = sample.bins[1] * orbit.column_pitch
        self._floor = _FLOOR * float(sample.detail.mean()) + 1e-30
        self._reach = float(np.clip(0.75 * sample.step, _LEAST_REACH, _MOST_REACH))
        self._gaps = np.diff(sample.positions)
        self._usual_gap = float(np.median(self._gaps))
        # With too few rows the nearest row stands in for the right one, and the feed cannot be seen.
        self.sees_heights = orbit.rows >= _FEWEST_HELIX_ROWS and orbit.pitch < _MOST_PITCH

    def of_what_moves(self) -> "Opposites":
        moving = Opposites(self.orbit, self.sample.moving(), self._lines)
        moving._floor = self._floor / 10
        return moving

    def overlap(self, pose: Pose) -> float:
        """The range of directions in which some ray has an opposite; negative if there is none."""
        return self.sample.positions[-1] * pose.span - math.pi + self._half_fan(pose)

    def has_pairs(self, pose: Pose) -> bool:
        return self.overlap(pose) > -2 * self._reach * pose.span

    def _half_fan(self, pose: Pose) -> float:
        return float(pose.fan_angles(self.orbit, np.array(self._half_width(pose))))

    def _half_width(self, pose: Pose) -> float:
        """Of the part of the sample that lies on both sides of the axis."""
        first, last = self.sample.column_numbers[[0, -1]]
        return max(min(pose.axis - first, last - pose.axis) * self.orbit.column_pitch, 4 * self._pitch)

    def lines(self, pose: Pose) -> Lines:
        directions = self._directions(pose)
        count = int(self._half_width(pose) / self._pitch)
        # Rays that fell on the pixels would share less noise than those between them, and draw the axis there.
        us = (np.arange(-count, count) + spread(len(directions))[:, None]) * self._pitch
        return Lines(directions, self._levels(pose, self._lines // len(directions)), us.astype(np.float32))

    def _directions(self, pose: Pose) -> NDArray:
        positions = self.sample.positions
        room = max(0.0, self.overlap(pose)) / pose.span
        middle = (positions[-1] - math.pi / pose.span) / 2
        levels = min(self.sample.images.shape[1], _FLAT_LEVELS if self._is_flat else self._lines)
        most = max(math.isqrt(2 * self._lines), self._lines // levels)
        count = int(np.clip(room / min(self._usual_gap, self._gaps[0]) + 1, 1, most))
        directions = middle + room * ((np.arange(count) + 0.5) / count - 0.5)
        if self.orbit.beam != "parallel" or count == 1:
            return directions
        return positions[np.unique(np.abs(positions - directions[:, None]).argmin(axis=1))]

    def _levels(self, pose: Pose, count: int) -> NDArray:
        """Most where the rows show most, and in a cone beam where opposite rays part least."""
        orbit = self.orbit
        sample = self.sample
        shrink = orbit.row_shrink
        heights = (sample.row_numbers - orbit.row_at(0.0)) * orbit.row_pitch * shrink
        row_height = sample.bins[0] * orbit.row_pitch * shrink
        if len(heights) == 1:
            return heights
        if self._is_flat and pose.feed and self.sees_heights and heights[0] < 0 < heights[-1]:
            # A helix shows each part at one level in one direction only, so the parting would not cancel.
            return np.array([-1, 0, 1]) * min(_HELIX_PARTING / max(self._half_fan(pose), 1e-9), 1) * row_height
        merit = np.sqrt(np.maximum(sample.detail - sample.roughness, 0.01 * sample.detail) + self._floor)
        if pose.feed and self.sees_heights:
            lift = abs(pose.feed) / 4
            is_shared = (heights > heights[0] + lift) & (heights < heights[-1] - lift)
            merit = is_shared + 1e-6 * (np.abs(heights - heights.mean()) < row_height)
        if orbit.beam == "cone":
            parting = heights * self._half_fan(pose) / max(row_height, self._pitch * shrink)
            merit = merit / (1 + (parting / _FLAT_PARTING) ** 4 if self._is_flat else 1 + parting**2)
        count = min(count, len(heights), _FLAT_LEVELS if self._is_flat and orbit.beam == "cone" else count)
        edges = np.append(heights - row_height / 2, heights[-1] + row_height / 2)
        shares = np.append(0, np.cumsum(merit)) / merit.sum()
        return np.clip(np.interp((np.arange(count) + 0.5) / count, shares, edges), heights[0], heights[-1])

    def _measured(self, pose: Pose, lines: Lines, side: int) -> tuple[NDArray, NDArray]:
        """The slopes along the lines (side 1) or along their opposites (-1), and where they were measured."""
        orbit = self.orbit
        us = side * lines.us
        fan_angles = pose.fan_angles(orbit, us)
        # From the direction that lies midway between the two.
        turned = (-fan_angles if pose.is_reversed else fan_angles) - side * math.pi / 2
        positions = lines.directions[:, None] + (math.pi / 2 + turned) / pose.span
        # The levels keep their place on the detector, or a change of distance would also change what is compared.
        rise = pose.feed / TURN * (pose.distance / orbit.source_to_detector if orbit.beam == "cone" else 1)
        vs = lines.levels.astype(np.float32)[:, None, None] - rise * turned
        if orbit.beam == "cone":
            vs /= orbit.row_shrink * np.cos(fan_angles) ** (1 if orbit.curved else 2)
        values, is_known = self._interpolated(positions, *pose.pixels_at(orbit, us, vs))
        if self._is_flat:
            values = blurred(blurred(values, 2), 2)[..., 2:-2]
            is_known = is_known[..., 4:] & is_known[..., :-4]
        return slopes(values), is_known[..., LAG:] & is_known[..., :-LAG]

    def _interpolated(self, positions: NDArray, rows: NDArray, columns: NDArray) -> tuple[NDArray, NDArray]:
        sample = self.sample
        count, height, width = sample.images.shape
        views = np.clip(np.searchsorted(sample.positions, positions) - 1, 0, count - 2)
        past = positions - sample.positions[views]
        gaps = self._gaps[views]
        is_near = (past > -self._reach) & (past < gaps + self._reach)
        is_bridged = np.minimum(past, gaps - past) < 2 * self._usual_gap + self._reach
        rows = (rows - sample.origin[0]) / sample.bins[0]
        columns = (columns - sample.origin[1]) / sample.bins[1]
        # The outermost columns were not blurred.
        is_known = is_near & is_bridged & (columns >= 1) & (columns <= width - 2)
        is_inside = (rows > -0.01) & (rows < height - 0.99)
        is_known = is_known & (is_inside | (not self.sees_heights or height == 1))

        rows = np.clip(rows, 0, max(0, height - 1.001))
        columns = np.clip(columns, 0, width - 1.001)
        below = np.floor(rows)
        left = np.floor(columns)
        corners = (views * height + below.astype(np.intp)) * width + left.astype(np.intp)
        pixels = sample.images.reshape(-1)
        column_shares = (columns - left).astype(np.float32, copy=False)
        row_shares = (rows - below).astype(np.float32, copy=False)

        def along_row(start: int) -> NDArray:
            return _between(pixels[start:].take(corners), pixels[start + 1 :].take(corners), column_shares)

        def in_view(start: int) -> NDArray:
            return along_row(start) if height == 1 else _between(along_row(start), along_row(start + width), row_shares)

        return _between(in_view(0), in_view(height * width), (past / gaps).astype(np.float32)), is_known

    def noise_gain(self, pose: Pose) -> float:
        """The variance of a difference over that of a view. Extrapolation at the ends of a half turn raises it."""
        missing = max(0.0, math.pi / pose.span - self.sample.positions[-1]) if self.overlap(pose) < 0 else 0.0
        shares = missing / 2 / self._gaps[[0, -1]]
        return float(np.sum(shares**2 + (1 + shares) ** 2))

    def compare(self, pose: Pose, lines: Lines | None = None) -> Agreement:
        if lines is None:
            if pose not in self._compared:
                self._compared[pose] = self.compare(pose, self.lines(pose))
            return self._compared[pose]
        first, has_first = self._measured(pose, lines, 1)
        second, has_second = self._measured(pose, lines, -1)
        is_known = has_first & has_second
        return Agreement(first * is_known, second * is_known, is_known, self._floor)

    def search_axis(self, pose: Pose) -> Pose:
        """The pose with the best of all positions of the axis, to about half a column of the sample.

        Moving the axis turns all directions by the same angle, so opposites stay opposites and only slide.
        """
        columns = self.sample.column_numbers
        centred = pose.with_value("axis", columns.mean())
        lines = self.lines(centred)
        first, has_first = self._measured(centred, lines, 1)
        second, has_second = self._measured(centred, lines, -1)
        width = first.shape[-1]

        def sums(ours: NDArray, theirs: NDArray) -> NDArray:
            """[level, slide]: the sum of ours[i + slide] * theirs[i], for slides from 1 - width on."""
            products = (ours * theirs.conj()).sum(axis=1)
            return np.roll(np.fft.irfft(products, 2 * width), width - 1, axis=-1)[:, :-1]

        def spectra(values: NDArray, is_known: NDArray) -> NDArray:
            values = values.astype(float)
            return np.fft.rfft([is_known, values * is_known, values**2 * is_known], 2 * width)

        ours = spectra(first, has_first)
        theirs = spectra(second, has_second)
        counts = np.maximum(sums(ours[0], theirs[0]).round(), 0)
        energy = np.maximum(sums(ours[2], theirs[0]) + sums(ours[0], theirs[2]), 0)
        residual = np.maximum(energy - 2 * sums(ours[1], theirs[1]), 0)
        # A narrow overlap matches by chance, so it must also hold some of the scan's detail.
        doubt = (self._floor * np.maximum(counts, 1)) + 0.01 * energy.max(axis=1, keepdims=True)
        logs = (counts * np.log((residual + doubt) / (energy + doubt))).sum(axis=0) / np.maximum(counts.sum(axis=0), 1)
        logs[counts.sum(axis=0) < max(_FEWEST_PAIRS, 0.06 * counts.sum(axis=0).max())] = 0
        best = int(logs.argmin())
        slide = best - (width - 1.0)
        if 0 < best < len(logs) - 1 and (bend := logs[best - 1] - 2 * logs[best] + logs[best + 1]) > 0:
            slide += (logs[best - 1] - logs[best + 1]) / (2 * bend)
        return centred.with_value("axis", centred.axis + slide / 2 * self.sample.bins[1]) if logs[best] < 0 else pose


def _between(low: NDArray, high: NDArray, shares: NDArray) -> NDArray:
    """Uses up `high`."""
    high -= low
    high *= shares
    high += low
    return high
