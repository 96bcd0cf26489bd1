"""The engine of Katsevich's exact helical method, in the form of Noo, Pack and Heuscher (2003)."""

import math
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from volrecon._engines.backprojector import COLUMN_MARGIN, ConeBackprojector, slice_spans
from volrecon._engines.filters import DetectorRow, HilbertFilter, Window
from volrecon._geometry.angles import usual_step
from volrecon._geometry.boxes import Box, Shape, Values
from volrecon._geometry.grid import Field, Grid
from volrecon._geometry.orbit import TURN, Orbit
from volrecon._kernels.cone import Support
from volrecon._kernels.layout import transpose_images
from volrecon._kernels.resampling import keys_weights, sample_rows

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

    def edges(self, u: Values) -> tuple[Values, Values]:
        """The `v` of the turn ahead and of the turn behind.

        At the fan angle g they are scale (+-pi / 2 - g) / cos g, and on a flat detector over cos g once more.
        """
        fan_angle = self.orbit.fan_angle(u)
        scale = self.scale / np.cos(fan_angle) ** (1 if self.orbit.curved else 2)
        return scale * (math.pi / 2 - fan_angle), -scale * (math.pi / 2 + fan_angle)

    @property
    def largest_feed(self) -> float:
        """The feed at which the window reaches the outermost rows."""
        orbit = self.orbit
        highest_edge, _ = self.edges(-orbit.short_side)
        room = max(0.0, min(-orbit.vs[0], orbit.vs[-1]))
        return abs(orbit.feed / highest_edge) * room

    def weights(self, us: NDArray, vs: NDArray) -> NDArray:
        bottom, top = np.sort(self.edges(us), axis=0)
        below_top = (top - vs[:, None]) / self.softness
        above_bottom = (vs[:, None] - bottom) / self.softness
        return np.clip(below_top + 0.5, 0, 1) + np.clip(above_bottom + 0.5, 0, 1) - 1

    def heights_covered(self, ys: NDArray, xs: NDArray) -> tuple[NDArray, NDArray]:
        """At these points, the heights that enter the window after the first view and leave it before the last."""
        orbit = self.orbit
        margin = math.copysign(self.softness + orbit.row_pitch, self.scale) / 2

        def height_on_edge(view: int, side: int, inwards: float) -> NDArray:
            us, distances = orbit.project(slice(view, view + 1), ys, xs)
            edge = self.edges(np.clip(us[0], *orbit.u_edges))[side] + inwards
            return orbit.heights[view] + edge * distances[0] / orbit.source_to_detector

        entering = height_on_edge(0, 0, margin)
        leaving = height_on_edge(len(orbit.angles) - 1, 1, -margin)
        return (entering, leaving) if self.scale > 0 else (leaving, entering)

    def field(self) -> Field:
        around = np.linspace(0, TURN, 360)
        bottom, top = self.heights_covered(self.radius * np.sin(around), self.radius * np.cos(around))
        if bottom.max() >= top.min():
            bottom, top = self.heights_covered(np.zeros(1), np.zeros(1))
        return self.orbit.field(self.radius, bottom.max(), top.min())


class TamBackprojector(ConeBackprojector):
    """The window is multiplied into the filtered views, so the cone kernel needs to know nothing of it."""

    power = 1

    def __init__(self, window: TamWindow, grid: Grid, interpolation: str) -> None:
        self.window = window
        super().__init__(window.orbit, grid, window.radius, interpolation)
        self.support = self._window_bounds()

    @property
    def us(self) -> NDArray:
        """Of the columns of the filtered views."""
        return self.orbit.us[0] + np.array(self.columns) * self.orbit.column_pitch

    @property
    def vs(self) -> NDArray:
        """Of their rows."""
        return self.orbit.vs[0] + np.array(self.rows) * self.orbit.row_pitch

    def window_weights(self) -> NDArray:
        """For [row, column] of the filtered views."""
        inside = self.window.weights(self.us, self.vs)
        inside[[0, -1]] = 0
        return inside

    def _window_bounds(self) -> Support:
        """Straight lines beyond which interpolation meets only zeros. The window fills little over half its rows."""
        rows, columns = np.nonzero(self.window_weights())
        first = columns.min()
        last = columns.max()
        bounds = []
        for sign in (-1, 1):
            edge = np.full(len(self.columns), -1.0 * len(self.rows))
            np.maximum.at(edge, columns, sign * rows)
            slope = (edge[last] - edge[first]) / max(1, last - first)
            reach = (sign * rows - slope * columns).max() + COLUMN_MARGIN * abs(slope) + 1.01
            bounds += [sign * reach, sign * slope]
        return Support(*np.array(bounds, np.float32))

    def _rows_needed(self) -> range:
        highest_edge, _ = self.window.edges(-self.orbit.u_touching(self.reach))
        half = abs(highest_edge) + self.window.softness
        return range(math.floor(self.orbit.row_at(-half)) - 1, math.ceil(self.orbit.row_at(half)) + 2)

    @property
    def _sight(self) -> float:
        """How far above or below the source a voxel can be inside the window."""
        orbit = self.orbit
        half_turn = abs(orbit.rise) * (math.pi / 2 + math.asin(self.reach / orbit.source_to_axis))
        at_axis = half_turn + 2 * self.window.softness * orbit.row_shrink
        farthest = 1 + self.reach / orbit.source_to_axis
        return at_axis * farthest / math.cos(self.window.half_fan)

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


