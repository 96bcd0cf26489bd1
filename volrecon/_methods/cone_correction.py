"""The stages that keep FDK's values from sagging away from the source's plane."""

import math
from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from volrecon._engines.circular import CircularFilter
from volrecon._engines.cone_terms import RowTerms, ShortScanFilter
from volrecon._geometry.boxes import Box, Shape, runs
from volrecon._geometry.redundancy import Redundancy
from volrecon._kernels.sampling import BATCH
from volrecon._methods.common import FILTER_RATE, BorrowedStage
from volrecon._stage import FLOAT, Cost, Inputs, Stage, halvings

_TERMS = "row-terms"
_TASK_SAMPLES = 2**24
_SAMPLES_AT_A_TIME = 2**18
_WORKING_IMAGES = 8  # most of them in float64
_WORKING_ROWS = 40
# Of Zhu's term. With all of it a plain object is right to 1 HU at 8 degrees. But a short scan misses more planes, and
# the streaks from those left a head with inserts 5.4 HU too high. This share keeps both within 5 HU.
_SHORT_SCAN_SHARE = 0.85


def corrected(
    filtering: Stage, engine: CircularFilter | ShortScanFilter, redundancy: Redundancy, rows: range
) -> tuple[Stage, Stage]:
    """In place of `filtering`, which uses `engine` and makes the detector's `rows`."""
    return _Terms(redundancy), _WithTerms(filtering, engine, np.clip(rows, 0, redundancy.orbit.rows - 1))


class _Terms(Stage):
    name = _TERMS
    activity = "summing the rows"
    reads_views = True

    def __init__(self, redundancy: Redundancy) -> None:
        orbit = redundancy.orbit
        self.shape = orbit.shape[:2]
        self.chunk = (BATCH, orbit.rows)
        self._redundancy = redundancy
        self._terms = RowTerms(orbit, 1.0 if redundancy.is_closed else _SHORT_SCAN_SHARE)
        self._image = orbit.rows * orbit.columns
        self._at_a_time = max(1, _SAMPLES_AT_A_TIME // self._image)

    def tiles(self) -> Iterator[Shape]:
        views = BATCH * max(1, _TASK_SAMPLES // (BATCH * self._image))
        return halvings(self.shape, (views, self.shape[1]), self.chunk)

    def compute(self, box: Box, inputs: Inputs) -> NDArray:
        redundancy = self._redundancy
        sums = []
        for views in runs(box[0].start, box[0].stop, self._at_a_time):
            images = inputs.views[np.arange(views.start, views.stop), slice(0, self.shape[1])]
            # A short scan is weighted after filtering.
            weights = redundancy.weights(views) if redundancy.is_closed else np.ones((len(images), 1))
            sums.append(self._terms.sums(images, weights))
        return self._terms.of(np.concatenate(sums))[:, box[1]]

    def cost(self, tile: Shape) -> Cost:
        held = (self._at_a_time + _WORKING_IMAGES) * self._image + _WORKING_ROWS * math.prod(tile)
        read = tile[0] * self._image
        return Cost(FLOAT * held, FLOAT * read, read / FILTER_RATE)


class _WithTerms(BorrowedStage):
    def __init__(self, filtering: Stage, engine: CircularFilter | ShortScanFilter, rows: NDArray) -> None:
        super().__init__(filtering)
        self._engine = engine
        self._rows = rows

    def compute(self, box: Box, inputs: Inputs) -> NDArray:
        filtered = self.stage.compute(box, inputs)
        rows = self._rows[box[2]]
        terms = inputs[_TERMS][box[0], int(rows[0]) : int(rows[-1]) + 1][:, rows - rows[0]]
        if isinstance(self._engine, ShortScanFilter):
            self._engine.add_terms(filtered, box[0], terms)
        else:
            filtered += terms[:, None]
        return filtered

    def cost(self, tile: Shape) -> Cost:
        memory, read, seconds = self.stage.cost(tile)
        if isinstance(self._engine, ShortScanFilter):
            return Cost(memory + 2 * FLOAT * math.prod(tile), read, 2 * seconds)
        return Cost(memory, read, seconds)
