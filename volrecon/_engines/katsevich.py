"""The engine of Katsevich's exact helical method, in the form of Noo, Pack and Heuscher (2003)."""

import math
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from volrecon._engines.backprojector import COLUMN_MARGIN, ConeBackprojector, slice_spans
from volrecon._engines.filters import HilbertFilter, Window
from volrecon._geometry.angles import usual_step
from volrecon._geometry.boxes import Box, Shape
from volrecon._geometry.grid import Field, Grid
from volrecon._geometry.orbit import TURN, Orbit
from volrecon._kernels.cone import Support
from volrecon._kernels.layout import transpose_images
from volrecon._kernels.resampling import cubic_weights, sample_rows

_LINES_A_ROW = 1.3  # kappa lines, at the central column


class TamWindow:
    """The part of the detector between the helix's next turn and its last, which holds each voxel's exact data."""

    def __init__(self, measured: Orbit) -> None:
        self.order = np.argsort(measured.angles, kind="stable")
        angles = measured.angles[self.order]
        middles = (angles[1:] + angles[:-1]) / 2
        self.steps = np.diff(angles)
        # A derivative needs two views, and belongs halfway between them.
        self.orbit = orbit = replace(measured, angles=middles, z_start=measured.height_at(middles[0]))
        self.radius = orbit.radius_seen(orbit.short_side)
        self.half_fan = float(orbit.fan_angle(orbit.short_side))
        self.scale = orbit.rise / orbit.row_shrink  # detector height for a radian, signed
        # The soft edge is no narrower than a voxel's shadow moves from view to view.
        self.softness = max(orbit.row_pitch, abs(self.scale) * usual_step(angles))

    def edges(self, u: Any) -> tuple[Any, Any]:
        """The `v` of the turn ahead and of the turn behind."""
        fan_angle = self.orbit.fan_angle(u)
        scale = self.scale / np.cos(fan_angle) ** (1 if self.orbit.curved else 2)
        return scale * (math.pi / 2 - fan_angle), -scale * (math.pi / 2 + fan_angle)

    @property
    def largest_feed(self) -> float:
        """The feed at which the window reaches the outermost rows."""
        orbit = self.orbit
        return abs(orbit.feed / self.edges(-orbit.short_side)[0]) * max(0.0, min(-orbit.vs[0], orbit.vs[-1]))

    def weights(self, us: NDArray, vs: NDArray) -> NDArray:
        bottom, top = np.sort(self.edges(us), axis=0)
        below_top, above_bottom = (top - vs[:, None]) / self.softness, (vs[:, None] - bottom) / self.softness
        return np.clip(below_top + 0.5, 0, 1) + np.clip(above_bottom + 0.5, 0, 1) - 1

    def heights_covered(self, ys: NDArray, xs: NDArray) -> tuple[NDArray, NDArray]:
        """At these points, the heights that enter the window after the first view and leave it before the last."""
        orbit, limits = self.orbit, []
        margin = math.copysign(self.softness + orbit.row_pitch, self.scale) / 2
        for view, side, sign in ((0, 0, 1), (len(orbit.angles) - 1, 1, -1)):
            us, distances = orbit.project(slice(view, view + 1), ys, xs)
            edge = self.edges(np.clip(us[0], *orbit.u_edges))[side] + sign * margin
            limits.append(orbit.heights[view] + edge * distances[0] / orbit.source_to_detector)
        return (limits[0], limits[1]) if self.scale > 0 else (limits[1], limits[0])

    def field(self) -> Field:
        around = np.linspace(0, TURN, 360)
        bottom, top = self.heights_covered(self.radius * np.sin(around), self.radius * np.cos(around))
        if bottom.max() >= top.min():
            bottom, top = self.heights_covered(np.zeros(1), np.zeros(1))
        return Field(
            self.radius, bottom.max(), top.min(), self.orbit.row_pitch * self.orbit.row_shrink, self.orbit.pixel_at_axis
        )


