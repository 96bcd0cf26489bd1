"""A bounded sample of a scan: a few views, binned, whatever the scan's size."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from volrecon._checks.blemishes import lit_columns, remove_blemishes
from volrecon._corrections.findings import empty_views
from volrecon._geometry.angles import find_arc
from volrecon._geometry.boxes import ViewReader, runs
from volrecon._geometry.orbit import TURN, Orbit

_SIDE = 128  # about that of a sampled view
FEWEST_VIEWS = 12  # that say anything
FEWEST_COLUMNS = 16
_VIEWS = 64  # that are read of a large scan
_MOST_VIEWS = 180
_PIXELS = 2**21  # that are read in all, unless those views hold more
_PIECE = 2**20  # pixels that are read at a time
_WINDOW = 1.25 * TURN  # of a scan of several turns
_FEWEST_IN_SAMPLE = 3  # views; one is predicted from two others
_PROBES = 7  # views that show where along a helix the object is
_WIDEST_STEP = math.radians(30)  # between views that follow each other round the circle
_LARGEST = 1e9  # value, whose squares still add up in float32
_SAME_ANGLE = 1e-6
_JOINT_SPACING = math.radians(1.5)  # closer views would amplify noise where they are extrapolated
LAG = 2  # samples between the two values whose difference is a slope


@dataclass(frozen=True, eq=False)
class Sample:
    """Line integrals [view, row, column]. Row i is centred on the detector's row origin[0] + i * bins[0]."""

    images: NDArray
    views: NDArray  # their numbers in the scan
    positions: NDArray  # their stated angles, rising from 0
    step: float  # the usual angle between the scan's own views
    origin: tuple[float, float]
    bins: tuple[int, int]
    all_views: NDArray  # those that were read, with the empty ones,
    all_means: NDArray  # and the mean of each

    def transposed(self) -> "Sample":
        return replace(self, images=self.images.swapaxes(1, 2), origin=self.origin[::-1], bins=self.bins[::-1])

    def smoothed(self, most_rows: int, most_columns: int) -> "Sample":
        """Binned to about that size, and blurred so that linear interpolation is good."""
        _, rows, columns = self.images.shape
        row_bin = _bin_for(rows, most_rows)
        column_bin = _bin_for(columns, most_columns)
        images = blurred(blurred(binned(self.images, row_bin, column_bin), 2), 2)
        return replace(
            self,
            images=blurred(images, 1),
            origin=(
                self.origin[0] + (row_bin - 1) / 2 * self.bins[0],
                self.origin[1] + (column_bin - 1) / 2 * self.bins[1],
            ),
            bins=(self.bins[0] * row_bin, self.bins[1] * column_bin),
        )

    def without_borders(self) -> "Sample":
        lit = lit_columns(self.images)
        origin = self.origin[0], self.origin[1] + lit.start * self.bins[1]
        return replace(self, images=self.images[..., lit], origin=origin)

    def moving(self) -> "Sample":
        """Without what all the views share."""
        return replace(self, images=self.images - self.images.mean(axis=0))

    def blended(self) -> "Sample":
        """Blurred across the views and the rows, but not along the rows."""
        images = blurred(blurred(blurred(self.images, 0), 0), 1)
        return replace(self, images=images, positions=blurred(blurred(self.positions, 0), 0))

    @property
    def row_numbers(self) -> NDArray:
        return self.origin[0] + self.bins[0] * np.arange(self.images.shape[1])

    @property
    def column_numbers(self) -> NDArray:
        return self.origin[1] + self.bins[1] * np.arange(self.images.shape[2])

    def lopsidedness(self, axis: float) -> float:
        """How far the views are from their own mirror images about a column: 0 not at all, and 1 if unrelated."""
        columns = self.images.shape[2]
        places = 2 * (axis - self.origin[1]) / self.bins[1] - np.arange(columns)
        is_inside = (places >= 0) & (places < columns - 1)
        left = places[is_inside].astype(int)
        shares = (places[is_inside] - left).astype(np.float32)
        ours = slopes(self.images[..., is_inside])
        theirs = slopes(self.images[..., left] * (1 - shares) + self.images[..., left + 1] * shares)
        return float(np.sum((ours - theirs) ** 2) / (np.sum(ours**2 + theirs**2) + 1e-30))

    @cached_property
    def _slopes(self) -> NDArray:
        return slopes(self.images)

    @cached_property
    def detail(self) -> NDArray:
        """For each row, the mean square of its slopes."""
        return _mean_squares(self._slopes)

    @cached_property
    def motion(self) -> NDArray:
        """For each row, that part of `detail` which changes from view to view."""
        return _mean_squares(self._slopes - self._slopes.mean(axis=0))

    @cached_property
    def roughness(self) -> NDArray:
        """For each row, the part that neighbouring views do not predict: noise, and what moves too fast."""
        gaps = np.diff(self.positions).astype(np.float32)[:, None, None]
        share = gaps[:-1] / (gaps[:-1] + gaps[1:])
        before = self._slopes[:-2]
        middle = self._slopes[1:-1]
        after = self._slopes[2:]
        # The error of the prediction holds the noise of one view and a half.
        return _mean_squares(middle - before - share * (after - before)) / 1.5


