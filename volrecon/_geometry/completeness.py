"""For a free path: which views are neighbours, what region they all see, and which planes the path meets."""

import math
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from volrecon._geometry.grid import Field, Grid
from volrecon._geometry.vectors import FreePath, dot, length, unit

_WALL_VIEWS = 180  # that bound the region; more would only round its corners


def sphere_points(count: int) -> NDArray:
    """Unit vectors spread evenly, on a Fibonacci spiral."""
    heights, angles = (2 * np.arange(count) + 1) / count - 1, np.arange(count) * math.pi * (3 - math.sqrt(5))
    radii = np.sqrt(1 - heights**2)
    return np.stack([radii * np.cos(angles), radii * np.sin(angles), heights], axis=1)


class CommonRegion:
    """The convex region that the views see together: walls @ point <= limits."""

    def __init__(self, path: FreePath) -> None:
        from scipy.optimize import linprog

        views = np.unique(np.linspace(0, len(path.vectors) - 1, _WALL_VIEWS).astype(int))
        sources = path.sources[views, None]
        rays = path.points(views, np.array([-1, -1, 1, 1]) * path.rows / 2, np.array([-1, 1, 1, -1]) * path.columns / 2)
        rays -= sources
        walls = unit(np.cross(rays, np.roll(rays, 1, axis=1)))
        walls *= -np.sign(dot(walls, rays.mean(axis=1, keepdims=True)))[..., None]
        self.walls, self.limits = walls.reshape(-1, 3), dot(walls, sources).reshape(-1)
        with_margin = np.column_stack([self.walls, np.ones(len(self.walls))])
        largest_ball = linprog([0, 0, 0, -1], with_margin, self.limits, bounds=(None, None))
        self.exists = bool(largest_ball.success and largest_ball.x[3] > 0)
        self.centre = largest_ball.x[:3] if self.exists else np.zeros(3)
        self._path = path

    @cached_property
    def outline(self) -> NDArray:
        """Points on its surface."""
        directions = np.vstack([sphere_points(1500), np.eye(3), -np.eye(3)])
        room = self.limits - self.walls @ self.centre
        # An open region, as from a short arc, ends before the nearest source.
        farthest = length(self._path.sources - self.centre).min()
        return (
            self.centre + directions / np.maximum((directions @ self.walls.T / room).max(axis=1), 1 / farthest)[:, None]
        )

    @property
    def pixel_size(self) -> float:
        """Of the detector, brought to the region's centre."""
        path = self._path
        normals, distances = path.normals()
        pitches = np.minimum(length(path.column_steps), length(path.row_steps))
        return float(np.median(pitches * dot(self.centre - path.sources, normals) / distances))

    def field(self) -> Field:
        heights, size = self.outline[:, 2], self.pixel_size
        return Field(float(np.abs(self.outline[:, :2]).max()), float(heights.min()), float(heights.max()), size, size)

    def within(self, grid: Grid) -> NDArray:
        """Points whose hull is about the part of the region that lies in `grid`."""
        first, last = (np.array([axis[end] for axis in grid.coordinates()[::-1]]) for end in (0, -1))
        return np.clip(self.outline, first, last)

    def heights(self, ys: NDArray, xs: NDArray) -> tuple[NDArray, NDArray]:
        """For each (y, x), the lowest and the highest z inside."""
        bottom, top = np.full((len(ys), len(xs)), -1e9, np.float32), np.full((len(ys), len(xs)), 1e9, np.float32)
        for (wx, wy, wz), limit in zip(self.walls, self.limits, strict=True):
            slope = math.copysign(max(abs(wz), 1e-9), wz)
            bound = ((limit - wy * ys) / slope).astype(np.float32)[:, None] - (wx * xs / slope).astype(np.float32)
            np.minimum(top, bound, out=top) if slope > 0 else np.maximum(bottom, bound, out=bottom)
        return bottom, top


class Links:
    """The pairs of views between which the path runs, in whatever order the views are listed."""

    def __init__(self, path: FreePath, centre: NDArray) -> None:
        from scipy.sparse import coo_array
        from scipy.sparse.csgraph import connected_components, minimum_spanning_tree
        from scipy.spatial import KDTree

        count, distance = len(path.vectors), np.median(length(path.sources - centre))
        # Neighbours hold their detectors alike too: where two circles cross, only the sources meet.
        poses = np.hstack([path.sources / distance, unit(path.column_steps), unit(path.row_steps)])
        near = KDTree(poses).query(poses, min(count, 12))[1].reshape(count, -1)
        listed = np.column_stack([near, np.minimum(np.arange(count) + 1, count - 1)])
        pairs = np.unique(np.sort([np.repeat(np.arange(count), listed.shape[1]), listed.ravel()], axis=0), axis=1)
        apart = length(poses[pairs[0]] - poses[pairs[1]]) + 1e-12
        tree = minimum_spanning_tree(coo_array((apart, tuple(pairs)), shape=(count, count))).tocoo()
        longest = min(0.6, max(3 * np.percentile(tree.data, 75), 0.15)) if tree.nnz else 0.0
        linked = np.sort(np.stack([tree.row, tree.col], axis=1)[tree.data <= longest], axis=1)
        # A tree leaves each loop open at one place.
        ends = np.flatnonzero(np.bincount(linked.ravel(), minlength=count) == 1)
        closing = ends[KDTree(poses[ends]).query_pairs(longest, output_type="ndarray")]
        self.pairs = np.unique(np.vstack([linked, closing]), axis=0).astype(np.int64)
        self.is_end = np.bincount(self.pairs.ravel(), minlength=count) == 1
        graph = coo_array((np.ones(len(self.pairs)), tuple(self.pairs.T)), shape=(count, count))
        self._pieces, self._sources = connected_components(graph, directed=False)[1], path.sources

    def share_of_planes_met(self, hull: NDArray) -> float:
        """Of the planes through the hull of these points, the share that the path crosses (Tuy's condition)."""
        normals = sphere_points(4000)
        low, high = (hull @ normals.T).min(axis=0), (hull @ normals.T).max(axis=0)
        planes = low + (high - low) * ((np.arange(200) + 0.5) / 200)[:, None]
        is_met = np.zeros(planes.shape, bool)
        for piece in np.flatnonzero(np.bincount(self._pieces) > 1):
            sources = self._sources[self._pieces == piece]
            offsets = sources[np.linspace(0, len(sources) - 1, min(len(sources), 1000)).astype(int)] @ normals.T
            is_met |= (planes >= offsets.min(axis=0)) & (planes <= offsets.max(axis=0))
        return float(np.average(is_met.mean(axis=0), weights=high - low + 1e-12))
