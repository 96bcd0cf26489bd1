"""For a free path: which views are neighbours, what region they all see, and which planes the path meets."""

import math
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from volrecon._geometry.grid import Field, Grid
from volrecon._geometry.vectors import FreePath, dot, length, unit

_WALL_VIEWS = 180  # that bound the region; more would only round its corners
_OUTLINE_POINTS = 1500
_NEIGHBOURS = 12  # the nearest views, among which a view's links are sought
_LINK_LIMITS = (0.15, 0.6)  # between poses: a shorter link is always kept, a longer one never
_PLANE_NORMALS = 4000  # directions, and
_PLANE_OFFSETS = 200  # planes in each, that sample Tuy's condition
_PIECE_SOURCES = 1000  # that stand for one piece of the path
_GOLDEN_HALF_TURNS = 3 - math.sqrt(5)  # the golden angle over pi


def sphere_points(count: int) -> NDArray:
    """Unit vectors spread evenly, on a Fibonacci spiral."""
    heights = (2 * np.arange(count) + 1) / count - 1
    angles = np.arange(count) * math.pi * _GOLDEN_HALF_TURNS
    radii = np.sqrt(1 - heights**2)
    return np.stack([radii * np.cos(angles), radii * np.sin(angles), heights], axis=1)


class CommonRegion:
    """The convex region that the views see together: walls @ point <= limits."""

    def __init__(self, path: FreePath) -> None:
        from scipy.optimize import linprog

        views = np.unique(np.linspace(0, len(path.vectors) - 1, _WALL_VIEWS).astype(int))
        sources = path.sources[views, None]
        corner_rows = np.array([-1, -1, 1, 1]) * path.rows / 2
        corner_columns = np.array([-1, 1, 1, -1]) * path.columns / 2
        rays = path.points(views, corner_rows, corner_columns) - sources
        walls = unit(np.cross(rays, np.roll(rays, 1, axis=1)))
        inwards = rays.mean(axis=1, keepdims=True)
        walls *= -np.sign(dot(walls, inwards))[..., None]
        self.walls = walls.reshape(-1, 3)
        self.limits = dot(walls, sources).reshape(-1)
        # The Chebyshev centre: maximise r subject to walls @ centre + r <= limits.
        with_margin = np.column_stack([self.walls, np.ones(len(self.walls))])
        largest_ball = linprog([0, 0, 0, -1], with_margin, self.limits, bounds=(None, None))
        self.exists = bool(largest_ball.success and largest_ball.x[3] > 0)
        self.centre = largest_ball.x[:3] if self.exists else np.zeros(3)
        self._path = path

    @cached_property
    def outline(self) -> NDArray:
        """Points on its surface."""
        directions = np.vstack([sphere_points(_OUTLINE_POINTS), np.eye(3), -np.eye(3)])
        room = self.limits - self.walls @ self.centre
        # An open region, as from a short arc, ends before the nearest source.
        farthest = length(self._path.sources - self.centre).min()
        nearness = (directions @ self.walls.T / room).max(axis=1)  # 1 / the distance to the first wall
        return self.centre + directions / np.maximum(nearness, 1 / farthest)[:, None]

    @property
    def pixel_size(self) -> float:
        """Of the detector, brought to the region's centre."""
        path = self._path
        normals, distances = path.normals()
        pitches = np.minimum(length(path.column_steps), length(path.row_steps))
        return float(np.median(pitches * dot(self.centre - path.sources, normals) / distances))

    def field(self) -> Field:
        heights = self.outline[:, 2]
        return Field(
            radius=float(np.abs(self.outline[:, :2]).max()),
            bottom=float(heights.min()),
            top=float(heights.max()),
            slice_spacing=self.pixel_size,
            pixel_size=self.pixel_size,
        )

    def within(self, grid: Grid) -> NDArray:
        """Points whose hull is about the part of the region that lies in `grid`."""
        zs, ys, xs = grid.coordinates()
        return np.clip(self.outline, [xs[0], ys[0], zs[0]], [xs[-1], ys[-1], zs[-1]])

    def heights(self, ys: NDArray, xs: NDArray) -> tuple[NDArray, NDArray]:
        """For each (y, x), the lowest and the highest z inside."""
        bottom = np.full((len(ys), len(xs)), -1e9, np.float32)
        top = np.full((len(ys), len(xs)), 1e9, np.float32)
        for (wx, wy, wz), limit in zip(self.walls, self.limits, strict=True):
            slope = math.copysign(max(abs(wz), 1e-9), wz)
            y_part = ((limit - wy * ys) / slope).astype(np.float32)
            x_part = (wx * xs / slope).astype(np.float32)
            bound = y_part[:, None] - x_part
            if slope > 0:
                np.minimum(top, bound, out=top)
            else:
                np.maximum(bottom, bound, out=bottom)
        return bottom, top


