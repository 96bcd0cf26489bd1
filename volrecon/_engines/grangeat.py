"""The engine of Grangeat's method: views to the derivative of the 3D Radon transform, and that to a volume."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from volrecon._engines.backprojector import StackBackprojector, slice_spans
from volrecon._geometry.boxes import Box, consecutive, runs, shape_of
from volrecon._geometry.completeness import CommonRegion, Links
from volrecon._geometry.grid import Grid, centred
from volrecon._geometry.orbit import Orbit
from volrecon._geometry.vectors import FreePath, dot, length
from volrecon._kernels.projection import project_stack
from volrecon._kernels.radon import add_crossings

UNMET = np.float32(1e30)  # marks a plane that the path does not cross
_LINKS_AT_A_TIME = 8
# Undoes the blur of the projection and of a difference, whose variances are about 1/7 and 1/12 pixel squared.
_SHARPENING = np.float32(0.11)


class DetectorLines:
    """For each line on each detector, the slope across it of the integral of the weighted view along it.

    With the ray to pixel (i, j) written d = c + j a + i b, the plane through the source with normal n cuts the line
    at the angle atan2(n.b, n.a) and the offset -n.c / m, where m = hypot(n.a, n.b). The derivative of the Radon
    transform on that plane is the line's value over m^2. In this form the detector may be tilted or sheared.
    """

    def __init__(self, path: FreePath) -> None:
        self.path = path
        self.angles = np.linspace(0, math.pi, math.ceil(math.pi / 2 * max(path.rows, path.columns)), endpoint=False)
        self.offsets = centred(math.ceil(math.hypot(path.rows, path.columns)) + 5)
        self.shape = len(path.vectors), len(self.angles), len(self.offsets)

    def compute(self, images: NDArray, views: slice, angles: slice) -> NDArray:
        """[view, angle, offset] from line integrals, which are overwritten."""
        path, rows, columns = self.path, centred(self.path.rows)[:, None], centred(self.path.columns)
        for image, (source, middle, a, b) in zip(images, path.vectors[views], strict=True):
            c = middle - source
            squares = dot(c + columns[:, None] * a, c + columns[:, None] * a) + rows * (2 * c @ b + rows * (b @ b))
            image *= abs(c @ np.cross(a, b)) / np.sqrt(squares + 2 * (a @ b) * rows * columns)
        integrals = project_stack(images, self.angles[angles], centred(len(self.offsets) + 3))
        slopes = np.empty((*integrals.shape[:2], len(self.offsets)), np.float32)
        for sharp, steps in zip(slopes, (np.diff(view) for view in integrals), strict=True):
            sharp[:] = steps[:, 1:-1] - _SHARPENING * np.diff(steps, 2)
        return slopes


class RadonSpace:
    """The derivative of the Radon transform, [azimuth, polar angle, plane], about the centre of the grid.

    The inversion formula is local, so only the planes that cut the grid are held.
    """

    def __init__(self, lines: DetectorLines, region: CommonRegion, links: Links, grid: Grid) -> None:
        self._lines, self._links, path = lines, links, lines.path
        centre = np.array(grid.center[::-1])
        self.step = region.pixel_size
        self.reach = float(length(region.within(grid) - centre).max()) + self.step
        self.reach = min(1.05 * self.reach, math.hypot(*np.multiply(grid.shape, grid.voxel_size)) / 2)
        # Far parts of the object leave streaks in a small grid too, unless the directions resolve them.
        count = math.ceil(math.pi / 2 * np.ptp(region.outline, axis=0).max() / self.step)
        self.angles = (np.arange(count) + 0.5) * math.pi / count
        self.shape = count, count, 2 * math.ceil(self.reach / self.step) + 8
        self._poses = np.stack(
            [path.sources - centre, path.middles - path.sources, path.column_steps, path.row_steps], axis=1
        )
        self._trust = np.where(links.is_end, 1e-3, 1.0)

    def normals(self, box: Box) -> NDArray:
        azimuths, polar = self.angles[box[0], None], self.angles[box[1]]
        parts = np.sin(polar) * np.cos(azimuths), np.sin(polar) * np.sin(azimuths), np.cos(polar)
        return np.stack(np.broadcast_arrays(*parts), axis=-1).reshape(-1, 3)

    def _angles_needed(self, poses: NDArray, middle: NDArray, spread: float) -> NDArray:
        """Which line angles the normals within `spread` of `middle` can take in these views, or between them."""
        count, steps = len(self._lines.angles), poses[:, 2:]
        projected = steps @ middle
        reach = np.linalg.norm(steps, 2, axis=(1, 2)) * spread / np.maximum(length(projected), 1e-30)
        if reach.max() >= 1:
            return np.ones(count, bool)
        angles = np.arctan2(projected[:, 1], projected[:, 0])
        angles = angles[0] + (angles - angles[0] + math.pi) % (2 * math.pi) - math.pi
        first, last = (angles - np.arcsin(reach)).min(), (angles + np.arcsin(reach)).max()
        needed = np.zeros(count, bool)
        needed[np.arange(math.floor(first * count / math.pi) - 1, math.ceil(last * count / math.pi) + 2) % count] = True
        return needed

    def compute(self, lines: Any, box: Box) -> NDArray:
        normals = self.normals(box)
        middle = normals.mean(axis=0)
        spread = float(length(normals - middle).max())
        sums, weights = np.zeros((2, len(normals), self.shape[2]), np.float32)
        offsets, slack = self._poses[:, 0] @ middle, spread * length(self._poses[:, 0]) + self.shape[2] * self.step / 2
        pairs = self._links.pairs
        pairs = pairs[((offsets - slack)[pairs].min(axis=1) < 0) & ((offsets + slack)[pairs].max(axis=1) > 0)]
        for part in runs(0, len(pairs), _LINKS_AT_A_TIME):
            views, links = np.unique(pairs[part], return_inverse=True)
            angles = np.flatnonzero(self._angles_needed(self._poses[views], middle, spread))
            read = np.empty((len(views), len(angles), self._lines.shape[2]), np.float32)
            for view_place, view_run in consecutive(views):
                for angle_place, angle_run in consecutive(angles):
                    read[view_place, angle_place] = lines[view_run, angle_run, slice(0, read.shape[2])]
            slots = np.zeros(self._lines.shape[1], np.int64)
            slots[angles] = np.arange(len(angles))
            chosen = self._poses[views], self._trust[views], links.reshape(-1, 2)
            add_crossings(read, slots, *chosen, normals, self.step, sums, weights)
        np.divide(sums, weights, out=sums, where=weights > 0)
        sums[weights == 0] = UNMET
        return sums.reshape(*shape_of(box)[:2], -1)[:, :, box[2]]


def fill_shadow(meridian: NDArray) -> None:
    """Interpolate the unmet planes of one azimuth, [polar angle, plane], along the polar angle and over the poles."""
    count, measured = len(meridian), meridian.copy()
    for plane in np.flatnonzero((measured == UNMET).any(axis=0)):
        # Half a turn on, the normal is reversed: the mirrored plane, with the opposite slope.
        circle = np.concatenate([measured[:, plane], -measured[:, -1 - plane]])
        known = np.flatnonzero(np.abs(circle) != UNMET)
        meridian[:, plane] = np.interp(np.arange(count), known, circle[known], period=2 * count) if len(known) else 0


def _parallel(angles: NDArray, columns: int, step: float) -> Orbit:
    return Orbit("parallel", False, 1, columns, step, step, angles)


class SliceBackprojector(StackBackprojector):
    """Marr's second pass: over the azimuths, in every slice."""

    def __init__(self, space: RadonSpace, region: CommonRegion, grid: Grid) -> None:
        centred_grid = replace(grid, center=(0.0, 0.0, 0.0))
        super().__init__(_parallel(space.angles, 1, space.step), centred_grid, space.reach, "cubic", (0, 0))
        self._region, self._true_grid = region, grid

    def _covered(self, box: Box) -> NDArray:
        _, ys, xs = self.grid.coordinates(box)
        half_height = np.sqrt(np.maximum(self.radius**2 - ys[:, None] ** 2 - xs**2, 0))
        bottom, top = (
            z - self._true_grid.center[0] for z in self._region.heights(*self._true_grid.coordinates(box)[1:])
        )
        return slice_spans(self.grid, box, self.radius, np.maximum(bottom, -half_height), np.minimum(top, half_height))


