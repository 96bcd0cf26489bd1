"""Weighted filtered back-projection of a multi-row helix, after Stierstorfer and others (2004).

Approximate: the error grows with the cone angle. It uses every ray, at any pitch.
"""

import math
from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from volrecon._engines.circular import filter_images
from volrecon._engines.filters import RampFilter
from volrecon._engines.helix import HelixBackprojector, ParallelHelix
from volrecon._errors import InputError
from volrecon._geometry.angles import gap_warnings, usual_step
from volrecon._geometry.boxes import Box, Shape, even_part, shape_of
from volrecon._geometry.grid import GridRequest
from volrecon._geometry.orbit import Orbit
from volrecon._kernels.sampling import BATCH
from volrecon._methods.common import FILTER_RATE, FILTERED, BackprojectionStage
from volrecon._methods.method_plan import MethodPlan
from volrecon._options.groups import Settings
from volrecon._stage import FLOAT, Cost, Inputs, Stage, halvings

_STEEPEST_PITCH = 2.0


def plan(orbit: Orbit, request: GridRequest, settings: Settings) -> MethodPlan:
    if orbit.pitch >= _STEEPEST_PITCH:
        raise InputError(
            f"at pitch {orbit.pitch:.3g} no voxel is seen from every direction; wfbp needs less than "
            f"{_STEEPEST_PITCH:g}. Check feed_per_turn, or use helical-180li, which interpolates across the gaps."
        )
    helix = ParallelHelix(orbit)
    if helix.view_count < helix.directions:
        needed = 180 + math.degrees(np.ptp(orbit.fan_angle(np.array(orbit.u_edges))))
        raise InputError(f"the helix spans {math.degrees(np.ptp(orbit.angles)):.4g} degrees; wfbp needs {needed:.4g}.")
    grid = request.resolve(helix.field())
    backprojector = HelixBackprojector(helix, grid, settings.interpolation)
    warnings = gap_warnings(np.diff(np.sort(orbit.angles)).max(), usual_step(orbit.angles))
    if lacking := helix.missing_rows(backprojector.reach):
        safe = max(r for r in np.linspace(0, backprojector.reach, 200) if not helix.missing_rows(r))
        warnings.append(
            f"at pitch {orbit.pitch:.3g} some voxels more than {safe:.4g} mm from the axis miss the detector from "
            f"some directions, by up to {lacking:.1f} rows. The nearest row stands in, so they are estimates."
        )
    stages = (
        _RebinAndFilter(backprojector, settings),
        BackprojectionStage(backprojector, 5e9, (128, 512, 512), (128, 256, 256)),
    )
    return MethodPlan(grid, stages, [f"rebinned to {helix.directions} parallel directions"], warnings)


class _RebinAndFilter(Stage):
    name, activity, reads_views = FILTERED, "rebinning and filtering", True

    def __init__(self, backprojector: HelixBackprojector, settings: Settings) -> None:
        self._helix, self._border, parallel = backprojector.helix, backprojector.border, backprojector.orbit
        self.shape = backprojector.filtered_shape
        self.chunk = (1, BATCH, even_part(self.shape[2], 1024), self.shape[3])
        self._ramp = RampFilter(
            parallel.columns,
            parallel.column_pitch,
            backprojector.columns,
            settings.filter,
            settings.cutoff,
            chord_rate=2 * settings.extend_views * parallel.column_pitch,
        )

    def tiles(self) -> Iterator[Shape]:
        # A parallel view draws on a whole fan's worth of measured ones, which its neighbours should share.
        view = self.shape[2:]
        return halvings(self.shape, (1, 12 * BATCH, *view), (1, BATCH, *view), (1, 4, *view))

    def compute(self, box: Box, inputs: Inputs) -> NDArray:
        helix, filtered = self._helix, np.zeros(shape_of(box), np.float32)
        first = box[0].start * helix.directions + box[1].start
        wanted = slice(first, min(first + filtered.shape[1], helix.view_count))
        if wanted.stop > wanted.start:
            views = helix.rebin(inputs.views, wanted)
            rows = np.clip(np.arange(self.shape[3]) - self._border, 0, helix.orbit.rows - 1)
            shares = np.full((len(views), 1), math.pi / helix.directions)
            filter_images(self._ramp, views, rows, shares, np.ones(1), filtered[0, : len(views)])
        for view in filtered[0] if box[0].start % 2 else ():
            view[:] = view[::-1]
        return filtered

    def cost(self, tile: Shape) -> Cost:
        orbit = self._helix.orbit
        image, count = orbit.rows * orbit.columns, self._helix.views_read(tile[1])
        memory = FLOAT * ((count + tile[1] + 2 * BATCH) * image + math.prod(tile)) + 32 * tile[1] * orbit.columns
        return Cost(memory, FLOAT * count * image, (count + tile[1]) * image / FILTER_RATE)
