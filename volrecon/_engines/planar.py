"""Sinograms at the heights of a grid's slices, from a circle of separate rows or from a helix."""

import math
from abc import ABC, abstractmethod
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from volrecon._geometry.angles import find_arc, usual_step
from volrecon._geometry.boxes import consecutive, covering, runs
from volrecon._geometry.orbit import TURN, Orbit
from volrecon._kernels.layout import transpose_images
from volrecon._kernels.resampling import rebin
from volrecon._kernels.slicing import interpolate_slices


class PlanarScan(ABC):
    orbit: Orbit  # the circle that the sinograms lie on
    heights: tuple[float, float]  # between which the scan has slices
    slice_spacing: float

    @abstractmethod
    def read(self, views: Any, wanted: slice, zs: NDArray) -> NDArray:
        """The `wanted` views of the slices at the rising heights `zs`, [view, slice, column], from line integrals."""

    @abstractmethod
    def samples_read(self, count: int, height: float) -> int:
        """The most measured values that `count` views of a slab of `height` need."""


class DetectorRows(PlanarScan):
    """Each row of a parallel or fan beam is a slice; those between rows are interpolated linearly."""

    def __init__(self, orbit: Orbit) -> None:
        self.orbit, self.slice_spacing = orbit, orbit.row_pitch
        self.heights = orbit.z_start + orbit.v_edges[0], orbit.z_start + orbit.v_edges[1]

    def read(self, views: Any, wanted: slice, zs: NDArray) -> NDArray:
        positions = np.clip(self.orbit.row_at(zs - self.orbit.z_start), 0, self.orbit.rows - 1).round(6)
        below, above = np.floor(positions).astype(int), np.ceil(positions).astype(int)
        images = views[np.arange(wanted.start, wanted.stop), slice(int(below[0]), int(above[-1]) + 1)]
        if np.array_equal(positions, np.arange(below[0], above[-1] + 1)):
            return images
        lower, step = images[:, below - below[0]], images[:, above - below[0]]
        step -= lower
        step *= (positions - below).astype(np.float32)[:, None]
        return np.add(lower, step, out=step)

    def samples_read(self, count: int, height: float) -> int:
        return count * min(self.orbit.rows, math.ceil(height / self.orbit.row_pitch) + 2) * self.orbit.columns


