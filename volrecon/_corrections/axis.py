"""Finding the axis and the detector's roll from lines that the scan measured twice."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from volrecon._geometry.angles import find_arc, usual_step
from volrecon._geometry.boxes import covering, runs
from volrecon._geometry.orbit import TURN, Orbit

_VIEWS_A_TURN, _PAIRED_VIEWS, _ROLL_VIEWS = 360, 180, 120
_COARSE_COLUMNS = 128
_GROUPS = 4  # of the pairs, whose separate answers show how sure the whole is
LOW_CONFIDENCE = 0.5


@dataclass(frozen=True)
class Estimate:
    value: float
    uncertainty: float
    confidence: float  # from 0 to 1
    misfit: float = 1.0


def _blurred(images: NDArray, sigma: float) -> NDArray:
    from scipy.ndimage import gaussian_filter1d

    return gaussian_filter1d(images, sigma, axis=-1, mode="nearest")


class Opposites:
    """A few rows of a few views, from which a ray and its opposite are compared for any position of the axis."""

    def __init__(self, orbit: Orbit, views: Any) -> None:
        self._orbit, order = orbit, np.argsort(orbit.angles, kind="stable")
        arc = None if orbit.is_helix else find_arc(orbit.angles, TURN)
        self._is_closed = bool(arc and arc.is_closed)
        angles = orbit.angles - orbit.angles[order[0]] if arc is None else arc.positions
        order = np.argsort(angles, kind="stable")
        order = order[np.diff(angles[order], prepend=-1) > 1e-6]
        step = usual_step(angles)
        # A half turn of a parallel beam measures no line twice, but its two ends meet.
        self._joins_ends = orbit.beam == "parallel" and arc is not None and np.ptp(angles) < math.radians(186)
        rows = self._rows(views, order)
        if self._joins_ends:
            near = max(1.5 * step, min(math.radians(2), 15 * step))
            overlap = max(0.0, np.ptp(angles) - math.pi) / 2
            middle = (angles[order[0]] + angles[order[-1]]) / 2
            self._joints = middle - math.pi / 2, middle + math.pi / 2
            order = order[
                np.abs(np.abs(angles[order] - middle) - math.pi / 2)
                <= near + overlap + max(0, math.pi - np.ptp(angles)) / 2
            ]
        else:
            order = order[:: max(1, int(TURN / step / _VIEWS_A_TURN))]
            if orbit.is_helix:
                order = self._best_turns(views, order, angles, rows)
        self._angles, self._first_row = angles[order], rows.start
        self._images = _blurred(views[order, rows], 1.5)

    def _rows(self, views: Any, order: NDArray) -> slice:
        orbit = self._orbit
        if orbit.beam == "cone" or orbit.is_helix:
            reach = 2 + abs(orbit.feed) * 0.45 / orbit.row_shrink / orbit.row_pitch
            return covering(orbit.row_at(0.0) - reach, orbit.row_at(0.0) + reach, orbit.rows)
        # Any row will do, so those that show the most.
        detail = np.abs(np.diff(_blurred(views[order[[0, len(order) // 3]], slice(0, orbit.rows)], 3))).sum(axis=(0, 2))
        count = min(orbit.rows, 32 if self._joins_ends else 5)
        first = int(np.convolve(detail, np.ones(count), "valid").argmax())
        return slice(first, first + count)

    @staticmethod
    def _best_turns(views: Any, order: NDArray, angles: NDArray, rows: slice) -> NDArray:
        """A turn and a half where the object is thickest."""
        probes = order[np.linspace(0, len(order) - 1, 9).astype(int)[1:-1]]
        middle = angles[probes[views[probes, rows].mean(axis=(1, 2)).argmax()]]
        middle = np.clip(middle, 0.8 * TURN, max(0.8 * TURN, angles.max() - 0.8 * TURN))
        return order[np.abs(angles[order] - middle) <= 0.8 * TURN]

    def _at_joint(self, images: NDArray, joint: float) -> NDArray:
        near = np.abs(self._angles - joint) < math.pi / 2
        design = np.vander(self._angles[near] - joint, min(2, int(near.sum())), increasing=True)
        return np.tensordot(np.linalg.pinv(design)[0], images[near], 1)

    def _pairs(self, images: NDArray, axis: float, stride: int, direction: int) -> tuple[NDArray, NDArray]:
        """Rays [view or row, ..., column] and their opposites, NaN where there is none. Twice `axis` is whole."""
        orbit, mirror = self._orbit, round(2 * axis)
        columns = np.arange(max(0, mirror - orbit.columns + 1), min(orbit.columns, mirror + 1), stride)
        if self._joins_ends:
            first, last = (self._at_joint(images, joint) for joint in self._joints)
            return first[:, columns], last[:, mirror - columns]
        us = (columns - axis) * orbit.column_pitch
        advance = math.pi - 2 * direction * orbit.fan_angle(us)
        own = np.arange(0, len(self._angles), max(1, len(self._angles) * stride // (2 * _PAIRED_VIEWS)))
        angles, targets = self._angles, self._angles[own, None] + advance
        if self._is_closed:
            angles, targets = np.append(angles, angles[0] + TURN), (targets - angles[0]) % TURN + angles[0]
        places = np.interp(targets, angles, np.arange(len(angles)), left=np.nan, right=np.nan)
        before = np.minimum(np.nan_to_num(places).astype(int), len(angles) - 2)
        # The line between two sources on a helix meets one detector as far above as the other below.
        lift = orbit.rise * advance / 2 / orbit.row_shrink / orbit.row_pitch
        middle = (
            orbit.row_at(0.0) - self._first_row if orbit.beam == "cone" or orbit.is_helix else (images.shape[1] - 1) / 2
        )
        rays = self._between_rows(images, own[:, None], middle + lift, columns)
        early, late = (
            self._between_rows(images, (before + k) % len(images), middle - lift, mirror - columns) for k in (0, 1)
        )
        return rays, early + (places - before) * (late - early)

    @staticmethod
    def _between_rows(images: NDArray, views: NDArray, rows: NDArray, columns: NDArray) -> NDArray:
        rows = np.clip(rows, 0, images.shape[1] - 1)
        lower, upper = images[views, rows.astype(int), columns], images[views, np.ceil(rows).astype(int), columns]
        return lower + rows % 1 * (upper - lower)

    def _misfits(self, images: NDArray, axis: float, stride: int, direction: int) -> tuple[float, NDArray]:
        """The squared difference as a share of the variance, and that difference in each group."""
        rays, opposites = self._pairs(images, axis, stride, direction)
        known = np.isfinite(opposites)
        if known.sum() < 8:
            return 1.0, np.full(_GROUPS, 1e9)
        squares = (rays - opposites)[known] ** 2
        groups = np.broadcast_to(np.arange(known.shape[1]) // 6 % _GROUPS, known.shape)[known]
        # Air matches air anywhere, so a pairing must also show some of the object's variance.
        floor = 1e-3 * self._variance + 1e-30
        share = (squares.mean() + floor) / (rays[known].var() + opposites[known].var() + floor)
        return float(share), np.bincount(groups, squares, _GROUPS) / len(squares)

    def find_axis(self, direction: int = 1) -> Estimate:
        """The column of the axis, if the scan turned as its angles say (1) or the other way (-1)."""
        from scipy.ndimage import uniform_filter1d

        columns = self._orbit.columns
        images = self._images if self._joins_ends else uniform_filter1d(self._images, 3, axis=1, mode="nearest")
        self._variance, stride = float(images.var()), max(1, columns // _COARSE_COLUMNS)
        margin = max(3.0, (0.2 if self._joins_ends or not self._is_closed else 0.03) * columns)
        coarse, candidates = _blurred(images, stride), np.arange(round(margin), columns - margin, stride, dtype=float)
        if not len(candidates) or len(self._angles) < 4:
            return Estimate((columns - 1) / 2, math.inf, 0.0)
        shares = np.array([self._misfits(coarse, axis, stride, direction)[0] for axis in candidates])
        near = candidates[shares.argmin()] + np.arange(-2 * stride - 4, 2 * stride + 5) / 2
        fine = [self._misfits(images, axis, 1, direction) for axis in near]
        squares = np.array([groups for _, groups in fine])
        best = int(np.clip(np.argmin([share for share, _ in fine]), 2, len(near) - 3))

        def vertex(costs: NDArray) -> float:
            curvature, slope, _ = np.polyfit(near[best - 2 : best + 3] - near[best], costs[best - 2 : best + 3], 2)
            return float(near[best] + np.clip(-slope / (2 * curvature), -3, 3)) if curvature > 0 else math.nan

        value, parts = vertex(squares.sum(axis=1)), [vertex(costs) for costs in squares.T]
        parts = [part for part in parts if math.isfinite(part)]  # a group may see only air
        if not math.isfinite(value):
            return Estimate(float(near[best]), math.inf, 0.0)
        uncertainty, misfit = float(np.std(parts)) / math.sqrt(len(parts) - 1) if len(parts) > 1 else 3.0, fine[best][0]
        contrast = max(0.0, 1 - 2 * misfit / float(np.median(shares))) * (0 < shares.argmin() < len(shares) - 1)
        return Estimate(value, uncertainty, contrast / (1 + uncertainty**2), misfit)


def find_roll(orbit: Orbit, views: Any, axis: float) -> tuple[Estimate, float]:
    """The roll in degrees of a cone-beam detector on a full circle, and the axis that goes with it.

    The mean of the views round a circle is symmetric about the image of the axis, at any cone angle.
    """
    from scipy.ndimage import gaussian_filter, map_coordinates
    from scipy.optimize import least_squares

    order = np.argsort(orbit.angles % TURN)
    chosen = order[np.unique(np.linspace(0, len(order), _ROLL_VIEWS, endpoint=False).astype(int))]
    shares, halves = find_arc(orbit.angles[chosen], TURN).shares, np.zeros((2, orbit.rows, orbit.columns))
    for part in runs(0, len(chosen), 2):
        images = views[chosen[part], slice(0, orbit.rows)]
        halves[: len(images)] += images * shares[part, None, None]
    sigma = max(2.0, orbit.columns / 100)
    centred = replace(orbit, column_offset=((orbit.columns - 1) / 2 - axis) * orbit.column_pitch)
    inset = 2.5 * sigma + 0.04 * max(orbit.rows, orbit.columns)  # which a roll of some degrees stays within
    us = np.arange(sigma, centred.short_side / orbit.column_pitch - inset, sigma) * orbit.column_pitch
    vs = orbit.vs[0] + np.arange(inset, orbit.rows - 1 - inset, sigma)[:, None] * orbit.row_pitch
    if min(len(us), len(vs)) < 3:
        return Estimate(0.0, math.inf, 0.0), axis

    def fit(mean: NDArray) -> tuple[NDArray, float]:
        mean = gaussian_filter(mean, sigma)

        def side(sign: int, roll: float, column: float) -> NDArray:
            cos, sin = math.cos(math.radians(roll)), math.sin(math.radians(roll))
            places = (
                orbit.row_at(vs * cos - sign * us * sin),
                column + (sign * us * cos + vs * sin) / orbit.column_pitch,
            )
            return map_coordinates(mean, places, order=3, prefilter=False, mode="nearest").ravel()

        result = least_squares(lambda guess: side(1, *guess) - side(-1, *guess), [0.0, axis])
        # Neighbouring samples share their noise, which about doubles the error.
        variance = np.linalg.inv(result.jac.T @ result.jac + 1e-12 * np.eye(2))[0, 0] * (np.mean(result.fun**2) + 1e-14)
        return result.x, 2 * math.sqrt(variance)

    (roll, column), error = fit(halves.sum(axis=0))
    uncertainty = max(error, abs(fit(halves[0])[0][0] - fit(halves[1])[0][0]) / 2)
    return Estimate(float(roll), uncertainty, 1 / (1 + (uncertainty / 0.1) ** 2)), float(column)