class MeridianBackprojector:
    """Marr's first pass: the second derivative over the polar angles, in the vertical plane of each azimuth.

    The result, [azimuth, distance from the axis, z], is the filtered sinogram of the second pass.
    """

    def __init__(self, space: RadonSpace, slices: SliceBackprojector) -> None:
        self._space = space
        grid = Grid(slices.filtered_shape, (1.0, space.step, slices.grid.voxel_size[0]), (0.0, 0.0, 0.0))
        orbit = _parallel(space.angles, space.shape[2] - 1, space.step)
        # The second pass reads three columns past its reach.
        self._engine = StackBackprojector(orbit, grid, space.reach + 3 * space.step, "cubic", (-1e9, 1e9))

    def compute(self, radon: Any, box: Box) -> NDArray:
        space, columns = self._space, self._engine.columns
        _, count, planes = space.shape
        gains = -np.sin(space.angles)[:, None] / (4 * count**2 * space.step)  # with (pi / count)^2 / (4 pi^2)
        wanted = np.clip(np.array(columns), 0, planes - 2)
        curvatures = np.empty((count, len(columns), box[0].stop - box[0].start), np.float32)
        for place, azimuth in enumerate(range(box[0].start, box[0].stop)):
            meridian = np.array(radon[azimuth : azimuth + 1, 0:count, 0:planes][0])
            fill_shadow(meridian)
            curvatures[:, :, place] = (np.diff(meridian) * gains.astype(np.float32))[:, wanted]
        own = (slice(0, curvatures.shape[2]), *box[1:])
        return np.nan_to_num(self._engine.backproject(curvatures, own), copy=False)
