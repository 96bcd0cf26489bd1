"""The stages that the filtered back-projection methods share."""

from collections.abc import Iterator

from numpy.typing import NDArray

from volrecon._engines.backprojector import Backprojector
from volrecon._geometry.boxes import Box, Shape, even_part
from volrecon._kernels.layout import whole_vectors
from volrecon._kernels.sampling import BATCH
from volrecon._stage import FLOAT, VOLUME, VOLUME_CHUNK, Cost, Inputs, Stage, halvings

FILTERED = "filtered"
FILTER_RATE = 2e8  # samples a second
CHUNK_COLUMNS = 1024  # at most, of filtered views
_CHUNK_ROWS = (64, 48)  # whichever wastes less
_TASK_SAMPLES = 2**23
_BATCH_COPIES = 3  # as stored, as read and as padded
_LINE_BYTES = 64  # to work out which slices of a line are covered


class BorrowedStage(Stage):
    """Another stage, of which a subclass changes a part."""

    def __init__(self, stage: Stage) -> None:
        self.stage = stage
        self.name = stage.name
        self.activity = stage.activity
        self.shape = stage.shape
        self.chunk = stage.chunk
        self.reads_views = stage.reads_views
        self.is_cut_by_rows = stage.is_cut_by_rows

    def tiles(self) -> Iterator[Shape]:
        return self.stage.tiles()

    def cost(self, tile: Shape) -> Cost:
        return self.stage.cost(tile)


class FilterStage(Stage):
    """Filtered views [view, column, row]. A task makes whole rows, since the filter runs along them."""

    name = FILTERED
    activity = "filtering"
    reads_views = True

    def __init__(self, shape: Shape) -> None:
        # Whole vectors of rows are the quickest to filter, and the last chunk is stored whole.
        _, columns, rows = shape
        if rows > 2 * min(_CHUNK_ROWS):
            rows = min(_CHUNK_ROWS, key=lambda length: -shape[2] % length)
        self.shape = shape
        self.chunk = (BATCH, even_part(columns, CHUNK_COLUMNS), rows)

    def tiles(self) -> Iterator[Shape]:
        _, columns, rows = self.shape
        batches = max(1, _TASK_SAMPLES // (BATCH * columns * rows))
        # Fewer views before fewer rows: an image file is decoded whole, however little of it is wanted.
        whole_views = [(views, columns, rows) for views in (batches * BATCH, BATCH, 4)]
        parts_of_views = [(views, columns, self.chunk[2]) for views in (4, 1)]
        return halvings(self.shape, *whole_views, *parts_of_views)


class BackprojectionStage(Stage):
    name = VOLUME
    activity = "back-projecting"
    chunk = VOLUME_CHUNK

    def __init__(self, backprojector: Backprojector, updates_a_second: float, *blocks: Shape) -> None:
        """`blocks` are the largest shape, and those that it should shrink through."""
        self.backprojector = backprojector
        self.shape = backprojector.grid.shape
        self._rate = updates_a_second
        self._blocks = blocks

    def tiles(self) -> Iterator[Shape]:
        return halvings(self.shape, *self._blocks, VOLUME_CHUNK)

    def compute(self, box: Box, inputs: Inputs) -> NDArray:
        return self.backprojector.backproject(inputs[FILTERED], box)

    def cost(self, tile: Shape) -> Cost:
        engine = self.backprojector
        lines = tile[1] * tile[2]
        padded = (whole_vectors(tile[0]), *tile[1:])
        return Cost(
            memory=FLOAT * (padded[0] * lines + _BATCH_COPIES * engine.batch_size(tile)) + _LINE_BYTES * lines,
            read=FLOAT * engine.views_read(tile) * engine.columns_read(tile) * engine.rows_read(tile),
            seconds=engine.updates(padded) / self._rate,
        )