def _bin_for(size: int, wanted: int) -> int:
    return max(1, round(size / wanted))


def slopes(values: NDArray) -> NDArray:
    """Differences along the last axis. They are blind to a view's own level, which drifts with the beam."""
    return values[..., LAG:] - values[..., :-LAG]


def _mean_squares(values: NDArray) -> NDArray:
    return np.einsum("vrc,vrc->r", values, values).astype(float) / (values.shape[0] * values.shape[2])


def binned(images: NDArray, row_bin: int, column_bin: int) -> NDArray:
    """Pixels that are left over at the far ends are dropped."""
    views, rows, columns = images.shape
    if row_bin > 1:
        images = images[:, : rows - rows % row_bin].reshape(views, -1, row_bin, columns).sum(axis=2)
    end = columns - columns % column_bin
    total = images[..., 0:end:column_bin].astype(np.float32, order="C")
    for first in range(1, column_bin):
        total += images[..., first:end:column_bin]
    total /= row_bin * column_bin
    return total


def blurred(images: NDArray, axis: int) -> NDArray:
    """With the weights 1, 2, 1. The two ends stay, which keeps a slope straight."""
    result = images.copy()
    source = np.moveaxis(images, axis, 0)
    inside = np.moveaxis(result, axis, 0)[1:-1]
    inside *= 2
    inside += source[:-2]
    inside += source[2:]
    inside /= 4
    return result


def positions_of(orbit: Orbit) -> NDArray:
    """Each view's angle from the start of the arc, which runs on past a turn if the views do."""
    angles = orbit.angles
    if len(angles) > 1 and not orbit.is_helix:
        unwrapped = np.unwrap(angles)
        steps = np.diff(unwrapped)
        is_in_order = np.abs(steps).max() < _WIDEST_STEP and (steps.min() >= 0 or steps.max() <= 0)
        angles = unwrapped if is_in_order else find_arc(angles, TURN).positions
    return angles - angles.min()


