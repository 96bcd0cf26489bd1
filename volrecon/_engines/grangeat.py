"""The engine of Grangeat's method: views to the derivative of the 3D Radon transform, and that to a volume."""

import math
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from volrecon._engines.backprojector import StackBackprojector, slice_spans
from volrecon._geometry.boxes import Array, Box, consecutive, runs, shape_of
from volrecon._geometry.completeness import CommonRegion, Links
from volrecon._geometry.grid import Grid, centred
from volrecon._geometry.orbit import Orbit
from volrecon._geometry.vectors import FreePath, dot, length
from volrecon._kernels.projection import project_stack
from volrecon._kernels.radon import Stretch, add_crossings

UNMET = np.float32(1e30)  # marks a plane that the path does not cross
_LINKS_AT_A_TIME = 8
_END_TRUST = 1e-3  # of a view at an end of the path, so that a plane's mean does not jump there
_SPARE_OFFSETS = 5  # for the differences and for cubic interpolation
_SPARE_PLANES = 8  # likewise
_SPARE_REACH = 1.05  # the region's outline is only sampled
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
        self.offsets = centred(math.ceil(math.hypot(path.rows, path.columns)) + _SPARE_OFFSETS)
        self.shape = len(path.vectors), len(self.angles), len(self.offsets)

    def compute(self, images: NDArray, views: slice, angles: slice) -> NDArray:
        """[view, angle, offset] from line integrals, which are overwritten."""
        rows = centred(self.path.rows)[:, None]
        columns = centred(self.path.columns)
        for image, (source, middle, a, b) in zip(images, self.path.vectors[views], strict=True):
            # The weight is |c . (a x b)| / |d|.
            c = middle - source
            in_middle_row = c + columns[:, None] * a
            squares = dot(in_middle_row, in_middle_row) + rows * (2 * c @ b + rows * (b @ b))
            squares += 2 * (a @ b) * rows * columns
            image *= abs(c @ np.cross(a, b)) / np.sqrt(squares)
        integrals = project_stack(images, self.angles[angles], centred(len(self.offsets) + 3))
        slopes = np.empty((*integrals.shape[:2], len(self.offsets)), np.float32)
        for sharp, view in zip(slopes, integrals, strict=True):
            steps = np.diff(view)
            sharp[:] = steps[:, 1:-1] - _SHARPENING * np.diff(steps, 2)
        return slopes


class RadonSpace:
    """The derivative of the Radon transform, [azimuth, polar angle, plane], about the centre of the grid.

    The inversion formula is local, so only the planes that cut the grid are held.
    """

    def __init__(self, lines: DetectorLines, region: CommonRegion, links: Links, grid: Grid) -> None:
        self._lines = lines
        self._links = links
        path = lines.path
        centre = np.array(grid.center[::-1])
        self.step = region.pixel_size
        region_reach = float(length(region.within(grid) - centre).max()) + self.step
        grid_reach = math.hypot(*np.multiply(grid.shape, grid.voxel_size)) / 2
        self.reach = min(_SPARE_REACH * region_reach, grid_reach)
        # Far parts of the object leave streaks in a small grid too, unless the directions resolve them.
        count = math.ceil(math.pi / 2 * np.ptp(region.outline, axis=0).max() / self.step)
        self.angles = (np.arange(count) + 0.5) * math.pi / count
        self.shape = count, count, 2 * math.ceil(self.reach / self.step) + _SPARE_PLANES
        self._poses = np.stack(
            [path.sources - centre, path.middles - path.sources, path.column_steps, path.row_steps], axis=1
        )
        self._trust = np.where(links.is_end, _END_TRUST, 1.0)

    def normals(self, box: Box) -> NDArray:
        azimuths = self.angles[box[0], None]
        polar = self.angles[box[1]]
        parts = np.sin(polar) * np.cos(azimuths), np.sin(polar) * np.sin(azimuths), np.cos(polar)
        return np.stack(np.broadcast_arrays(*parts), axis=-1).reshape(-1, 3)

    def _angles_needed(self, poses: NDArray, middle: NDArray, spread: float) -> NDArray:
        """Which line angles the normals within `spread` of `middle` can take in these views, or between them."""
        count = len(self._lines.angles)
        steps = poses[:, 2:]
        projected = steps @ middle
        reach = np.linalg.norm(steps, 2, axis=(1, 2)) * spread / np.maximum(length(projected), 1e-30)
        if reach.max() >= 1:
            return np.ones(count, bool)
        angles = np.arctan2(projected[:, 1], projected[:, 0])
        angles = angles[0] + (angles - angles[0] + math.pi) % (2 * math.pi) - math.pi
        first = math.floor((angles - np.arcsin(reach)).min() * count / math.pi) - 1
        last = math.ceil((angles + np.arcsin(reach)).max() * count / math.pi) + 1
        needed = np.zeros(count, bool)
        needed[np.arange(first, last + 1) % count] = True
        return needed

    def _links_near(self, middle: NDArray, spread: float) -> NDArray:
        """Those that may cross a plane that is held, and whose normal lies within `spread` of `middle`."""
        sources = self._poses[:, 0]
        offsets = sources @ middle
        slack = spread * length(sources) + self.shape[2] * self.step / 2
        pairs = self._links.pairs
        reaches_below = (offsets - slack)[pairs].min(axis=1) < 0
        reaches_above = (offsets + slack)[pairs].max(axis=1) > 0
        return pairs[reaches_below & reaches_above]

    def _read(self, lines: Array, pairs: NDArray, middle: NDArray, spread: float) -> Stretch:
        """What those normals need of the views of these links."""
        _, angle_count, offset_count = self._lines.shape
        views, links = np.unique(pairs, return_inverse=True)
        angles = np.flatnonzero(self._angles_needed(self._poses[views], middle, spread))
        read = np.empty((len(views), len(angles), offset_count), np.float32)
        for view_place, view_run in consecutive(views):
            for angle_place, angle_run in consecutive(angles):
                read[view_place, angle_place] = lines[view_run, angle_run, 0:offset_count]
        slots = np.zeros(angle_count, np.int64)
        slots[angles] = np.arange(len(angles))
        return Stretch(read, slots, self._poses[views], self._trust[views], links.reshape(-1, 2))

    def compute(self, lines: Array, box: Box) -> NDArray:
        normals = self.normals(box)
        middle = normals.mean(axis=0)
        spread = float(length(normals - middle).max())
        sums, weights = np.zeros((2, len(normals), self.shape[2]), np.float32)
        pairs = self._links_near(middle, spread)
        for part in runs(0, len(pairs), _LINKS_AT_A_TIME):
            add_crossings(self._read(lines, pairs[part], middle, spread), normals, self.step, sums, weights)
        np.divide(sums, weights, out=sums, where=weights > 0)
        sums[weights == 0] = UNMET
        return sums.reshape(*shape_of(box)[:2], -1)[:, :, box[2]]


