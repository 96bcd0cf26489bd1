"""Exact reconstruction on a helix, after Katsevich (2002).

f(x) = 1 / (2 pi) times the integral of g(where x lands) / L over the stretch of the helix between the ends of the one
chord through x that spans less than a turn. L is the distance from the source, and g is the derivative of the views
along the helix, Hilbert-filtered along kappa lines.

Exact up to sampling at any cone angle, also for objects longer than the scan. It uses only the rays inside the
Tam-Danielsson window, so at a low pitch it is noisier than wfbp.
"""

import math
from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from volrecon._engines.katsevich import KappaFilter, TamBackprojector, TamWindow
from volrecon._geometry.angles import gap_warnings, usual_step
from volrecon._geometry.boxes import Box, Shape, relative_to, runs
from volrecon._geometry.grid import GridRequest
from volrecon._geometry.orbit import Orbit
from volrecon._methods.common import FILTER_RATE, BackprojectionStage, FilterStage
from volrecon._methods.means import with_means
from volrecon._methods.method_plan import MethodPlan, Unsuited
from volrecon._options.groups import Settings
from volrecon._stage import FLOAT, Cost, Inputs, Stage

_VIEWS_AT_A_TIME = 16
_UPDATE_RATE = 3e9  # voxels times views a second
_BLOCKS = ((256, 512, 256), (256, 128, 256))  # tall, since the views at either end of one reach few of its slices
# Tables and working copies, of the size of a view and of its kappa lines.
_WORKING_IMAGES = 20
_WORKING_LINES = 30


@with_means
def plan(orbit: Orbit, request: GridRequest, settings: Settings) -> MethodPlan:
    window = TamWindow(orbit, settings.extend_views)
    if abs(orbit.feed) > window.largest_feed:
        raise Unsuited(
            f"the detector is too short for katsevich at pitch {orbit.pitch:.3f}. The largest pitch it allows is "
            f"{window.largest_pitch:g}, a feed of {window.largest_feed:.4g} mm a turn."
        )
    field = window.field(window.radius)
    if field.top <= field.bottom:
        raise Unsuited(f"the helix spans {math.degrees(np.ptp(orbit.angles)):.4g} degrees, too few for any voxel.")
    backprojector = TamBackprojector(window, request.resolve(field), settings.interpolation)
    stages = stages_of(backprojector, settings)
    used = abs(orbit.feed) / window.largest_feed
    notes = [f"exact; the pitch is {used:.0%} of the largest that the detector allows"]
    return MethodPlan(backprojector.grid, stages, notes, gap_warnings(window.steps.max(), usual_step(orbit.angles)))


def stages_of(backprojector: TamBackprojector, settings: Settings) -> tuple[Stage, Stage]:
    return _FilterViews(backprojector, settings), BackprojectionStage(backprojector, _UPDATE_RATE, *_BLOCKS)


class _FilterViews(FilterStage):
    def __init__(self, backprojector: TamBackprojector, settings: Settings) -> None:
        super().__init__(backprojector.filtered_shape)
        self._window = backprojector.window
        self._is_continued = bool(settings.extend_views)
        self._engine = KappaFilter(backprojector, settings.filter, settings.cutoff)

    def tiles(self) -> Iterator[Shape]:
        # Kappa lines cross the rows, so fewer rows would save nothing.
        return iter(dict.fromkeys((*tile[:2], self.shape[2]) for tile in super().tiles()))

    def compute(self, box: Box, inputs: Inputs) -> NDArray:
        window = self._window
        filtered = np.empty((box[0].stop - box[0].start, *self.shape[1:]), np.float32)
        for views in runs(box[0].start, box[0].stop, _VIEWS_AT_A_TIME):
            images = inputs.views[window.order[views.start : views.stop + 1], slice(0, window.orbit.rows)]
            (own,) = relative_to(box[:1], (views,))
            self._engine.apply(images, window.steps[views], filtered[own])
        return filtered[:, :, box[2]]

    def cost(self, tile: Shape) -> Cost:
        orbit = self._window.orbit
        image = orbit.rows * orbit.columns
        lines = self._engine.line_count * orbit.columns
        images_held = min(tile[0], 2 * _VIEWS_AT_A_TIME) + _WORKING_IMAGES
        images_held += 3 * min(tile[0], _VIEWS_AT_A_TIME) * self._is_continued
        lines_held = 2 * min(tile[0], _VIEWS_AT_A_TIME) + _WORKING_LINES
        return Cost(
            memory=FLOAT * (images_held * image + lines_held * lines + math.prod(tile)),
            read=FLOAT * (tile[0] + 1) * image,
            seconds=tile[0] * (image + lines) / FILTER_RATE,
        )
