"""Recognising laminography: rays that go round z at a steady slope."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from volrecon._geometry.angles import find_arc
from volrecon._geometry.carried import PlanarPath
from volrecon._geometry.fitting import seen_from_orbit, upright_part
from volrecon._geometry.free_field import Z, slab_for_a_plate
from volrecon._geometry.grid import Field
from volrecon._geometry.orbit import TURN, Orbit
from volrecon._geometry.sight import Sight, spread
from volrecon._geometry.vectors import FreePath, dot, frames, length, unit

_SLIGHT_TILT = math.radians(10)  # up to which opposite rays can stand in for each other
_MOST_WOBBLE = 0.02  # of the source's circle
_LEAST_APPROACH = 0.15  # the cosine of a ray's angle to the upright detector's normal
_MOST_STRETCH = 4  # the upright detector's side over the real one's
_MOST_RADIUS = 0.8  # of the source's circle
_VIEWS = 120  # that bound the field
_RADII = 129
_AZIMUTHS = np.array([0.0, 0.7, 1.7, 2.6, 4.1, 5.3])  # for a detector that does not turn with the source


@dataclass(frozen=True, eq=False)
class Laminography:
    """Of a cone beam, `orbit` has the sources and an upright detector through the axis.

    Of a parallel beam it has the detector itself, which leans back by the `tilt`.
    """

    path: FreePath
    orbit: Orbit
    tilt: float  # radians, of the rays to the detector's middle
    pixel_size: float  # at the axis

    @property
    def is_whole_turn(self) -> bool:
        """With the whole field in every view."""
        return find_arc(self.orbit.angles, TURN).is_closed and not self.orbit.is_half_fan

    @cached_property
    def outline(self) -> tuple[NDArray, NDArray, NDArray]:
        """Distances from the axis, and at each the lowest and the highest z that the views see. Empty for none."""
        orbit = self.orbit
        radius = orbit.radius_seen(orbit.long_side)
        if not self.is_whole_turn:
            return self._outline_of_rows(radius)
        sight = Sight.of(self.path, spread(len(orbit.angles), _VIEWS))
        if orbit.beam == "cone":
            radius = min(radius, _MOST_RADIUS * orbit.source_to_axis)
        for _ in range(2):  # the second time within the field
            radii = np.linspace(0, radius, _RADII)
            points = radii[:, None, None] * frames(_AZIMUTHS)[0]
            starts, ends = (part.reshape(-1, _RADII, len(_AZIMUTHS)) for part in sight.spans(points.reshape(-1, 3), Z))
            bottoms = starts.max(axis=(0, 2))
            tops = ends.min(axis=(0, 2))
            is_seen = bottoms < tops
            radius = radii[min(is_seen.sum(), _RADII - 1)]
        return radii[is_seen], bottoms[is_seen], tops[is_seen]

    def _outline_of_rows(self, radius: float) -> tuple[NDArray, NDArray, NDArray]:
        """For a parallel beam whose opposite rays complete each other."""
        orbit = self.orbit
        if not find_arc(orbit.angles, TURN).is_closed:
            radius = orbit.short_side
        radii = np.linspace(0, radius, _RADII)
        climbs = radii * abs(math.sin(self.tilt))
        bottoms = orbit.z_start + (orbit.v_edges[0] + climbs) / math.cos(self.tilt)
        tops = orbit.z_start + (orbit.v_edges[1] - climbs) / math.cos(self.tilt)
        is_seen = bottoms < tops
        return radii[is_seen], bottoms[is_seen], tops[is_seen]

    def field(self) -> Field:
        radii, bottoms, tops = self.outline
        radius = float(radii[-1])
        field = Field(radius, float(bottoms.min()), float(tops.max()), self.pixel_size, self.pixel_size)
        if abs(self.tilt) <= _SLIGHT_TILT:
            return field
        levels = np.linspace(field.bottom, field.top, _RADII)[:, None]
        widths = (radii * ((bottoms <= levels) & (tops >= levels))).max(axis=1)
        across = (-radius, radius)
        return replace(field, box=(slab_for_a_plate(levels[:, 0], widths**2, 2 * radius), across, across))


def fit_laminography(path: FreePath) -> Laminography | None:
    """None unless filtered back-projection can take the path."""
    scan = _parallel(path) if isinstance(path, PlanarPath) else _cone(path)
    if scan is None or not (scan.is_whole_turn or (path.beam == "parallel" and abs(scan.tilt) <= _SLIGHT_TILT)):
        return None
    return scan if scan.orbit.short_side > scan.orbit.column_pitch and len(scan.outline[0]) > 1 else None


def _parallel(path: PlanarPath) -> Laminography | None:
    if not path.tilt or np.ptp(path.heights) or path.rows < 2:
        return None
    measured = path.level_at(np.arange(len(path.heights)), float(path.heights[0]))
    orbit = measured if measured.is_upright else upright_part(measured)
    return None if orbit is None else Laminography(path, orbit, path.tilt, orbit.column_pitch)


def _cone(path: FreePath) -> Laminography | None:
    x, y, z = path.sources.T
    radii = np.hypot(x, y)
    radius = float(np.median(radii))
    height = float(np.median(z))
    wobble = np.stack([radii - radius, z - height], axis=1)
    if not np.abs(wobble).max() < _MOST_WOBBLE * radius or path.rows < 2:
        return None
    angles = np.unwrap(np.arctan2(x, -y))
    orbit = Orbit("cone", False, 1, 1, 1.0, 1.0, angles, radius, radius, z_start=height, wobble=wobble)

    ends = np.array([-0.5, 0, 0.5])
    outline = path.points(slice(None), ends[:, None] * (path.rows - 1), ends[None] * (path.columns - 1))
    rays = unit(outline - path.sources[:, None, None])
    if dot(rays, frames(angles)[1][:, None, None]).min() < _LEAST_APPROACH:
        return None
    us, vs = seen_from_orbit(orbit, path, outline)

    # The upright pixels are as fine as the real ones are at the detector's middle.
    near = path.points(slice(None), np.array([[0.0, 1, 0]]), np.array([[0.0, 0, 1]]))
    places = np.stack(seen_from_orbit(orbit, path, near), axis=-1)[:, 0]
    pixels_a_mm = length(np.linalg.inv(places[:, 1:] - places[:, :1]))
    column_pitch, row_pitch = (1 / np.median(pixels_a_mm, axis=0)).tolist()
    rows, row_offset = _spanning(vs, row_pitch)
    columns, column_offset = _spanning(us, column_pitch)
    if min(rows, columns) < 2 or max(rows, columns) > _MOST_STRETCH * max(path.rows, path.columns):
        return None
    upright = replace(
        orbit,
        rows=rows,
        columns=columns,
        row_pitch=row_pitch,
        column_pitch=column_pitch,
        row_offset=row_offset,
        column_offset=column_offset,
    )
    return Laminography(path, upright, float(np.median(np.arcsin(rays[:, 1, 1, 2]))), column_pitch)


def _spanning(places: NDArray, pitch: float) -> tuple[int, float]:
    """The count and the offset of pixels that span what every view spans, from its [view, 3, 3] outline."""
    low = float(places.min(axis=(1, 2)).max())
    high = float(places.max(axis=(1, 2)).min())
    return math.ceil((high - low) / pitch) + 1, (low + high) / 2