class TamBackprojector(ConeBackprojector):
    """The window is multiplied into the filtered views, so the cone kernel needs to know nothing of it."""

    power = 1

    def __init__(self, window: TamWindow, grid: Grid, interpolation: str) -> None:
        self.window = window
        super().__init__(window.orbit, grid, window.radius, interpolation)
        self.support = self._window_bounds()

    def window_weights(self) -> NDArray:
        """For [row, column] of the filtered views."""
        us = self.orbit.us[0] + np.array(self.columns) * self.orbit.column_pitch
        inside = self.window.weights(us, self.orbit.vs[0] + np.array(self.rows) * self.orbit.row_pitch)
        inside[[0, -1]] = 0
        return inside

    def _window_bounds(self) -> Support:
        """Straight lines beyond which interpolation meets only zeros. The window fills little over half its rows."""
        rows, columns = np.nonzero(self.window_weights())
        bounds = []
        for sign in (-1, 1):
            edge = np.full(len(self.columns), -1.0 * len(self.rows))
            np.maximum.at(edge, columns, sign * rows)
            first, last = columns.min(), columns.max()
            slope = (edge[last] - edge[first]) / max(1, last - first)
            reach = (sign * rows - slope * columns).max() + COLUMN_MARGIN * abs(slope) + 1.01
            bounds += [sign * reach, sign * slope]
        return Support(*np.array(bounds, np.float32))

    def _rows_needed(self) -> range:
        half = abs(self.window.edges(-self.orbit.u_touching(self.reach))[0]) + self.window.softness
        return range(math.floor(self.orbit.row_at(-half)) - 1, math.ceil(self.orbit.row_at(half)) + 2)

    @property
    def _sight(self) -> float:
        """How far above or below the source a voxel can be inside the window."""
        orbit = self.orbit
        half_turn = abs(orbit.rise) * (math.pi / 2 + math.asin(self.reach / orbit.source_to_axis))
        return (
            (half_turn + 2 * self.window.softness * orbit.row_shrink)
            * (1 + self.reach / orbit.source_to_axis)
            / math.cos(self.window.half_fan)
        )

    def _views_for(self, box: Box) -> range:
        zs = self.grid.coordinates(box)[0]
        near = np.flatnonzero((self.orbit.heights > zs[0] - self._sight) & (self.orbit.heights < zs[-1] + self._sight))
        return range(int(near[0]), int(near[-1]) + 1) if len(near) else range(0)

    def _covered(self, box: Box) -> NDArray:
        ys, xs = np.meshgrid(*self.grid.coordinates(box)[1:], indexing="ij")
        bottom, top = self.window.heights_covered(ys.ravel(), xs.ravel())
        return slice_spans(self.grid, box, self.radius, bottom.reshape(ys.shape), top.reshape(ys.shape))

    def _views_over(self, height: float) -> int:
        count = len(self.orbit.angles)
        return min(count, math.ceil(count * height / np.ptp(self.orbit.heights)))

    def rows_read(self, tile: Shape) -> int:
        return len(self.rows)

    def views_read(self, tile: Shape) -> int:
        return self._views_over(tile[0] * self.grid.voxel_size[0] + 2 * self._sight)

    def updates(self, tile: Shape) -> float:
        return math.prod(tile) * self._views_over(abs(self.orbit.feed) / 2)


def _cubic_table(positions: NDArray, count: int) -> tuple[NDArray, NDArray]:
    """For `sample_rows`, in an image of `count` rows that is padded by one row before and two after."""
    positions = np.clip(positions, 0, count - 1)
    weights = np.stack(cubic_weights.py_func(positions % 1), axis=-1)
    return np.ascontiguousarray(positions, np.int32), np.ascontiguousarray(weights, np.float32)


