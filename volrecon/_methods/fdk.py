"""Cone-beam reconstruction on a circle, after Feldkamp, Davis and Kress (1984).

Exact in the plane of the source and for objects that do not change along z; approximate elsewhere, the more so the
wider the cone.
"""

import math

import numpy as np
from numpy.typing import NDArray

from volrecon._engines.backprojector import ConeBackprojector
from volrecon._engines.circular import CircularFilter
from volrecon._geometry.boxes import Box, Shape
from volrecon._geometry.grid import Field, GridRequest
from volrecon._geometry.orbit import Orbit
from volrecon._geometry.redundancy import Redundancy
from volrecon._methods.common import FILTER_RATE, BackprojectionStage, FilterStage
from volrecon._methods.method_plan import MethodPlan
from volrecon._options.groups import Settings
from volrecon._stage import FLOAT, Cost, Inputs


def plan(orbit: Orbit, request: GridRequest, settings: Settings) -> MethodPlan:
    redundancy = Redundancy(orbit)
    bottom, top = (orbit.z_start + edge * orbit.row_shrink for edge in orbit.v_edges)
    grid = request.resolve(
        Field(redundancy.radius, bottom, top, orbit.row_pitch * orbit.row_shrink, orbit.pixel_at_axis)
    )
    backprojector = ConeBackprojector(redundancy.orbit, grid, redundancy.radius, settings.interpolation)
    engine = CircularFilter(redundancy, backprojector.columns, settings.filter, settings.cutoff, settings.extend_views)
    stages = (
        _FilterViews(backprojector, engine),
        BackprojectionStage(backprojector, 7e9, (128, 512, 512), (64, 512, 512)),
    )
    return MethodPlan(grid, stages, [redundancy.note], redundancy.warnings, redundancy.outer_edges)


class _FilterViews(FilterStage):
    is_cut_by_rows = True

    def __init__(self, backprojector: ConeBackprojector, engine: CircularFilter) -> None:
        super().__init__(backprojector.filtered_shape)
        self._orbit, self._rows, self._engine = backprojector.orbit, backprojector.rows, engine

    def compute(self, box: Box, inputs: Inputs) -> NDArray:
        rows = np.clip(self._rows[box[2]], 0, self._orbit.rows - 1)
        images = inputs.views[np.arange(box[0].start, box[0].stop), slice(int(rows[0]), int(rows[-1]) + 1)]
        return self._engine.apply(images, box[0], rows - rows[0], self._orbit.vs[rows])

    def cost(self, tile: Shape) -> Cost:
        image = tile[2] * self._orbit.columns
        memory = FLOAT * ((tile[0] + 6) * image + math.prod(tile))
        return Cost(memory, FLOAT * tile[0] * image, tile[0] * image / FILTER_RATE)
