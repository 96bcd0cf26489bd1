"""The engine of weighted filtered back-projection: parallel rebinning of a helix, and its back-projection."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from volrecon._engines.backprojector import Backprojector, corners, new_block, slice_spans
from volrecon._geometry.angles import usual_step
from volrecon._geometry.boxes import Box, Shape, covering, runs
from volrecon._geometry.grid import Field, Grid
from volrecon._geometry.orbit import Orbit
from volrecon._kernels.helix import ABSENT, add_helix
from volrecon._kernels.helix_cells import Helix, Taper
from volrecon._kernels.layout import transpose_images
from volrecon._kernels.resampling import rebin
from volrecon._kernels.sampling import BATCH, CURVED, FLAT

_PLANE_SHIFT = 0.25  # rows, the most by which taking a voxel to its nearest plane moves it on the detector
_GOLDEN_RATIO = (1 + math.sqrt(5)) / 2
_FLAT_SHARE = 0.6  # of the detector's height, where rows have full weight


class ParallelHelix:
    """A helix as views whose rays are parallel when seen from above, `directions` of them to a half turn."""

    def __init__(self, orbit: Orbit) -> None:
        self.orbit = orbit
        self._order = np.argsort(orbit.angles, kind="stable")
        self._sorted = orbit.angles[self._order]
        self.directions = max(2, round(math.pi / usual_step(orbit.angles)))
        self.radius = orbit.radius_seen(orbit.short_side)
        offsets = orbit.parallel_offsets()
        self._fan_angles = np.arcsin(offsets / orbit.source_to_axis)
        step = math.pi / self.directions
        first, last = math.ceil(-self._fan_angles[0] / step), (np.ptp(self._sorted) - self._fan_angles[-1]) // step
        self.view_count = max(0, int(last) + 1 - first)  # those for which the scan holds every ray
        self.half_turns = -(-self.view_count // self.directions)
        angles = self._sorted[0] + (first + np.arange(max(1, self.half_turns) * self.directions)) * step
        self.parallel = orbit.as_parallel(offsets, angles)

    def _height_seen(self, fan_angle: Any) -> Any:
        """The detector's height where the ray at `fan_angle` passes the axis."""
        orbit = self.orbit
        scale = orbit.source_to_axis * np.cos(fan_angle) / orbit.level_distance(orbit.u_at(fan_angle))
        return orbit.rows * orbit.row_pitch * scale

    def missing_rows(self, radius: float) -> float:
        """The rows that the detector lacks at either edge to see all within `radius` from every direction."""
        fan_angle = math.asin(radius / self.orbit.source_to_axis)
        between_opposites = abs(self.orbit.rise) * (math.pi + 2 * fan_angle)
        return max(0.0, float(between_opposites / self._height_seen(fan_angle) - 1) * self.orbit.rows / 2)

    def heights_covered(self, radius: float) -> tuple[float, float]:
        """The heights between which everything within `radius` of the axis is seen from every direction."""
        orbit, around = self.orbit, np.linspace(-math.pi, math.pi, 361)
        fan_angles = np.arcsin(radius * np.cos(around) / orbit.source_to_axis)
        distances = orbit.source_to_axis * np.cos(fan_angles) + radius * np.sin(around)
        shrink = distances / orbit.level_distance(orbit.u_at(fan_angles))
        below, above = (orbit.rise * fan_angles + edge * shrink for edge in orbit.v_edges)
        ends = np.sort(self.parallel.heights[[self.directions - 1, self.view_count - self.directions]])
        if self.view_count < 2 * self.directions:
            ends = ends[::-1]
        return float(ends[0] + below.max()), float(ends[1] + above.min())

    def field(self) -> Field:
        bottom, top = self.heights_covered(self.radius)
        if top <= bottom:
            bottom, top = self.heights_covered(0.0)
        return Field(self.radius, bottom, top, self.orbit.row_pitch * self.orbit.row_shrink, self.orbit.pixel_at_axis)

    def views_read(self, count: int) -> int:
        """The most measured views that `count` neighbouring parallel views need."""
        span = count * math.pi / self.directions + float(np.ptp(self._fan_angles))
        return int((np.searchsorted(self._sorted, self._sorted + span) - np.arange(len(self._sorted))).max()) + 2

    def rebin(self, views: Any, wanted: slice) -> NDArray:
        """The `wanted` parallel views, [view, row, column], from the scan's line integrals."""
        orbit, angles = self.orbit, self.parallel.angles[wanted, None] + self._fan_angles
        positions = np.interp(angles, self._sorted, np.arange(len(self._sorted)))
        read = covering(positions.min(), positions.max(), len(self._sorted))
        measured = np.empty((read.stop - read.start, orbit.columns, orbit.rows), np.float32)
        cosines = orbit.cone_cosines(orbit.vs).T.astype(np.float32, order="C")
        for part in runs(0, len(measured), 8):
            images = views[self._order[read][part], slice(0, orbit.rows)]
            transpose_images(np.require(images, np.float32, ["C", "W"]), measured[part])
            measured[part] *= cosines
        rebinned = np.empty((len(angles), orbit.rows, len(self._fan_angles)), np.float32)
        rebin(measured, positions - read.start, orbit.column_at(orbit.u_at(self._fan_angles)), rebinned)
        return rebinned


