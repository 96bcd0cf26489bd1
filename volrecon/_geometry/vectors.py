"""A cone-beam scan given view by view."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from volrecon._errors import InputError
from volrecon._geometry.grid import centred
from volrecon._geometry.orbit import Orbit

UP = np.array([0.0, 0.0, 1.0])
_PARALLEL = 1e-8  # the squared angle within which lines have no point in common
_LEAST_SQUARENESS = 0.05  # the volume that the unit central ray and the unit steps span; 1 at right angles


def length(vectors: NDArray) -> NDArray:
    return np.linalg.norm(vectors, axis=-1)


def unit(vectors: NDArray) -> NDArray:
    return vectors / length(vectors)[..., None]


def dot(first: NDArray, second: NDArray) -> NDArray:
    return np.sum(first * second, axis=-1)


def nearest_point(origins: NDArray, directions: NDArray, fallback: NDArray) -> NDArray:
    """The point with the least squared distances from lines with unit `directions`; `fallback` along parallel ones."""
    across = np.eye(3) - directions[:, :, None] * directions[:, None]
    pull = (across @ (origins - fallback)[..., None]).mean(axis=0)[:, 0]
    return fallback + np.linalg.solve(across.mean(axis=0) + _PARALLEL * np.eye(3), pull)


def frames(angles: NDArray) -> tuple[NDArray, NDArray]:
    """At each angle, the directions of rising column numbers and of the central ray."""
    cos, sin = np.cos(angles), np.sin(angles)
    zero = np.zeros_like(angles)
    across = np.stack([cos, sin, zero], axis=-1)
    along = np.stack([-sin, cos, zero], axis=-1)
    return across, along


def detector_frame(roll: float, slant: float, tilt: float) -> NDArray:
    """The directions of rising columns, of the normal and of rising rows, each as (across, along the beam, up).

    The detector is rolled in its own plane, then tilted and then slanted; all are in degrees. A positive roll turns
    rising columns towards +z. A positive tilt takes the last rows away from the source, and a slant the last columns.
    """
    cos_roll, cos_slant, cos_tilt = np.cos(np.radians([roll, slant, tilt]))
    sin_roll, sin_slant, sin_tilt = np.sin(np.radians([roll, slant, tilt]))
    rolled = np.array([[cos_roll, 0, sin_roll], [0, 1, 0], [-sin_roll, 0, cos_roll]])
    tilted = np.array([[1, 0, 0], [0, cos_tilt, -sin_tilt], [0, sin_tilt, cos_tilt]])
    slanted = np.array([[cos_slant, sin_slant, 0], [-sin_slant, cos_slant, 0], [0, 0, 1]])
    return rolled @ tilted @ slanted


@dataclass(frozen=True, eq=False)
class FreePath:
    """For each view, in (x, y, z): the source, the detector's middle, and the steps to the next column and row.

    A curved detector bends along its rows with the radius `bend`, by default that of a cylinder about the source.
    """

    vectors: NDArray  # [view, 4, xyz]
    rows: int
    columns: int
    curved: bool = False
    bend: float | None = None

    def __post_init__(self) -> None:
        volumes = dot(self.middles - self.sources, np.cross(self.column_steps, self.row_steps))
        sizes = length(self.middles - self.sources) * length(self.column_steps) * length(self.row_steps)
        flat = ~(np.abs(volumes) > _LEAST_SQUARENESS * sizes)
        if flat.any():
            raise InputError(
                f"the vectors of view {int(flat.argmax())} describe no detector that faces its source. The 12 numbers "
                "are the source, the detector's middle, the column step and the row step, each as x, y, z."
            )

    @classmethod
    def from_orbit(cls, orbit: Orbit) -> "FreePath":
        across, along = frames(orbit.angles)
        sources = orbit.heights[:, None] * UP - orbit.radii[:, None] * along
        if orbit.curved:
            across, along = frames(orbit.angles - orbit.fan_angle(orbit.column_offset))
        middles = sources + orbit.source_to_detector * along + orbit.row_offset * UP
        middles += 0 if orbit.curved else orbit.column_offset * across
        column_steps = orbit.column_pitch * across
        row_steps = orbit.row_pitch * np.broadcast_to(UP, across.shape)
        vectors = np.stack([sources, middles, column_steps, row_steps], axis=1)
        return cls(vectors, orbit.rows, orbit.columns, orbit.curved)

    @property
    def shape(self) -> tuple[int, int, int]:
        return len(self.vectors), self.rows, self.columns

    @property
    def beam(self) -> str:
        return "cone"

    @property
    def sources(self) -> NDArray:
        return self.vectors[:, 0]

    @property
    def middles(self) -> NDArray:
        return self.vectors[:, 1]

    @property
    def column_steps(self) -> NDArray:
        return self.vectors[:, 2]

    @property
    def row_steps(self) -> NDArray:
        return self.vectors[:, 3]

    def normals(self, views: slice | NDArray = slice(None)) -> tuple[NDArray, NDArray]:
        """At the detector's middle, the unit normal that points away from the source, and the radius of a curve."""
        sources, middles, column_steps, row_steps = self.vectors[views].swapaxes(0, 1)
        normals = unit(np.cross(column_steps, row_steps))
        distances = dot(middles - sources, normals)
        radii = np.abs(distances) if self.bend is None else np.full(len(normals), self.bend)
        return normals * np.sign(distances)[:, None], radii

    def points(self, views: slice | NDArray, rows: float | NDArray, columns: float | NDArray) -> NDArray:
        """Where the pixels that are `rows` and `columns` from the middle lie, [view, *pixels, xyz]."""
        rows = np.asarray(rows, float)[None, ..., None]
        columns = np.asarray(columns, float)[None, ..., None]
        pixel_axes = (None,) * (rows.ndim - 2)
        spread = (slice(None), *pixel_axes)  # from [view, xyz] to [view, *pixels, xyz]
        _, middles, column_steps, row_steps = (part[spread] for part in self.vectors[views].swapaxes(0, 1))
        if not self.curved:
            return middles + columns * column_steps + rows * row_steps
        normals, radii = self.normals(views)
        radius = radii[:, None][spread]
        angles = columns * length(column_steps)[..., None] / radius
        arcs = radius * (np.sin(angles) * unit(column_steps) + (np.cos(angles) - 1) * normals[spread])
        return middles + arcs + rows * row_steps

    def origins(self, views: slice | NDArray, rows: float | NDArray, columns: float | NDArray) -> NDArray:
        """Where the rays to those pixels start, broadcastable to their `points`."""
        return self.sources[views].reshape(-1, *[1] * np.ndim(rows), 3)

    def fans(self, views: NDArray) -> NDArray:
        """[view, column, 4, xyz]: the origin and the direction of the ray to row 0, each with its step for a row."""
        rows = np.array([[0.0, 1.0]]) - (self.rows - 1) / 2
        columns = centred(self.columns)[:, None]
        origins = self.origins(views, rows, columns)
        directions = self.points(views, rows, columns) - origins
        fans = np.concatenate(np.broadcast_arrays(origins, directions), axis=2)
        fans[:, :, 1::2] -= fans[:, :, ::2]
        return fans

    def astra_vectors(self) -> NDArray:
        """As `vectors`, but a parallel beam has its direction in place of the source."""
        return self.vectors

    def rays(self, view: int) -> tuple[NDArray, NDArray]:
        """The source and each pixel's direction, both broadcastable to [row, column, xyz]."""
        pixels = self.points(slice(view, view + 1), centred(self.rows)[:, None], centred(self.columns)[None])[0]
        return self.sources[view][None, None], pixels - self.sources[view]

    def regridded(self, shape: Sequence[int], scale: Sequence[float], shift: Sequence[float]) -> "FreePath":
        """As `Orbit.regridded`."""
        middles = self.points(slice(None), shift[0], shift[1])
        column_steps = self.column_steps
        if self.curved:
            normals, radii = self.normals()
            pitches = length(column_steps)[:, None]
            turn = shift[1] * pitches / radii[:, None]
            column_steps = column_steps * np.cos(turn) - pitches * normals * np.sin(turn)
        vectors = np.stack([self.sources, middles, column_steps * scale[1], self.row_steps * scale[0]], axis=1)
        return replace(self, vectors=vectors, rows=shape[0], columns=shape[1])

    def rolled(self, axes: NDArray, degrees: float, shifts: NDArray) -> "FreePath":
        """With each detector shifted by (row, column) mm, then turned about the line from its source along `axes`."""
        parts = self.vectors[:, 1:].copy()
        parts[:, 0] += shifts[:, :1] * unit(self.row_steps) + shifts[:, 1:] * unit(self.column_steps) - self.sources
        # Rodrigues' rotation formula.
        axes = axes[:, None]
        turn = np.radians(degrees)
        along = dot(parts, axes)[..., None] * axes
        parts = along + (parts - along) * np.cos(turn) + np.cross(parts, axes) * np.sin(turn)
        parts[:, 0] += self.sources
        return replace(self, vectors=np.concatenate([self.vectors[:, :1], parts], axis=1))

    def leaned(self, orbit: Orbit, slant: float, tilt: float) -> "FreePath":
        """With each detector tilted and slanted about the point where the central ray of `orbit` hits it."""
        across, along = frames(orbit.angles)
        axes = np.stack([across, along, np.broadcast_to(UP, across.shape)], axis=1)
        pivots = self.sources + orbit.source_to_detector * along
        parts = self.vectors[:, 1:].copy()
        parts[:, 0] -= pivots
        parts = parts @ axes.swapaxes(1, 2) @ detector_frame(0, slant, tilt) @ axes
        parts[:, 0] += pivots
        return replace(self, vectors=np.concatenate([self.vectors[:, :1], parts], axis=1))

    def describe(self) -> str:
        return f"cone beam, {'curved' if self.curved else 'flat'} detector, given by vectors"


Geometry = Orbit | FreePath