class HelicalSlices(PlanarScan):
    """For each ray of a slice, a line through all measurements of that ray along z, averaged over the thickness.

    Measurements come from every turn and row and, with `use_opposites`, from the rays that run the other way.
    A row's height is taken where its ray passes the axis, so the cone angle is ignored.
    """

    def __init__(self, helix: Orbit, use_opposites: bool, thickness: float) -> None:
        self._helix, self._thickness = helix, thickness
        self._order = np.argsort(helix.angles, kind="stable")
        self._sorted = helix.angles[self._order]
        count = max(4, round(TURN / usual_step(helix.angles)))
        beam = "parallel" if helix.beam == "parallel" else "fan"
        self.orbit = replace(helix, beam=beam, feed=0.0, angles=self._sorted[0] + np.arange(count) * TURN / count)
        self.slice_spacing = helix.row_pitch * helix.row_shrink

        fan_angles = helix.fan_angle(helix.us)
        shrink = helix.source_to_axis * np.cos(fan_angles) / helix.level_distance(helix.us)
        shrink = shrink if helix.beam == "cone" else np.ones(helix.columns)
        self._row_heights = np.outer(shrink, helix.vs)
        has_mirror = use_opposites & (np.abs(helix.us) <= helix.short_side)
        mirrors = np.where(has_mirror, helix.column_at(-helix.us).round(9), np.nan)
        self._ray_columns = np.stack([np.arange(helix.columns), mirrors], axis=1)
        self._turns_to_ray = np.stack([0 * fan_angles, np.where(has_mirror, math.pi - 2 * fan_angles, 0)], axis=1)
        self._use_opposites = use_opposites

        # The farthest that the source moves before a column's line is measured again.
        advance = abs(helix.rise) * np.where(has_mirror, math.pi + 2 * np.abs(fan_angles), TURN)
        self.is_complete = bool(
            np.ptp(self._sorted) + usual_step(helix.angles) >= advance.max() / abs(helix.rise) - 1e-9
        )
        lowest, highest = helix.heights.min() + advance, helix.heights.max() - advance
        self.heights = (
            float((lowest + helix.v_edges[0] * shrink).max()) + thickness / 2,
            float((highest + helix.v_edges[1] * shrink).min()) - thickness / 2,
        )
        row_span = (helix.rows - 1) * helix.row_pitch * shrink
        self.widest_gap = float((advance - row_span).max())
        self._neighbourhood = max(self.slice_spacing, abs(helix.feed) - float(row_span.min())) + thickness / 2

    def _window(self, bottom: float, top: float) -> tuple[float, float]:
        """The source angles whose rays can bear on the slices from `bottom` to `top`."""
        sources = np.array([bottom - self._row_heights.max(), top - self._row_heights.min()])
        sources += np.array([-1.001, 1.001]) * self._neighbourhood
        angles = self._helix.angles[0] + (sources - self._helix.z_start) / self._helix.rise
        first, last = np.clip(np.sort(angles), self._sorted[0], self._sorted[-1])
        return float(first), float(last)

    def _offset_ranges(self) -> list[tuple[float, float]]:
        """How far from a planar view's angle, whole turns aside, its measurements were taken."""
        opposite = self._turns_to_ray[np.isfinite(self._ray_columns[:, 1]), 1]
        return [(0.0, 0.0), (opposite.min(), opposite.max())] if self._use_opposites else [(0.0, 0.0)]

    def _views_needed(self, first: float, last: float, window: tuple[float, float]) -> NDArray:
        low, high = np.searchsorted(self._sorted, window)
        near = covering(low - 1, high, len(self._sorted))
        angles, needed = self._sorted[near], np.zeros(near.stop - near.start, bool)
        for least, most in self._offset_ranges():
            turns = np.arange((window[0] - last - most) // TURN, (window[1] - first - least) // TURN + 2) * TURN
            starts = np.searchsorted(angles, turns + first + least - 1e-9) - 1
            stops = np.searchsorted(angles, turns + last + most + 1e-9) + 1
            for start, stop in zip(starts, stops, strict=True):
                needed[max(start, 0) : stop] = True
        return near.start + np.flatnonzero(needed)

    def read(self, views: Any, wanted: slice, zs: NDArray) -> NDArray:
        helix, angles, window = self._helix, self.orbit.angles[wanted], self._window(zs[0], zs[-1])
        needed = self._views_needed(angles[0], angles[-1], window)
        images = np.empty((len(needed), helix.rows, helix.columns), np.float32)
        cosines = helix.cone_cosines(helix.vs).astype(np.float32)
        for part in runs(0, len(needed), max(1, 2**20 // cosines.size)):
            np.multiply(views[self._order[needed[part]], slice(0, helix.rows)], cosines, out=images[part])
        planar = np.empty((len(angles), len(zs), helix.columns), np.float32)
        interpolate_slices(
            images, self._sorted[needed], window, float(helix.height_at(0.0)), helix.rise, self._row_heights, angles,
            self._turns_to_ray, self._ray_columns, zs, self._thickness, planar,
        )  # fmt: skip
        return planar

    def samples_read(self, count: int, height: float) -> int:
        helix, step = self._helix, TURN / len(self.orbit.angles)
        turns = (height + np.ptp(self._row_heights) + 2 * self._neighbourhood) / abs(helix.feed) + 1
        a_turn = min(TURN / step, sum(count + 3 + (most - least) / step for least, most in self._offset_ranges()))
        return min(len(self._sorted), math.ceil(turns * a_turn)) * helix.rows * helix.columns


class Rebinned(PlanarScan):
    """A fan beam as a parallel one. Of a short scan, only the directions that it holds whole are used."""

    def __init__(self, fan: PlanarScan) -> None:
        self._fan, self.heights, self.slice_spacing, orbit = fan, fan.heights, fan.slice_spacing, fan.orbit
        arc, offsets = find_arc(orbit.angles, TURN), orbit.parallel_offsets()
        self._fan_angles = np.arcsin(offsets / orbit.source_to_axis)
        self._order = np.argsort(arc.positions, kind="stable")
        self._sorted = orbit.angles[self._order[0]] + arc.positions[self._order] - arc.positions.min()
        if arc.is_closed:
            angles = self._sorted[0] + np.linspace(0, TURN, 2 * round(math.pi / arc.usual_gap), endpoint=False)
            self._order, self._sorted = (
                np.tile(self._order, 3),
                np.concatenate([self._sorted + k * TURN for k in (-1, 0, 1)]),
            )
        else:
            step, edge = math.pi / round(math.pi / arc.usual_gap), float(orbit.fan_angle(orbit.short_side))
            angles = np.arange(
                self._sorted[0] + edge - step / 2, max(self._sorted[-1] - edge, self._sorted[0] + edge) + step, step
            )
        self.orbit = orbit.as_parallel(offsets, angles)

    def read(self, views: Any, wanted: slice, zs: NDArray) -> NDArray:
        fan = self._fan.orbit
        positions = np.interp(
            self.orbit.angles[wanted, None] + self._fan_angles, self._sorted, np.arange(len(self._sorted))
        )
        needed = covering(positions.min(), positions.max(), len(self._sorted))
        # Read in rising order, so that a scan that turns backwards is still read in runs.
        numbers, places = np.unique(self._order[needed], return_inverse=True)
        measured = np.empty((len(numbers), fan.columns, len(zs)), np.float32)
        for place, run in consecutive(numbers):
            transpose_images(np.ascontiguousarray(self._fan.read(views, run, zs), np.float32), measured[place])
        rebinned = np.empty((len(positions), len(zs), self.orbit.columns), np.float32)
        rebin(measured[places], positions - needed.start, fan.column_at(fan.u_at(self._fan_angles)), rebinned)
        return rebinned

    def samples_read(self, count: int, height: float) -> int:
        span = count * (self.orbit.angles[1] - self.orbit.angles[0]) + np.ptp(self._fan_angles)
        count = int((np.searchsorted(self._sorted, self._sorted + span) - np.arange(len(self._sorted))).max()) + 2
        planar = count * math.ceil(height / self.slice_spacing + 1) * self._fan.orbit.columns
        return self._fan.samples_read(count, height) + 3 * planar