class KappaFilter:
    """The derivative at constant ray direction, Hilbert-filtered along kappa lines and cut to the window."""

    def __init__(self, backprojector: TamBackprojector, window_name: Window, cutoff: float) -> None:
        self._window, orbit = backprojector.window, backprojector.orbit
        self._backprojector = backprojector
        self._rows, self._columns = backprojector.rows, backprojector.columns
        angle_step = orbit.column_pitch / orbit.source_to_detector if orbit.curved else 0.0
        self._hilbert = HilbertFilter(
            orbit.columns - 1, orbit.column_pitch, self._columns, window_name, cutoff, angle_step
        )
        widest = math.pi / 2 + self._window.half_fan
        self.line_count = 2 * math.ceil(_LINES_A_ROW * widest * abs(self._window.scale) / orbit.row_pitch) + 5
        self._psis = np.linspace(-widest, widest, self.line_count)

    def _line_heights(self, us: NDArray) -> NDArray:
        """The `v` of [line, column], over the window's signed scale."""
        fan_angles, psis = self._window.orbit.fan_angle(us), self._psis[:, None]
        heights = psis + np.cos(psis) / np.sinc(psis / math.pi) * np.tan(fan_angles)
        return heights * np.cos(fan_angles) if self._window.orbit.curved else heights

    @cached_property
    def _tables(self) -> tuple[Any, ...]:
        window, orbit = self._window, self._window.orbit
        between = (orbit.us[1:] + orbit.us[:-1]) / 2
        onto_lines = _cubic_table(orbit.row_at(window.scale * self._line_heights(between)), orbit.rows)
        us = orbit.us[0] + np.array(self._columns) * orbit.column_pitch
        vs = orbit.vs[0] + np.array(self._rows) * orbit.row_pitch
        # Lines cross near the window's corners; a pixel takes the one that is nearest to level.
        heights, middle = self._line_heights(us), self.line_count // 2
        heights[middle:] = np.maximum.accumulate(heights[middle:])
        heights[middle::-1] = np.minimum.accumulate(heights[middle::-1])
        heights += 1e-9 * self._psis[:, None]
        lines = np.stack(
            [np.interp(vs / window.scale, column, np.arange(self.line_count)) for column in heights.T], axis=1
        )
        below, weights = _cubic_table(lines, self.line_count)
        weights *= (self._backprojector.window_weights() / TURN)[..., None]

        distance, v = orbit.source_to_detector, orbit.vs[:, None]
        cosines = distance / np.hypot(orbit.level_distance(between), v)
        column_rate = (distance if orbit.curved else distance + between**2 / distance) / orbit.column_pitch
        row_rate = (0 if orbit.curved else between * v / distance) / orbit.row_pitch
        gains = (np.asarray(cosines * rate, np.float32) for rate in (1 / 2, column_rate / 2, row_rate / 4))
        return onto_lines, (below, weights), *gains

    def apply(self, images: NDArray, steps: NDArray, filtered: NDArray) -> None:
        """From neighbouring views [view, row, column], `steps` apart, make the `filtered` ones between them."""
        onto_lines, onto_rows, by_view, by_column, by_row = self._tables
        on_lines, on_rows = (np.empty(table[0].shape, np.float32) for table in (onto_lines, onto_rows))
        by_columns = np.empty((1, len(self._columns), self.line_count), np.float32)
        by_lines = np.empty((1, self.line_count, len(self._columns)), np.float32)
        for view, step in enumerate(steps.astype(np.float32)):
            both, change = images[view + 1] + images[view], images[view + 1] - images[view]
            # Times the step, which is the view's weight in the back-projection; so repeated angles do no harm.
            derivative = by_view * (change[:, 1:] + change[:, :-1]) + step * by_column * (both[:, 1:] - both[:, :-1])
            if not self._window.orbit.curved:
                derivative += step * by_row * np.gradient(both[:, 1:] + both[:, :-1], axis=0)
            sample_rows(_padded(derivative), *onto_lines, on_lines)
            self._hilbert.apply(on_lines[None], by_columns)
            transpose_images(by_columns, by_lines)
            sample_rows(_padded(by_lines[0]), *onto_rows, on_rows)
            transpose_images(on_rows[None], filtered[view : view + 1])


def _padded(image: NDArray) -> NDArray:
    return np.concatenate([image[:1], image, image[-1:], image[-1:]])
