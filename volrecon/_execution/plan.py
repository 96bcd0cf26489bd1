"""Cutting stages into tasks that fit the memory and keep every worker busy."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from volrecon._formats.stored_array import CHUNKS_IN_FLIGHT
from volrecon._geometry.boxes import Box, Shape, Tiling, runs
from volrecon._methods.loop import Loop, Space
from volrecon._scan.views import ViewSource
from volrecon._stage import FLOAT, Cost, Stage

_WORTH_A_TASK = 0.1  # seconds; smaller tasks cost more to hand out than they gain
_STORAGE_RATE = 1e9  # bytes a second and core, for the estimate of time
_TASKS_A_SLOT = 4  # which even out the end of a stage; and little is lost when a worker dies
_TASK_OVERHEAD = 0.01  # seconds


@dataclass(frozen=True)
class Computation:
    """What a job computes. Stages that are not `kept`, under a name in the output, go to scratch."""

    stages: Sequence[Stage]
    kept: Mapping[str, str]
    axes: tuple[str, ...]
    views: ViewSource | None = None
    loop: Loop | None = None

    @property
    def views_are_here(self) -> bool:
        """Whether only this process can read them."""
        return self.views is not None and self.views.images.location is None

    @property
    def kept_bytes(self) -> int:
        return sum(FLOAT * math.prod(stage.shape) for stage in self.stages if stage.name in self.kept)

    @property
    def scratch_bytes(self) -> int:
        return sum(FLOAT * math.prod(stage.shape) for stage in self.stages if stage.name not in self.kept)

    @property
    def spaces(self) -> Sequence[Space]:
        return self.loop.spaces if self.loop else ()

    @property
    def loop_bytes(self) -> int:
        return sum(FLOAT * space.copies * math.prod(space.shape) for space in self.spaces)

    @property
    def loop_disk_bytes(self) -> int:
        """With the checkpoint before the last, which holds at most half of the loop's arrays."""
        return self.loop_bytes * 3 // 2


@dataclass(frozen=True)
class Step:
    stage: Stage
    tiling: Tiling
    reader_memory: int = 0
    is_banded: bool = False

    def parts(self, task: int) -> list[Box]:
        """What a task computes and writes at a time. A band of one chunk's rows stays in the cache throughout."""
        box = self.tiling[task]
        if not self.is_banded:
            return [box]
        return [(*box[:-1], band) for band in runs(box[-1].start, box[-1].stop, self.chunk[-1])]

    @property
    def chunk(self) -> Shape:
        """Tiles hold whole chunks, so each chunk has one writer."""
        sides = zip(self.stage.shape, self.tiling.tile, self.stage.chunk, strict=True)
        return tuple(min(size, wanted) if side >= size or side % wanted == 0 else side for size, side, wanted in sides)

    @property
    def cost(self) -> Cost:
        """Of one task, with reading and writing."""
        own = self.stage.cost(self.tiling.tile)
        written = FLOAT * math.prod(self.tiling.tile)
        writing = written + 3 * min(written, CHUNKS_IN_FLIGHT * FLOAT * math.prod(self.chunk))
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


def _candidates(computation: Computation, stage: Stage, chosen: Mapping[str, Shape] | None) -> list[Step]:
    views = computation.views
    tiles = [chosen[stage.name]] if chosen and stage.name in chosen else list(stage.tiles())
    reader_memory = views.working_memory if views and stage.reads_views else 0
    is_banded = bool(stage.is_cut_by_rows and views and views.reads_rows_alone)
    tilings = (Tiling(stage.shape, tuple(map(min, tile, stage.shape))) for tile in tiles)
    return [Step(stage, tiling, reader_memory, is_banded) for tiling in tilings]


def least_task_memory(computation: Computation, chosen: Mapping[str, Shape] | None = None) -> float:
    return max(
        min(step.cost.memory for step in _candidates(computation, stage, chosen))
        for stage in (*computation.stages, *computation.spaces)
    )


def plan_steps(
    computation: Computation,
    task_memory: float,
    slots: int,
    chosen: Mapping[str, Shape] | None = None,
    earlier: Mapping[str, Sequence[int]] | None = None,
) -> list[Step]:
    """A step for each stage, then for each space of the loop.

    Tiles that are `chosen` are used. Those of an `earlier` run are kept if they fit, so that its tasks count.
    """
    steps = []
    for stage in (*computation.stages, *computation.spaces):
        fitting = [step for step in _candidates(computation, stage, chosen) if step.cost.memory <= task_memory]
        same = [step for step in fitting if list(step.tiling.tile) == list((earlier or {}).get(stage.name, ()))]
        worth = _WORTH_A_TASK * (0.2 if isinstance(stage, Space) else 2)
        enough = (step for step in fitting if len(step.tiling) >= _TASKS_A_SLOT * slots or step.cost.seconds < worth)
        steps.append(same[0] if same else next(enough, fitting[-1]))
    return steps
