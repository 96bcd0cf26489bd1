"""A scan on a circle or a helix about the z axis, with an upright detector."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from volrecon._geometry.boxes import Values
from volrecon._geometry.grid import Field, centred

TURN = 2 * math.pi
_HALF_FAN = 1.1  # the long side over the short one
_WIDEST_FAN_ANGLE = math.pi / 2 - 1e-6  # keeps the tangent finite for points beside or behind the source


@dataclass(frozen=True, eq=False)
class Orbit:
    """Positions `u` (along a row) and `v` (along z) on the detector count from the central ray.

    A parallel beam has no source; its distances are 1, which makes every magnification and weight come out right.
    """

    beam: str
    curved: bool
    rows: int
    columns: int
    row_pitch: float
    column_pitch: float
    angles: NDArray
    source_to_axis: float = 1.0
    source_to_detector: float = 1.0
    row_offset: float = 0.0
    column_offset: float = 0.0
    feed: float = 0.0  # for a turn; where it varies, the greatest
    z_start: float = 0.0
    wobble: NDArray | None = None  # each view's departure from the radius and from the height
    # A parallel or fan beam's detector may be out of true in its own plane. Only `rays` and `pixel_places` heed that;
    # the methods are given an upright orbit and resampled views. A cone beam's is a FreePath.
    roll: float = 0.0  # by which rising columns turn towards +z, about the central ray
    shifts: NDArray | None = None  # a further (row, column) offset for each view

    @property
    def shape(self) -> tuple[int, int, int]:
        return len(self.angles), self.rows, self.columns

    @property
    def is_helix(self) -> bool:
        return self.feed != 0

    @property
    def has_varying_feed(self) -> bool:
        return self.is_helix and self.wobble is not None

    @property
    def is_half_fan(self) -> bool:
        """Whether the detector is offset so far that it was meant to widen the field."""
        return self.long_side > _HALF_FAN * self.short_side + 2 * self.column_pitch

    @property
    def is_upright(self) -> bool:
        return not self.roll and self.shifts is None

    @property
    def rise(self) -> float:
        """The change in z for a radian."""
        return self.feed / TURN

    def height_at(self, angle: Values) -> Values:
        return self.z_start + self.rise * (angle - self.angles[0])

    @cached_property
    def heights(self) -> NDArray:
        return self.height_at(self.angles) + (0 if self.wobble is None else self.wobble[:, 1])

    @cached_property
    def radii(self) -> NDArray:
        return self.source_to_axis + (np.zeros_like(self.angles) if self.wobble is None else self.wobble[:, 0])

    @property
    def us(self) -> NDArray:
        return centred(self.columns, self.column_pitch) + self.column_offset

    @property
    def vs(self) -> NDArray:
        return centred(self.rows, self.row_pitch) + self.row_offset

    @property
    def u_edges(self) -> tuple[float, float]:
        half = self.columns * self.column_pitch / 2
        return self.column_offset - half, self.column_offset + half

    @property
    def v_edges(self) -> tuple[float, float]:
        half = self.rows * self.row_pitch / 2
        return self.row_offset - half, self.row_offset + half

    @property
    def short_side(self) -> float:
        """How far the detector reaches on both sides of the central ray."""
        return min(-self.u_edges[0], self.u_edges[1])

    @property
    def long_side(self) -> float:
        """How far the detector reaches on either side of the central ray."""
        return max(map(abs, self.u_edges))

    def column_at(self, u: Values) -> Values:
        return (u - self.column_offset) / self.column_pitch + (self.columns - 1) / 2

    def row_at(self, v: Values) -> Values:
        return (v - self.row_offset) / self.row_pitch + (self.rows - 1) / 2

    def fan_angle(self, u: Values) -> Values:
        if self.beam == "parallel":
            return 0.0 * u
        return u / self.source_to_detector if self.curved else np.arctan(u / self.source_to_detector)

    def u_at(self, fan_angle: Values) -> Values:
        return self.source_to_detector * (fan_angle if self.curved else np.tan(fan_angle))

    def radius_seen(self, u: float) -> float:
        """How far from the axis the ray to `u` passes."""
        if self.beam == "parallel":
            return abs(u)
        return abs(float(self.radii.min()) * math.sin(self.fan_angle(u)))

    def u_touching(self, radius: float) -> float:
        """The inverse of `radius_seen`."""
        if self.beam == "parallel":
            return radius
        return float(self.u_at(math.asin(radius / self.radii.min())))

    @property
    def pixel_at_axis(self) -> float:
        return self.column_pitch * self.source_to_axis / self.source_to_detector

    @property
    def row_shrink(self) -> float:
        """Heights at the axis over heights on the detector."""
        return self.source_to_axis / self.source_to_detector if self.beam == "cone" else 1.0

    @property
    def pitch(self) -> float:
        """The feed over the detector's height at the axis."""
        return abs(self.feed) / (self.rows * self.row_pitch * self.row_shrink)

    def field(self, radius: float, bottom: float, top: float) -> Field:
        """This cylinder, with the detector's resolution at the axis."""
        return Field(radius, bottom, top, self.row_pitch * self.row_shrink, self.pixel_at_axis)

    def level_distance(self, u: Values) -> Values:
        """From the source to the detector at `u`, seen from above."""
        return self.source_to_detector + 0.0 * u if self.curved else np.hypot(self.source_to_detector, u)

    def cone_cosines(self, vs: NDArray) -> NDArray:
        """The cosine of each ray's angle to the plane of the source, [row, column]."""
        level = self.level_distance(self.us)
        lift = vs[:, None] * (self.beam == "cone")
        return level / np.sqrt(level**2 + lift**2)

    def project(self, views: slice | NDArray, ys: NDArray, xs: NDArray) -> tuple[NDArray, NDArray]:
        """For [view, point], the `u` that (y, x) lands on and the distance that magnifies its height."""
        angles = self.angles[views, None]
        cos, sin = np.cos(angles), np.sin(angles)
        across = xs * cos + ys * sin
        depth = self.radii[views, None] + ys * cos - xs * sin
        if self.beam == "parallel":
            return across, np.ones_like(across)
        fan_angle = np.clip(np.arctan2(across, depth), -_WIDEST_FAN_ANGLE, _WIDEST_FAN_ANGLE)
        distance = np.hypot(across, depth) if self.curved else depth
        return self.u_at(fan_angle), distance

    def pixel_places(self, view: int, us: NDArray, vs: NDArray) -> tuple[NDArray, NDArray]:
        """Where the detector's own (u, v) lie in one view, as the (u, v) of an upright detector."""
        if self.shifts is not None:
            vs = vs + self.shifts[view, 0]
            us = us + self.shifts[view, 1]
        if not self.roll:
            return us, vs
        cos, sin = math.cos(self.roll), math.sin(self.roll)
        return us * cos - vs * sin, us * sin + vs * cos

    def rays(self, view: int) -> tuple[NDArray, NDArray]:
        """A point on each pixel's ray and the ray's direction, both broadcastable to [row, column, xyz]."""
        cos, sin = math.cos(self.angles[view]), math.sin(self.angles[view])
        across = np.array([cos, sin, 0.0])
        along = np.array([-sin, cos, 0.0])
        up = np.array([0.0, 0.0, 1.0])
        us, vs = self.pixel_places(view, self.us[None, :, None], self.vs[:, None, None])
        lift = vs * up
        if self.beam == "parallel":
            return us * across + lift + self.heights[view] * up, along[None, None]
        source = (self.heights[view] * up - self.radii[view] * along)[None, None]
        fan_angles = self.fan_angle(us)
        level = self.level_distance(us) * (np.cos(fan_angles) * along + np.sin(fan_angles) * across)
        return (source, level + lift) if self.beam == "cone" else (source + lift, level)

    def parallel_offsets(self) -> NDArray:
        """Even distances from the axis for a rebinned beam, in step with the columns there so that they stay sharp."""
        edge_angles = self.fan_angle(np.array(self.u_edges))
        low, high = self.source_to_axis * np.sin(edge_angles) / self.pixel_at_axis
        phase = self.column_at(0.0) % 1
        steps = np.arange(math.ceil(low + phase), math.floor(high + phase) + 1)
        return (steps - phase) * self.pixel_at_axis

    def as_parallel(self, offsets: NDArray, angles: NDArray) -> "Orbit":
        """The ray at angle b and fan angle g has the direction b - g, and passes the axis at R sin g."""
        return replace(
            self,
            beam="parallel",
            curved=False,
            columns=len(offsets),
            column_pitch=self.pixel_at_axis,
            angles=angles,
            column_offset=float(offsets.mean()),
            source_to_axis=1.0,
            source_to_detector=1.0,
            z_start=self.height_at(angles[0]),
            wobble=None,
        )

    def regridded(self, shape: Sequence[int], scale: Sequence[float], shift: Sequence[float]) -> "Orbit":
        """With pixels `scale` times the size, whose middle lies `shift` pixels on; each is (rows, columns)."""
        return replace(
            self,
            rows=shape[0],
            columns=shape[1],
            row_pitch=self.row_pitch * scale[0],
            column_pitch=self.column_pitch * scale[1],
            row_offset=self.row_offset + shift[0] * self.row_pitch,
            column_offset=self.column_offset + shift[1] * self.column_pitch,
        )

    def describe(self) -> str:
        span = math.degrees(float(np.ptp(self.angles)))
        pitch = f"varying pitch of at most {self.pitch:.3g}" if self.has_varying_feed else f"pitch {self.pitch:.3g}"
        path = f"helix of {span / 360:.3g} turns, {pitch}" if self.is_helix else f"{span:.5g} degrees"
        if self.beam == "parallel":
            return f"parallel beam, {path}"
        detector = "curved" if self.curved else "flat"
        magnification = self.source_to_detector / self.source_to_axis
        return f"{self.beam} beam, {detector} detector, magnification {magnification:.3g}, {path}"
