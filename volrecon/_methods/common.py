"""The two stages that the filtered back-projection methods share."""

from collections.abc import Iterator

from numpy.typing import NDArray

from volrecon._engines.backprojector import Backprojector
from volrecon._geometry.boxes import Box, Shape, even_part
from volrecon._kernels.layout import whole_vectors
from volrecon._kernels.sampling import BATCH
from volrecon._stage import FLOAT, VOLUME, VOLUME_CHUNK, Cost, Inputs, Stage, halvings

FILTERED = "filtered"
FILTER_RATE = 2e8  # samples a second
_TASK_SAMPLES = 2**23
_CHUNK_ROWS, _CHUNK_COLUMNS = (64, 48), 1024


class FilterStage(Stage):
    """Filtered views [view, column, row]. A task makes whole rows, since the filter runs along them."""

    name, activity, reads_views = FILTERED, "filtering", True

    def __init__(self, shape: Shape) -> None:
        # Whole vectors of rows are the quickest to filter, and the last chunk is stored whole.
        rows = shape[2] if shape[2] <= 2 * min(_CHUNK_ROWS) else min(_CHUNK_ROWS, key=lambda rows: -shape[2] % rows)
        self.shape, self.chunk = shape, (BATCH, even_part(shape[1], _CHUNK_COLUMNS), rows)

    def tiles(self) -> Iterator[Shape]:
        _, columns, rows = self.shape
        largest = (max(1, _TASK_SAMPLES // (BATCH * columns * rows)) * BATCH, columns, rows)
        # Fewer views before fewer rows: an image file is decoded whole, however little of it is wanted.
        return halvings(
            self.shape, largest, (BATCH, columns, rows), (4, columns, rows), (4, columns, self.chunk[2]),
            (1, columns, self.chunk[2]),
        )  # fmt: skip


class BackprojectionStage(Stage):
    name, activity, chunk = VOLUME, "back-projecting", VOLUME_CHUNK

    def __init__(self, backprojector: Backprojector, updates_a_second: float, *blocks: Shape) -> None:
        """`blocks` are the largest shape, and those that it should shrink through."""
        self.backprojector, self.shape = backprojector, backprojector.grid.shape
        self._rate, self._blocks = updates_a_second, blocks

    def tiles(self) -> Iterator[Shape]:
        return halvings(self.shape, *self._blocks, VOLUME_CHUNK)

    def compute(self, box: Box, inputs: Inputs) -> NDArray:
        return self.backprojector.backproject(inputs[FILTERED], box)

    def cost(self, tile: Shape) -> Cost:
        engine, lines = self.backprojector, tile[1] * tile[2]
        sums, batch = whole_vectors(tile[0]) * lines, engine.batch_size(tile)
        memory = FLOAT * (sums + 3 * batch) + 64 * lines
        read = FLOAT * engine.views_read(tile) * engine.columns_read(tile) * engine.rows_read(tile)
        return Cost(memory, read, engine.updates((whole_vectors(tile[0]), *tile[1:])) / self._rate)
