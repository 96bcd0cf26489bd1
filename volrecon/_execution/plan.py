"""Cutting stages into tasks that fit the memory and keep every worker busy."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from volrecon._formats.views import ViewSource
from volrecon._geometry.boxes import Box, Shape, Tiling, runs
from volrecon._methods.loop import Loop, Space
from volrecon._stage import FLOAT, Cost, Stage

_WORTH_A_TASK = 0.1  # seconds; smaller tasks cost more to hand out than they gain
_STORAGE_RATE = 1e9  # bytes a second and core, for the estimate of time
_TASK_OVERHEAD = 0.01  # seconds
_CHUNKS_IN_FLIGHT = 10  # that zarr encodes at a time


@dataclass(frozen=True)
class Work:
    """What a job computes. Stages that are not `kept`, under a name in the output, go to scratch."""

    stages: Sequence[Stage]
    kept: Mapping[str, str]
    axes: tuple[str, ...]
    views: ViewSource | None = None
    tiles: Mapping[str, Shape] = field(default_factory=dict)  # in place of the planner's choice
    water: float = 0.0  # if given, the volume is scaled to Hounsfield units
    loop: Loop | None = None

    @property
    def spaces(self) -> Sequence[Space]:
        return self.loop.spaces if self.loop else ()

    @property
    def loop_bytes(self) -> int:
        return sum(FLOAT * space.copies * math.prod(space.shape) for space in self.spaces)


@dataclass(frozen=True)
class Step:
    stage: Stage
    tiling: Tiling
    reader_memory: int = 0
    is_banded: bool = False

    def parts(self, task: int) -> list[Box]:
        """What a task computes and writes at a time. A band of one chunk's rows stays in the cache throughout."""
        *others, last = box = self.tiling[task]
        return [(*others, band) for band in runs(last.start, last.stop, self.chunk[-1])] if self.is_banded else [box]

    @property
    def chunk(self) -> Shape:
        """Tiles hold whole chunks, so each chunk has one writer."""
        sides = zip(self.stage.shape, self.tiling.tile, self.stage.chunk, strict=True)
        return tuple(min(size, wanted) if side >= size or side % wanted == 0 else side for size, side, wanted in sides)

    @property
    def cost(self) -> Cost:
        """Of one task, with reading and writing."""
        own, written = self.stage.cost(self.tiling.tile), FLOAT * math.prod(self.tiling.tile)
        writing = written + 3 * min(written, _CHUNKS_IN_FLIGHT * FLOAT * math.prod(self.chunk))
        seconds = own.seconds + (own.read + written) / _STORAGE_RATE + _TASK_OVERHEAD
        return Cost(max(own.memory + self.reader_memory, writing), own.read, seconds)

    @property
    def full_tasks(self) -> float:
        """The work in units of a whole tile."""
        return math.prod(self.stage.shape) / math.prod(self.tiling.tile)

    @property
    def stored_bytes(self) -> int:
        return self.stage.dtype.itemsize * len(Tiling(self.stage.shape, self.chunk)) * math.prod(self.chunk)

    def seconds(self, slots: int) -> float:
        return max(1.0, self.full_tasks / slots) * self.cost.seconds


def _candidates(work: Work, stage: Stage) -> list[Step]:
    tiles = [work.tiles[stage.name]] if stage.name in work.tiles else list(stage.tiles())
    reader_memory = work.views.working_memory if work.views and stage.reads_views else 0
    is_banded = bool(stage.is_cut_by_rows and work.views and work.views.reads_rows_alone)
    tilings = (Tiling(stage.shape, tuple(map(min, tile, stage.shape))) for tile in tiles)
    return [Step(stage, tiling, reader_memory, is_banded) for tiling in tilings]


def least_task_memory(work: Work) -> float:
    return max(min(step.cost.memory for step in _candidates(work, stage)) for stage in (*work.stages, *work.spaces))


def plan_steps(
    work: Work, task_memory: float, slots: int, earlier: Mapping[str, Sequence[int]] | None = None
) -> list[Step]:
    """A step for each stage, then for each space of the loop.

    The tiles of an `earlier` run are kept if they fit, so that its tasks count.
    """
    steps = []
    for stage in (*work.stages, *work.spaces):
        fitting = [step for step in _candidates(work, stage) if step.cost.memory <= task_memory]
        same = [step for step in fitting if list(step.tiling.tile) == list((earlier or {}).get(stage.name, ()))]
        # Several tasks for each worker even out the end of the stage, and little is lost when one dies.
        worth = _WORTH_A_TASK * (0.2 if isinstance(stage, Space) else 2)
        enough = (step for step in fitting if len(step.tiling) >= 4 * slots or step.cost.seconds < worth)
        steps.append(same[0] if same else next(enough, fitting[-1]))
    return steps
