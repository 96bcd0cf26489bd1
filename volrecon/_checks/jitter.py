"""Finding each view's shift on the detector, by re-projection at low resolution.

A volume x and the shifts s are fitted together: the least of |F (A x - p - G s)|, where A projects, p are the views,
G holds each view's slopes along its rows and columns, and F is a high-pass filter that speeds up the iteration. For a
given x the best s is a fit of two numbers a view, so it is projected out (Golub and Pereyra's variable projection),
and conjugate gradients solve for x. That is repeated with the views moved by what was found.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from volrecon._checks.pose import Pose
from volrecon._checks.sample import binned
from volrecon._engines.projector import Projector
from volrecon._geometry.boxes import ViewReader, parts_in, runs
from volrecon._geometry.grid import Grid
from volrecon._geometry.orbit import TURN, Orbit

_MOST_VOXELS = 2**19
_MOST_COLUMNS = 256
_MOST_ROWS = 48
_VIEWS_A_TURN = 360  # that make the volume; the others are only matched to it
_MOST_VIEWS = 1440
_BLURS = (3.0, 2.0, 1.3, 1.0, 1.0)  # in binned pixels, for each round
_ITERATIONS = 12  # in a round
_MATCHES = 5  # steps for a view that is only matched
_FEWEST_ROWS = 8  # that show a shift along the axis
_MARGIN = 1.3  # of the field's radius, for an object that reaches beyond it
_DAMPING = 1e-3  # of the stronger direction's weight; it holds at 0 what the views do not show
_BATCH = 128  # views


@dataclass(frozen=True, eq=False)
class Jitter:
    shifts: NDArray  # [view, (row, column)] in pixels
    improvement: float  # the squared misfit without the shifts, over that with them


def find_jitter(orbit: Orbit, reader: ViewReader, pose: Pose) -> Jitter:
    """`orbit` is upright, and `pose` has the detector's roll, slant and tilt."""
    model = _Model(orbit, reader, pose)
    count = len(orbit.angles)
    turns = max(1.0, float(np.ptp(orbit.angles)) / TURN) if orbit.is_helix else 1.0
    stride = parts_in(count, min(_MOST_VIEWS, round(_VIEWS_A_TURN * turns)))
    # Not every n-th view, which could be those of one phase of a periodic fault.
    order = np.argsort(orbit.angles, kind="stable")
    starts = np.arange(0, count, stride)
    views = np.sort(order[np.minimum(starts + np.random.default_rng(0).integers(stride, size=len(starts)), count - 1)])
    shifts = np.zeros((count, 2))
    images = model.read(views)
    volume = np.zeros(model.projector.volume_shape, np.float32)
    for blur in _BLURS:
        fitting = _Fitting(model, model.moved(images, shifts[views], blur))
        volume = fitting.solve(views, volume)
        shifts[views] += fitting.shifts(model.project(volume, views))
    projected = model.project(volume, views)
    before, after = (
        _squares(model.moved(images, moves, _BLURS[-1]) - projected) for moves in (0 * shifts[views], shifts[views])
    )

    others = np.setdiff1d(np.arange(count), views)
    for part in runs(0, len(others), _BATCH):
        views = others[part]
        images = model.read(views)
        projected = model.project(volume, views)
        for _ in range(_MATCHES):
            shifts[views] += _Fitting(model, model.moved(images, shifts[views], _BLURS[-1])).shifts(projected)
    return Jitter(_without_rigid_motion(orbit, shifts * model.bins), before / (after + 1e-30))


def _squares(values: NDArray) -> float:
    return float(np.einsum("ijk,ijk->", values, values, dtype=float))


def _without_rigid_motion(orbit: Orbit, shifts: NDArray) -> NDArray:
    """Of all the shifts that differ only by moving the object, the smallest. That is exact in a parallel beam."""
    shifts[:, 0] -= shifts[:, 0].mean()
    if orbit.beam == "parallel":
        design = np.stack([np.cos(orbit.angles), np.sin(orbit.angles)], axis=1)
        shifts[:, 1] -= design @ np.linalg.lstsq(design, shifts[:, 1])[0]
    return shifts