def _candidate_pairs(poses: NDArray) -> NDArray:
    """Each view with its nearest and with the next in the list, as [lower or higher number, pair]."""
    from scipy.spatial import KDTree

    count = len(poses)
    _, nearest = KDTree(poses).query(poses, min(count, _NEIGHBOURS))
    following = np.minimum(np.arange(count) + 1, count - 1)
    partners = np.column_stack([nearest.reshape(count, -1), following])
    views = np.repeat(np.arange(count), partners.shape[1])
    return np.unique(np.sort([views, partners.ravel()], axis=0), axis=1)


class Links:
    """The pairs of views between which the path runs, in whatever order the views are listed."""

    def __init__(self, path: FreePath, centre: NDArray) -> None:
        from scipy.sparse import coo_array
        from scipy.sparse.csgraph import connected_components, minimum_spanning_tree
        from scipy.spatial import KDTree

        count = len(path.vectors)
        distance = np.median(length(path.sources - centre))
        # Neighbours hold their detectors alike too: where two circles cross, only the sources meet.
        poses = np.hstack([path.sources / distance, unit(path.column_steps), unit(path.row_steps)])
        pairs = _candidate_pairs(poses)
        apart = length(poses[pairs[0]] - poses[pairs[1]]) + 1e-12
        tree = minimum_spanning_tree(coo_array((apart, tuple(pairs)), shape=(count, count))).tocoo()
        longest = float(np.clip(3 * np.percentile(tree.data, 75), *_LINK_LIMITS)) if tree.nnz else 0.0
        branches = np.stack([tree.row, tree.col], axis=1)
        linked = np.sort(branches[tree.data <= longest], axis=1)
        # A tree leaves each loop open at one place.
        ends = np.flatnonzero(np.bincount(linked.ravel(), minlength=count) == 1)
        closing = ends[KDTree(poses[ends]).query_pairs(longest, output_type="ndarray")]
        self.pairs = np.unique(np.vstack([linked, closing]), axis=0).astype(np.int64)
        self.is_end = np.bincount(self.pairs.ravel(), minlength=count) == 1
        graph = coo_array((np.ones(len(self.pairs)), tuple(self.pairs.T)), shape=(count, count))
        _, self._pieces = connected_components(graph, directed=False)
        self._sources = path.sources

    def share_of_planes_met(self, hull: NDArray) -> float:
        """Of the planes through the hull of these points, the share that the path crosses (Tuy's condition)."""
        normals = sphere_points(_PLANE_NORMALS)
        reach = hull @ normals.T
        low = reach.min(axis=0)
        high = reach.max(axis=0)
        fractions = (np.arange(_PLANE_OFFSETS) + 0.5) / _PLANE_OFFSETS
        planes = low + (high - low) * fractions[:, None]
        is_met = np.zeros(planes.shape, bool)
        for piece in np.flatnonzero(np.bincount(self._pieces) > 1):
            sources = self._sources[self._pieces == piece]
            chosen = np.linspace(0, len(sources) - 1, min(len(sources), _PIECE_SOURCES)).astype(int)
            offsets = sources[chosen] @ normals.T
            is_met |= (planes >= offsets.min(axis=0)) & (planes <= offsets.max(axis=0))
        return float(np.average(is_met.mean(axis=0), weights=high - low + 1e-12))