def fill_shadow(meridian: NDArray) -> None:
    """Interpolate the unmet planes of one azimuth, [polar angle, plane], along the polar angle and over the poles."""
    count = len(meridian)
    measured = meridian.copy()
    for plane in np.flatnonzero((measured == UNMET).any(axis=0)):
        # Half a turn on, the normal is reversed: the mirrored plane, with the opposite slope.
        circle = np.concatenate([measured[:, plane], -measured[:, -1 - plane]])
        known = np.flatnonzero(np.abs(circle) != UNMET)
        meridian[:, plane] = np.interp(np.arange(count), known, circle[known], period=2 * count) if len(known) else 0


def _parallel(angles: NDArray, columns: int, step: float) -> Orbit:
    return Orbit("parallel", curved=False, rows=1, columns=columns, row_pitch=step, column_pitch=step, angles=angles)


class SliceBackprojector(StackBackprojector):
    """Marr's second pass: over the azimuths, in every slice."""

    def __init__(self, space: RadonSpace, region: CommonRegion, grid: Grid) -> None:
        centred_grid = replace(grid, center=(0.0, 0.0, 0.0))
        super().__init__(_parallel(space.angles, 1, space.step), centred_grid, space.reach, "cubic", (0, 0))
        self._region = region
        self._true_grid = grid

    def _covered(self, box: Box) -> NDArray:
        _, ys, xs = self.grid.coordinates(box)
        half_height = np.sqrt(np.maximum(self.radius**2 - ys[:, None] ** 2 - xs**2, 0))
        _, true_ys, true_xs = self._true_grid.coordinates(box)
        bottom, top = self._region.heights(true_ys, true_xs)
        bottom = np.maximum(bottom - self._true_grid.center[0], -half_height)
        top = np.minimum(top - self._true_grid.center[0], half_height)
        return slice_spans(self.grid, box, self.radius, bottom, top)


class MeridianBackprojector:
    """Marr's first pass: the second derivative over the polar angles, in the vertical plane of each azimuth.

    Together the passes give f(x) = -1 / (4 pi^2) times the integral of R''(n, n . x) over half of all normals n.
    The result, [azimuth, distance from the axis, z], is the filtered sinogram of the second pass.
    """

    def __init__(self, space: RadonSpace, slices: SliceBackprojector) -> None:
        self._space = space
        grid = Grid(slices.filtered_shape, (1.0, space.step, slices.grid.voxel_size[0]), (0.0, 0.0, 0.0))
        orbit = _parallel(space.angles, space.shape[2] - 1, space.step)
        # The second pass reads three columns past its reach.
        self._engine = StackBackprojector(orbit, grid, space.reach + 3 * space.step, "cubic", (-1e9, 1e9))

    def compute(self, radon: Array, box: Box) -> NDArray:
        space = self._space
        columns = self._engine.columns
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