class _Model:
    """The binned scan and a coarse grid that holds all its rays. Its views are [view, column, row]."""

    def __init__(self, orbit: Orbit, reader: ViewReader, pose: Pose) -> None:
        self._orbit = orbit
        self._reader = reader
        self._pose = pose
        self.bins = np.array([parts_in(orbit.rows, _MOST_ROWS), parts_in(orbit.columns, _MOST_COLUMNS)])
        probes = reader[np.linspace(0, len(orbit.angles) - 1, 5).astype(int), slice(0, orbit.rows)].mean(axis=1)
        margin = _MARGIN if probes[:, [0, -1]].max() > 0.05 * probes.max() else 1.0
        while math.prod(self._grid(margin).shape) > _MOST_VOXELS:
            depth, width, _ = self._grid(margin).shape
            self.bins[0 if depth > width and orbit.rows >= 2 * (self.bins[0] + 1) else 1] += 1
        self.projector = Projector(self._binned_orbit(), self._grid(margin))
        self.moves_rows = self.projector.geometry.rows >= _FEWEST_ROWS

    def _binned_orbit(self) -> Orbit:
        shape, spare = np.divmod(self._orbit.shape[1:], self.bins)
        return self._orbit.regridded(shape.tolist(), self.bins.tolist(), (-spare / 2).tolist())

    def _grid(self, margin: float) -> Grid:
        orbit = self._binned_orbit()
        radius = orbit.radius_seen(orbit.long_side) * margin
        row = orbit.row_pitch * orbit.row_shrink
        widening = 1 + radius / orbit.source_to_axis if orbit.beam == "cone" else 1
        ends = np.outer(orbit.v_edges, [widening, 2 - widening]) * orbit.row_shrink
        bottom = float(orbit.heights.min() + ends.min())
        top = float(orbit.heights.max() + ends.max())
        side = math.ceil(2 * radius / orbit.pixel_at_axis)
        depth = max(1, round((top - bottom) / row)) + 2 * (orbit.beam == "cone" or orbit.is_helix)
        return Grid((depth, side, side), (row, orbit.pixel_at_axis, orbit.pixel_at_axis), ((bottom + top) / 2, 0, 0))

    def read(self, views: NDArray) -> NDArray:
        rows = slice(0, self._orbit.rows)
        return np.concatenate([binned(self._reader[np.array([view]), rows], *self.bins.tolist()) for view in views])

    def moved(self, images: NDArray, shifts: NDArray, blur: float) -> NDArray:
        """Blurred, and as an upright detector without the `shifts` would have seen them."""
        from scipy.ndimage import gaussian_filter, map_coordinates

        orbit = self._binned_orbit()
        pose = replace(self._pose, axis=orbit.column_at(0.0))
        places = np.array(np.broadcast_arrays(*pose.pixels_at(orbit, orbit.us[:, None], orbit.vs[None])))
        blurred = gaussian_filter(images, (0, blur * self.moves_rows, blur), mode="nearest")
        return np.stack(
            [
                map_coordinates(image, places - shift[:, None, None], order=3, mode="nearest")
                for image, shift in zip(blurred, shifts, strict=True)
            ]
        )

    def project(self, volume: NDArray, views: NDArray) -> NDArray:
        geometry = self.projector.geometry
        projections = np.zeros((len(views), geometry.columns, geometry.rows), np.float32)
        self.projector.forward(volume, self._whole, views, projections)
        return projections

    def back_project(self, projections: NDArray, views: NDArray) -> NDArray:
        return self.projector.transpose(np.ascontiguousarray(projections), views, self._whole)

    @property
    def _whole(self) -> tuple[slice, ...]:
        return tuple(slice(0, side) for side in self.projector.volume_shape)


class _Fitting:
    """One round: the views are taken to change linearly with a further shift."""

    def __init__(self, model: _Model, images: NDArray) -> None:
        self._model = model
        self._images = images
        _, columns, rows = images.shape
        # F^T F: a ramp along the rows, as in filtered back-projection. The edges, which a shift spoils, are faded out.
        distances = np.abs(np.subtract.outer(np.arange(columns), np.arange(columns)))
        ramp = np.where(distances == 0, 0.25, -(distances % 2) / (math.pi * np.maximum(distances, 1)) ** 2)
        self._ramp = (ramp * np.outer(_faded(columns), _faded(columns))).astype(np.float32)
        self._row_weights = _faded(rows).astype(np.float32) ** 2 if model.moves_rows else np.ones(rows, np.float32)
        along_axis = np.gradient(images, axis=2) if model.moves_rows else np.zeros_like(images)
        self._slopes = -np.stack([along_axis, np.gradient(images, axis=1)], axis=1)
        self._weighted_slopes = self._weighted(self._slopes)
        normal = np.einsum("vicr,vjcr->vij", self._slopes, self._weighted_slopes).astype(float)
        damping = _DAMPING * float(np.median(normal.max(axis=(1, 2)))) + 1e-30
        self._inverse = np.linalg.inv(normal + damping * np.eye(2))

    def _weighted(self, images: NDArray) -> NDArray:
        return (self._ramp @ images) * self._row_weights

    def _best_shifts(self, differences: NDArray) -> NDArray:
        pulls = np.einsum("vicr,vcr->vi", self._weighted_slopes, differences)
        return np.einsum("vij,vj->vi", self._inverse, pulls).astype(np.float32)

    def shifts(self, projections: NDArray) -> NDArray:
        """Those that take each view to its projection."""
        return np.clip(self._best_shifts(projections - self._images), -4, 4)

    def _unexplained(self, differences: NDArray) -> NDArray:
        """Weighted, and without what a shift can do."""
        explained = np.einsum("vicr,vi->vcr", self._weighted_slopes, self._best_shifts(differences))
        return self._weighted(differences) - explained

    def solve(self, views: NDArray, volume: NDArray) -> NDArray:
        """By conjugate gradients on the normal equations, from `volume`."""
        model = self._model
        residual = model.back_project(self._unexplained(self._images - model.project(volume, views)), views).copy()
        direction = residual.copy()
        size = _squares(residual)
        for _ in range(_ITERATIONS):
            image = model.back_project(self._unexplained(model.project(direction, views)), views)
            curvature = float(np.einsum("ijk,ijk->", direction, image, dtype=float))
            if not (size > 0 and curvature > 0):
                break
            volume = volume + size / curvature * direction
            residual -= size / curvature * image
            last_size = size
            size = _squares(residual)
            direction = residual + size / last_size * direction
        return volume


def _faded(count: int) -> NDArray:
    from_edge = np.minimum(np.arange(count), np.arange(count)[::-1])
    return np.sin(math.pi / 2 * np.clip((from_edge + 0.5) / min(6, count / 3), 0, 1)) ** 2