class HelixBackprojector(Backprojector):
    """Filtered views are indexed [half turn, direction, column, row], with `border` repeated rows at either edge.

    The columns of odd half turns are in reverse order.
    """

    def __init__(self, helix: ParallelHelix, grid: Grid, interpolation: str) -> None:
        super().__init__(helix.parallel, grid, helix.radius, interpolation)
        self.helix, first, stop = helix, self.columns.start, self.columns.stop
        excess = first + stop - 1 - 2 * self.orbit.column_at(0.0)
        # Nearly symmetric, so that a column meets its opposite number.
        self.columns = range(first - (excess > 0.5), stop + (excess < -0.5))
        # Half a row more than is lacking, so that two opposite views overlap; the taper is zero at the very edge.
        outermost_column = helix.radius + (self.taps + 1) / 2 * helix.orbit.pixel_at_axis  # that a voxel draws on
        lacking = helix.missing_rows(min(outermost_column, (helix.radius + helix.orbit.source_to_axis) / 2))
        self._extra_rows = lacking + 0.5 if lacking > 0 or helix.orbit.pitch > 1.7 else 0.0
        self.border = math.ceil(self._extra_rows) + 1
        outermost_row = max(1.0, *(abs(edge) / helix.orbit.row_pitch for edge in helix.orbit.v_edges))
        self._plane_spacing = 2 * _PLANE_SHIFT * (helix.orbit.source_to_axis - helix.radius) / outermost_row

    @property
    def filtered_shape(self) -> Shape:
        return self.helix.half_turns, self.helix.directions, len(self.columns), self.orbit.rows + 2 * self.border

    def _sight(self) -> tuple[float, float]:
        """How far below and above a parallel view's height a voxel can be and still be seen."""
        orbit = self.helix.orbit
        # A voxel draws on columns and on a plane that lie a little beyond it.
        reach = self.reach + 3 * orbit.pixel_at_axis + self._plane_spacing
        distances = np.array([max(0.0, orbit.source_to_axis - reach), orbit.source_to_axis + reach])
        edges = np.array(orbit.v_edges) + np.array([-1, 1]) * (self._extra_rows + _PLANE_SHIFT) * orbit.row_pitch
        lifts = np.append(np.outer(edges, distances) / orbit.source_to_detector, 0.0)
        drift = abs(orbit.rise) * math.asin(min(1.0, reach / orbit.source_to_axis))
        return lifts.min() - drift, lifts.max() + drift

    def _half_turns_read(self, slices: int) -> int:
        height = slices * self.grid.voxel_size[0] + float(np.ptp(self._sight()))
        return min(self.helix.half_turns, math.ceil(2 * height / abs(self.orbit.feed)) + 2)

    def rows_read(self, tile: Shape) -> int:
        return self.filtered_shape[-1]

    def views_read(self, tile: Shape) -> int:
        return min(self.helix.view_count, max(2, self._half_turns_read(tile[0]) - 2) * self.helix.directions)

    def batch_size(self, tile: Shape) -> int:
        return super().batch_size(tile) * self._half_turns_read(tile[0])

    def updates(self, tile: Shape) -> float:
        return math.prod(tile) * min(self.helix.view_count, 2 * self.helix.directions / self.helix.orbit.pitch)

    def _taper(self) -> Taper:
        half, top = self.orbit.rows / 2, 1 / (1 - _FLAT_SHARE**2)
        overhang = top * ((1 + (self._extra_rows + _PLANE_SHIFT) / half) ** 2 - 1)
        return Taper(*np.array([self.border + half - 0.5, math.sqrt(top) / half, top, overhang], np.float32))

    def _path(self, first_turn: int) -> Helix:
        orbit, spacing = self.helix.orbit, self._plane_spacing
        odd_shift = self.columns.start + self.columns.stop - 1 - 2 * self.orbit.column_at(0.0)
        numbers = np.array([orbit.source_to_axis, orbit.rise / self.grid.voxel_size[0], spacing, odd_shift], np.float32)
        return Helix(numbers[0], numbers[1], numbers[2], numbers[3], first_turn, self._taper())

    def backproject(self, filtered: Any, box: Box) -> NDArray:
        helix, grid, orbit = self.helix, self.grid, self.helix.orbit
        zs, (below, above) = grid.coordinates(box)[0], self._sight()
        # Repeated rows may bridge a gap between two views, but not lengthen the scan.
        heights = helix.heights_covered(0.0) if self._extra_rows else (zs[0], zs[-1])
        block = new_block(grid, box, slice_spans(grid, box, self.radius, *heights))
        numbers = np.arange(helix.half_turns * helix.directions).reshape(helix.half_turns, helix.directions)
        for directions in runs(0, 0 if block.is_empty else helix.directions, BATCH):
            views = numbers[:, directions]
            sources = self.orbit.heights[views]
            sees = (views < helix.view_count) & (sources + above >= zs[0]) & (sources + below <= zs[-1])
            if not sees.any():
                block.spans[:] = 0
                break
            turns = slice(int(np.flatnonzero(sees.any(axis=1))[0]), int(np.flatnonzero(sees.any(axis=1))[-1]) + 1)
            levels = np.where(views < helix.view_count, (sources - grid.center[0]) / grid.voxel_size[0], ABSENT)
            columns = self._columns_at(self.orbit.project(directions, *corners(grid, box))[0])
            part = filtered[turns, directions, columns, 0 : self.filtered_shape[-1]]
            detector = self._detector(columns.start, orbit.row_at(0.0) + self.border)._replace(
                shape=CURVED if orbit.curved else FLAT,
                row_scale=np.float32(grid.voxel_size[0] * orbit.source_to_detector / orbit.row_pitch),
            )
            # Planes at the same distances in every direction would leave rings; staggered, their errors cancel.
            angles, phases = self.orbit.angles[directions], views[0] * _GOLDEN_RATIO % 1
            add_helix(block, part, angles, phases, levels[turns], detector, self.taps, self._path(turns.start))
        return block.voxels()