class _RowTaps(NamedTuple):
    """For `sample_rows`, in an image that `_padded` has lengthened."""

    below: NDArray
    weights: NDArray


class _Gains(NamedTuple):
    """Of the differences between views, columns and rows in the derivative, for [row, column]."""

    by_view: NDArray
    by_column: NDArray
    by_row: NDArray


def _cubic_table(positions: NDArray, count: int) -> _RowTaps:
    positions = np.clip(positions, 0, count - 1)
    weights = np.stack(keys_weights(positions % 1), axis=-1)
    return _RowTaps(np.ascontiguousarray(positions, np.int32), np.ascontiguousarray(weights, np.float32))


class KappaFilter:
    """The derivative at constant ray direction, Hilbert-filtered along kappa lines and cut to the window.

    On a flat detector at the distance D, the derivative is d/db + (D + u^2 / D) d/du + (u v / D) d/dv; on a curved
    one, d/db + D d/du. It is weighted by D over the ray's length.
    """

    def __init__(self, backprojector: TamBackprojector, window_name: Window, cutoff: float) -> None:
        self._backprojector = backprojector
        self._window = backprojector.window
        orbit = backprojector.orbit
        self._between = (orbit.us[1:] + orbit.us[:-1]) / 2  # where the derivative's samples lie
        differences = DetectorRow.of(orbit)._replace(columns=orbit.columns - 1)
        self._hilbert = HilbertFilter(differences, backprojector.columns, window_name, cutoff)
        widest = math.pi / 2 + self._window.half_fan
        self.line_count = 2 * math.ceil(_LINES_A_ROW * widest * abs(self._window.scale) / orbit.row_pitch) + 5
        self._psis = np.linspace(-widest, widest, self.line_count)

    def _line_heights(self, us: NDArray) -> NDArray:
        """The `v` of [line, column], over the window's signed scale: psi + psi / tan(psi) * tan(fan angle)."""
        fan_angles = self._window.orbit.fan_angle(us)
        psis = self._psis[:, None]
        heights = psis + np.cos(psis) / np.sinc(psis / math.pi) * np.tan(fan_angles)
        return heights * np.cos(fan_angles) if self._window.orbit.curved else heights

    @cached_property
    def _onto_lines(self) -> _RowTaps:
        orbit = self._window.orbit
        vs = self._window.scale * self._line_heights(self._between)
        return _cubic_table(orbit.row_at(vs), orbit.rows)

    @cached_property
    def _onto_rows(self) -> _RowTaps:
        """With the window, and the 1 / (2 pi) of the inversion formula."""
        # Lines cross near the window's corners; a pixel takes the one that is nearest to level.
        heights = self._line_heights(self._backprojector.us)
        middle = self.line_count // 2
        heights[middle:] = np.maximum.accumulate(heights[middle:])
        heights[middle::-1] = np.minimum.accumulate(heights[middle::-1])
        heights += 1e-9 * self._psis[:, None]  # so that they rise strictly
        wanted = self._backprojector.vs / self._window.scale
        lines = [np.interp(wanted, column, np.arange(self.line_count)) for column in heights.T]
        below, weights = _cubic_table(np.stack(lines, axis=1), self.line_count)
        weights *= (self._backprojector.window_weights() / TURN)[..., None]
        return _RowTaps(below, weights)

    @cached_property
    def _gains(self) -> _Gains:
        orbit = self._window.orbit
        distance = orbit.source_to_detector
        u = self._between
        v = orbit.vs[:, None]
        cosines = distance / np.hypot(orbit.level_distance(u), v)
        column_rate = (distance if orbit.curved else distance + u**2 / distance) / orbit.column_pitch
        row_rate = (0 if orbit.curved else u * v / distance) / orbit.row_pitch
        # Each difference is taken of a sum of two or four neighbours.
        return _Gains(*(np.asarray(cosines * rate, np.float32) for rate in (1 / 2, column_rate / 2, row_rate / 4)))

    def apply(self, images: NDArray, steps: NDArray, filtered: NDArray) -> None:
        """From neighbouring views [view, row, column], `steps` apart, make the `filtered` ones between them."""
        by_view, by_column, by_row = self._gains
        columns = len(self._backprojector.columns)
        on_lines = np.empty(self._onto_lines.below.shape, np.float32)
        on_rows = np.empty(self._onto_rows.below.shape, np.float32)
        by_columns = np.empty((1, columns, self.line_count), np.float32)
        by_lines = np.empty((1, self.line_count, columns), np.float32)
        for view, step in enumerate(steps.astype(np.float32)):
            both = images[view + 1] + images[view]
            change = images[view + 1] - images[view]
            # Times the step, which is the view's weight in the back-projection; so repeated angles do no harm.
            derivative = by_view * (change[:, 1:] + change[:, :-1]) + step * by_column * (both[:, 1:] - both[:, :-1])
            if not self._window.orbit.curved:
                derivative += step * by_row * np.gradient(both[:, 1:] + both[:, :-1], axis=0)
            sample_rows(_padded(derivative), *self._onto_lines, on_lines)
            self._hilbert.apply(on_lines[None], by_columns)
            transpose_images(by_columns, by_lines)
            sample_rows(_padded(by_lines[0]), *self._onto_rows, on_rows)
            transpose_images(on_rows[None], filtered[view : view + 1])


def _padded(image: NDArray) -> NDArray:
    return np.concatenate([image[:1], image, image[-1:], image[-1:]])