class Sampler:
    """Chooses views and reads them."""

    def __init__(self, orbit: Orbit, reader: ViewReader, shifts: NDArray | None = None) -> None:
        """`shifts` are the detector's [view, (row, column)] in pixels, which the samples undo."""
        self._orbit = orbit
        self._reader = reader
        self._shifts = shifts
        self._positions = positions_of(orbit)
        order = np.argsort(self._positions, kind="stable")
        self._order = order[np.diff(self._positions[order], prepend=-1) > _SAME_ANGLE]
        self._count = int(np.clip(_PIXELS // (orbit.rows * orbit.columns), _VIEWS, _MOST_VIEWS))
        self._bins = _bin_for(orbit.rows, _SIDE), _bin_for(orbit.columns, _SIDE)

    @property
    def distinct_views(self) -> int:
        return len(self._order)

    @cached_property
    def _window(self) -> NDArray:
        """The views of about a turn, where they show the most."""
        positions = self._positions[self._order]
        if positions[-1] < 1.2 * _WINDOW:
            return self._order
        middles = np.linspace(_WINDOW / 2, positions[-1] - _WINDOW / 2, _PROBES)
        probes = self._read(np.unique(self._nearest(self._order, middles)), slice(0, self._orbit.rows), self._bins)
        if probes is None:
            return self._order
        detail = np.abs(slopes(probes.smoothed(8, 48).images)).mean(axis=(1, 2))
        middle = self._positions[probes.views[detail.argmax()]]
        return self._order[np.abs(positions - middle) <= _WINDOW / 2]

    @cached_property
    def overview(self) -> Sample | None:
        """Whole views, spread evenly; half of them where rays have opposites, if that is a small part of the scan."""
        window = self._window
        start, end = self._positions[window[[0, -1]]]
        overlap = max(0.0, end - start - math.pi + 2 * self._half_fan) + 2 * _JOINT_SPACING
        if len(window) <= self._count:
            views = window
        elif overlap < math.pi / 2:
            near = np.linspace(0, overlap, min(self._count // 4, 1 + round(overlap / _JOINT_SPACING)))
            between = np.linspace(start + overlap, end - overlap, self._count - 2 * len(near))
            views = self._nearest(window, np.concatenate([start + near, between, end - near]))
        else:
            # Half a turn is a whole number of these steps, so that parallel views come with their opposites.
            spacing = math.pi / max(1, math.floor(math.pi * (self._count - 1) / (end - start)))
            views = self._nearest(window, np.append(np.arange(start, end - spacing / 3, spacing), end))
        return self._read(views, slice(0, self._orbit.rows), self._bins)

    def run(self, count: int = _VIEWS) -> Sample | None:
        """Whole views that follow each other."""
        first = max(0, (len(self._window) - count) // 2)
        bins = _bin_for(self._orbit.rows, 2 * _SIDE), _bin_for(self._orbit.columns, 2 * _SIDE)
        return self._read(self._window[first : first + count], slice(0, self._orbit.rows), bins)

    def close_up(self, rows: slice, bins: tuple[int, int], count: int, span: float) -> Sample | None:
        """Some rows in finer pixels, from two runs of closely spaced views that face each other."""
        start, end = self._positions[self._window[[0, -1]]]
        half_turn = math.pi / span
        spare = end - start - half_turn
        reach = 2 * self._half_fan / span + max(_JOINT_SPACING, min(spare, math.radians(10)))
        near = np.linspace(0, reach, count // 2 if self._half_fan else count // 8)
        # Midway, where an axis that drifts has its mean place.
        first = start + max(0.0, spare - reach) / 2
        last = first + half_turn + min(spare, reach)
        views = self._nearest(self._window, np.concatenate([first + near, last - near]))
        return self._read(views, rows, bins)

    @property
    def _half_fan(self) -> float:
        return float(self._orbit.fan_angle(self._orbit.columns * self._orbit.column_pitch / 2))

    def _nearest(self, views: NDArray, positions: NDArray) -> NDArray:
        places = np.interp(positions, self._positions[views], np.arange(len(views)))
        return views[np.unique(np.floor(places + 0.499).astype(int))]

    def _read(self, views: NDArray, rows: slice, bins: tuple[int, int]) -> Sample | None:
        """None if too few of the views show anything."""
        views = views[np.argsort(self._positions[views])]
        height = rows.stop - rows.start
        parts = runs(0, len(views), max(1, _PIECE // (height * self._orbit.columns)))
        images = np.concatenate([binned(self._reader[views[part], rows], *bins) for part in parts])
        np.clip(images, -_LARGEST, _LARGEST, out=images)
        remove_blemishes(images)
        if self._shifts is not None:
            images = shifted(images, self._shifts[views] / bins)
        means = images.mean(axis=(1, 2))
        peak = float(np.median(images.max(axis=(1, 2))))
        is_shown = ~np.isin(views, empty_views(views, means, peak, not self._orbit.is_helix))
        if is_shown.sum() < _FEWEST_IN_SAMPLE:
            return None
        gaps = np.diff(self._positions[self._order])
        return Sample(
            images=images if is_shown.all() else images[is_shown],
            views=views[is_shown],
            positions=self._positions[views[is_shown]] - self._positions[views[is_shown][0]],
            step=float(np.median(gaps)),
            origin=(rows.start + (bins[0] - 1) / 2, (bins[1] - 1) / 2),
            bins=bins,
            all_views=views,
            all_means=means,
        )


def shifted(images: NDArray, shifts: NDArray) -> NDArray:
    """Each image moved on by its (rows, columns), with linear interpolation."""
    for axis in (1, 2):
        size = images.shape[axis]
        places = np.clip(np.arange(size) - shifts[:, axis - 1, None], 0, size - 1)
        places = np.expand_dims(places, 3 - axis)
        below = places.astype(int)
        lower = np.take_along_axis(images, below, axis)
        upper = np.take_along_axis(images, np.minimum(below + 1, size - 1), axis)
        images = lower + (places - below).astype(np.float32) * (upper - lower)
    return images
