"""Cone-beam reconstruction through the 3D Radon transform, after Grangeat (1991) and Marr, Chen and Lauterbur (1981).

Exact up to sampling on any path that crosses every plane through the volume (Tuy's condition), and approximate on
one that does not, such as a single circle. Invalid where a view cuts off the object.
"""

import math
from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from volrecon._corrections.findings import EDGES, Findings
from volrecon._engines.grangeat import DetectorLines, MeridianBackprojector, RadonSpace, SliceBackprojector
from volrecon._errors import InputError
from volrecon._geometry.boxes import Box, Shape
from volrecon._geometry.completeness import CommonRegion, Links
from volrecon._geometry.fitting import fit_orbit
from volrecon._geometry.grid import GridRequest
from volrecon._geometry.orbit import Orbit
from volrecon._geometry.vectors import FreePath, Geometry
from volrecon._kernels.layout import whole_vectors
from volrecon._methods.common import FILTERED, BackprojectionStage
from volrecon._methods.method_plan import MethodPlan
from volrecon._options.groups import Settings
from volrecon._stage import FLOAT, Cost, Inputs, Stage, halvings


def plan(geometry: Geometry, request: GridRequest, settings: Settings) -> MethodPlan:
    path = FreePath.from_orbit(geometry) if isinstance(geometry, Orbit) else geometry
    orbit = geometry if isinstance(geometry, Orbit) else fit_orbit(path)
    remedy = "Use fdk on a circular part of the path, or katsevich on a helical one."
    if orbit is not None:
        remedy = "Use katsevich, which takes long objects, or wfbp." if orbit.is_helix else "Use fdk."
    if path.curved:
        raise InputError(f"grangeat needs a flat detector. {remedy}")
    region = CommonRegion(path)
    if not region.exists or np.ptp(region.outline, axis=0).min() < 4 * region.pixel_size:
        raise InputError(f"grangeat needs the whole object in every view, but these views cut off any object. {remedy}")
    grid, links = request.resolve(region.field()), Links(path, region.centre)
    share = links.share_of_planes_met(region.within(grid))
    if share < 0.5:
        raise InputError(
            f"the path meets only {share:.0%} of the planes through the volume, or its views are too far apart to "
            "form a path. Check that the vectors or angles are right, and in mm and degrees."
        )
    notes, warnings = [f"the path meets {math.floor(share * 1e4) / 100:g}% of the planes through the volume"], []
    if share < 1:
        warnings.append(
            f"the path misses {1 - share:.2%} of the planes through the volume. That shadow zone is filled by "
            "interpolation, so the result is not exact; edges that lie in those planes are blurred."
        )
    lines = DetectorLines(path)
    space = RadonSpace(lines, region, links, grid)
    slices = SliceBackprojector(space, region, grid)
    stages = (
        _Lines(lines, remedy),
        _Radon(space, lines),
        _Meridians(space, slices),
        BackprojectionStage(slices, 1e10, (64, 512, 512)),
    )
    return MethodPlan(grid, stages, notes, warnings, outer_edges=())


class _Lines(Stage):
    name, activity, reads_views = "lines", "integrating along detector lines", True

    def __init__(self, lines: DetectorLines, remedy: str) -> None:
        self._lines, self._remedy, self.shape, self.chunk = lines, remedy, lines.shape, (16, 128, lines.shape[2])

    def tiles(self) -> Iterator[Shape]:
        return halvings(self.shape, (32, *self.shape[1:]), (32, *self.chunk[1:]), self.chunk)

    def compute(self, box: Box, inputs: Inputs) -> NDArray:
        rows = self._lines.path.rows
        images = inputs.views[np.arange(box[0].start, box[0].stop), slice(0, rows)]
        for view, image in enumerate(images, box[0].start):
            findings = Findings()
            findings.note_levels(image[None], slice(0, rows), rows)
            if crossed := findings.crossed(tuple(EDGES)):
                raise InputError(
                    f"view {view} cuts off the object at its {' and '.join(crossed)}, and grangeat needs the whole "
                    f"object in every view. {self._remedy}"
                )
        return self._lines.compute(images, box[0], box[1])[:, :, box[2]]

    def cost(self, tile: Shape) -> Cost:
        image, lanes = self._lines.path.rows * self._lines.path.columns, whole_vectors(tile[0])
        memory = FLOAT * ((tile[0] + lanes + 8) * image + 2 * math.prod(tile))
        return Cost(memory, FLOAT * tile[0] * image, lanes * tile[1] * image / 6e9)


class _Radon(Stage):
    name, activity = "radon", "rebinning to Radon space"

    def __init__(self, space: RadonSpace, lines: DetectorLines) -> None:
        self._space, self._lines, self.shape, self.chunk = space, lines, space.shape, (16, 64, space.shape[2])

    def tiles(self) -> Iterator[Shape]:
        return halvings(self.shape, (128, 128, self.shape[2]), (64, *self.chunk[1:]), self.chunk, (8, 8, self.shape[2]))

    def compute(self, box: Box, inputs: Inputs) -> NDArray:
        return self._space.compute(inputs[_Lines.name], box)

    def cost(self, tile: Shape) -> Cost:
        share = min(1.0, 2 * math.hypot(*tile[:2]) / self.shape[0] + 0.05)
        memory = FLOAT * (2.5 * math.prod(tile) + 32 * math.prod(self._lines.shape[1:]))
        return Cost(memory, FLOAT * math.prod(self._lines.shape) * share / 2, math.prod(tile) / 2e7)


class _Meridians(Stage):
    name, activity = FILTERED, "back-projecting in meridian planes"

    def __init__(self, space: RadonSpace, slices: SliceBackprojector) -> None:
        self._space, self._engine = space, MeridianBackprojector(space, slices)
        self.shape, self.chunk = slices.filtered_shape, (16, 1024, 64)

    def tiles(self) -> Iterator[Shape]:
        return halvings(self.shape, (64, *self.shape[1:]), (16, *self.shape[1:]), self.chunk, (1, *self.chunk[1:]))

    def compute(self, box: Box, inputs: Inputs) -> NDArray:
        return self._engine.compute(inputs[_Radon.name], box)

    def cost(self, tile: Shape) -> Cost:
        _, angles, planes = self._space.shape
        lanes, points = whole_vectors(tile[0]), tile[1] * tile[2]
        memory = FLOAT * ((tile[0] + 6) * angles * planes + (lanes + 2 * tile[0] + 16) * points + 64 * lanes * planes)
        return Cost(
            memory, FLOAT * tile[0] * angles * planes, angles * (lanes * points / 1e10 + tile[0] * planes / 2e8)
        )
