"""Weighted filtered back-projection of a multi-row helix, after Stierstorfer and others (2004).

The views are rebinned to parallel ones and ramp-filtered along their rows. f(x) is then the integral, over half a turn
of directions, of the weighted mean of all the half turns that see x from that direction.

Approximate: the error grows with the cone angle. It uses every ray, at any pitch, and the feed may vary.
"""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from volrecon._engines.circular import Weights, filter_images
from volrecon._engines.filters import DetectorRow, RampFilter
from volrecon._engines.helix import HelixBackprojector, ParallelHelix
from volrecon._geometry.angles import gap_warnings, usual_step
from volrecon._geometry.boxes import Box, Shape, even_part, shape_of
from volrecon._geometry.grid import GridRequest
from volrecon._geometry.orbit import Orbit
from volrecon._kernels.sampling import BATCH
from volrecon._methods.common import CHUNK_COLUMNS, FILTER_RATE, FILTERED, BackprojectionStage
from volrecon._methods.means import with_means
from volrecon._methods.method_plan import MethodPlan, Unsuited
from volrecon._methods.wide_cones import helix_advice
from volrecon._options.groups import Settings
from volrecon._stage import FLOAT, Cost, Inputs, Stage, halvings

_STEEPEST_PITCH = 2.0
_UPDATE_RATE = 5e9  # voxels times views a second
_BLOCKS = ((128, 512, 512), (128, 256, 256))
_RAY_BYTES = 32  # to find the measured views round a parallel ray


@with_means
def plan(orbit: Orbit, request: GridRequest, settings: Settings) -> MethodPlan:
    plain = plan_points(orbit, request, settings)
    notes, warnings = helix_advice(orbit)
    return replace(plain, notes=[*plain.notes, *notes], warnings=[*plain.warnings, *warnings])


def plan_points(orbit: Orbit, request: GridRequest, settings: Settings) -> MethodPlan:
    if orbit.pitch >= _STEEPEST_PITCH:
        raise Unsuited(
            f"at pitch {orbit.pitch:.3g} no voxel is seen from every direction; wfbp needs less than "
            f"{_STEEPEST_PITCH:g}. Check feed_per_turn."
        )
    helix = ParallelHelix(orbit)
    if helix.view_count < helix.directions:
        needed = 180 + math.degrees(np.ptp(orbit.fan_angle(np.array(orbit.u_edges))))
        raise Unsuited(f"the helix spans {math.degrees(np.ptp(orbit.angles)):.4g} degrees; wfbp needs {needed:.4g}.")
    grid = request.resolve(helix.field())
    backprojector = HelixBackprojector(helix, grid, settings.interpolation)
    warnings = gap_warnings(np.diff(np.sort(orbit.angles)).max(), usual_step(orbit.angles))
    if lacking := helix.missing_rows(backprojector.reach):
        radii = np.linspace(0, backprojector.reach, 200)
        safe = max(radius for radius in radii if not helix.missing_rows(radius))
        warnings.append(
            f"at pitch {orbit.pitch:.3g} some voxels more than {safe:.4g} mm from the axis miss the detector from "
            f"some directions, by up to {lacking:.1f} rows. The nearest row stands in, so they are estimates."
        )
    stages = stages_of(backprojector, settings)
    notes = [f"rebinned to {helix.directions} parallel directions"]
    if helix.sides == 2:
        notes.append("the offset detector's wide field is kept, from whole turns")
    elif orbit.is_half_fan:
        warnings.append(
            f"the helix is too short or too steep for the offset detector's wide field, so only the {helix.radius:.4g} "
            "mm round the axis that both sides see are reconstructed. For a wider object, use os-sart."
        )
    return MethodPlan(grid, stages, notes, warnings, helix.outer_edges)


def stages_of(backprojector: HelixBackprojector, settings: Settings) -> tuple[Stage, Stage]:
    return _RebinAndFilter(backprojector, settings), BackprojectionStage(backprojector, _UPDATE_RATE, *_BLOCKS)


class _RebinAndFilter(Stage):
    name = FILTERED
    activity = "rebinning and filtering"
    reads_views = True

    def __init__(self, backprojector: HelixBackprojector, settings: Settings) -> None:
        self.shape = backprojector.filtered_shape
        self.chunk = (1, BATCH, even_part(self.shape[2], CHUNK_COLUMNS), self.shape[3])
        self._helix = backprojector.helix
        self._border = backprojector.border
        parallel = backprojector.orbit
        self._ramp = RampFilter(
            DetectorRow.of(parallel),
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
        helix = self._helix
        filtered = np.zeros(shape_of(box), np.float32)
        first = box[0].start * helix.directions + box[1].start
        wanted = slice(first, min(first + filtered.shape[1], helix.view_count))
        if wanted.stop > wanted.start:
            views = helix.rebin(inputs.views, wanted)
            rows = np.clip(np.arange(self.shape[3]) - self._border, 0, helix.orbit.rows - 1)
            weights = Weights(helix.weights.repeat(len(views), axis=0), np.ones(1))
            filter_images(self._ramp, views, rows, weights, filtered[0, : len(views)], helix.shift)
        if box[0].start % 2:  # odd half turns are mirrored
            for view in filtered[0]:
                view[:] = view[::-1]
        return filtered

    def cost(self, tile: Shape) -> Cost:
        orbit = self._helix.orbit
        image = orbit.rows * orbit.columns
        measured = self._helix.views_read(tile[1])
        images_held = measured + tile[1] + 2 * BATCH
        return Cost(
            memory=FLOAT * (images_held * image + math.prod(tile)) + _RAY_BYTES * tile[1] * orbit.columns,
            read=FLOAT * measured * image,
            seconds=(measured + tile[1]) * image / FILTER_RATE,
        )
