"""Running an iterative method's loop, in memory or through zarr, with a checkpoint to go on from."""

import json
import math
import time
import weakref
from collections.abc import Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass
from typing import Any

import numpy as np

from volrecon._errors import JobError
from volrecon._execution.arrays import StoredArray
from volrecon._execution.progress import Progress
from volrecon._execution.runners import Map
from volrecon._execution.schedule import Schedule
from volrecon._execution.task import check_run_marker
from volrecon._formats.location import Location
from volrecon._geometry.boxes import Box, Tiling
from volrecon._methods.loop import Operation, State, Sums
from volrecon._stage import Inputs

_DIVERGED = 100  # times the least residual so far
_CHECKPOINT_SHARE = 0.1  # of the time, at most, for a loop that keeps to memory


@dataclass(frozen=True)
class _Call:
    """One operation on all its tiles."""

    operation: Operation
    boxes: Sequence[Box]
    inputs: Sequence[Any]
    outputs: Sequence[Any]
    run_marker: Location | None

    def __call__(self, number: int) -> tuple[int, Sums]:
        with np.errstate(over="ignore", invalid="ignore"):
            tiles, sums = self.operation(self.boxes[number], *self.inputs)
        check_run_marker(self.run_marker)
        for array, tile in zip(self.outputs, tiles, strict=True):
            array[self.boxes[number]] = tile
        return number, sums if all(np.isfinite(tile.sum()) for tile in tiles) else (math.nan,)


class _NotFinite(Exception):
    pass


class Iteration:
    """`folder` holds the checkpoint and, unless `in_memory`, all arrays. Without it nothing is saved."""

    def __init__(self, schedule: Schedule, spread: Map, folder: Location | None, run_marker: Location | None) -> None:
        assert schedule.computation.loop is not None
        self._loop = schedule.computation.loop
        self._spaces = {step.stage.name: step for step in schedule.spaces}
        self._in_memory = schedule.loop_in_memory
        self._slots = schedule.resources.slots
        self._iteration_seconds = schedule.iteration_seconds
        self._spread = spread
        self._folder = folder
        self._run_marker = run_marker
        self._in_use: weakref.WeakValueDictionary[str, StoredArray] = weakref.WeakValueDictionary()
        self._created: set[str] = set()
        self._saved: Mapping[str, StoredArray] = {}  # which must outlive the iteration after them

    def _stored(self, name: str, chunk: tuple[int, ...] = ()) -> StoredArray:
        assert self._folder is not None
        step = self._spaces[name.partition("-")[0]]
        array = self._in_use[name] = self._in_use.get(name) or StoredArray(
            self._folder / name, step.stage.shape, chunk or step.chunk
        )
        return array

    def _fresh(self, space: str) -> StoredArray:
        name = next(name for number in range(999) if (name := f"{space}-{number}") not in self._in_use)
        array = self._stored(name)
        if name not in self._created:
            array.create()
            self._created.add(name)
        return array

    def run(
        self, space: str, operation: Operation, arrays: Sequence[Any], outputs: int, part: slice | None = None
    ) -> tuple[list[Any], Sums]:
        shape, tile = self._spaces[space].tiling.shape, self._spaces[space].tiling.tile
        part = part or slice(0, shape[0])
        if part.stop - part.start < shape[0]:
            tile = (min(tile[0], -(-(part.stop - part.start) // self._slots)), *tile[1:])
        tiles = Tiling((part.stop - part.start, *shape[1:]), tile)
        boxes = [(slice(box[0].start + part.start, box[0].stop + part.start), *box[1:]) for box in tiles]
        made = [np.empty(shape, np.float32) if self._in_memory else self._fresh(space) for _ in range(outputs)]
        with closing(self._spread(_Call(operation, boxes, arrays, made, self._run_marker), len(boxes))) as results:
            sums = [sums for _, sums in sorted(result for result in results if result is not None)]
        if not all(map(math.isfinite, (value for own in sums for value in own))):
            raise _NotFinite
        return made, tuple(math.fsum(column) for column in zip(*sums, strict=True))

    def _save(self, state: State) -> None:
        assert self._folder is not None
        arrays = dict(state.arrays)
        for name, array in state.arrays.items() if self._in_memory else ():
            arrays[name] = self._fresh(self._space_of(array))
            arrays[name][tuple(slice(0, side) for side in array.shape)] = array
        record = {
            "arrays": {name: [array.location.name, array.chunk] for name, array in arrays.items()},
            "numbers": state.numbers, "residuals": state.residuals,
        }  # fmt: skip
        (self._folder / "checkpoint.json").write_bytes(json.dumps(record).encode())
        self._saved = arrays

    def _space_of(self, array: Any) -> str:
        return next(space for space, step in self._spaces.items() if step.stage.shape == array.shape)

    def _restore(self) -> State | None:
        try:
            assert self._folder is not None
            record = json.loads((self._folder / "checkpoint.json").read_bytes())
            arrays = {name: self._stored(stored, tuple(chunk)) for name, (stored, chunk) in record["arrays"].items()}
            if len(record["residuals"]) > self._loop.iterations or not all(array.exists() for array in arrays.values()):
                return None
            self._saved = arrays
            held = {name: array.read() for name, array in arrays.items()} if self._in_memory else arrays
            return State(held, record["numbers"], record["residuals"])
        except (FileNotFoundError, ValueError, JobError):
            return None

    def finish(self, inputs: Inputs, progress: Progress) -> tuple[State, int]:
        """The last state, and how many of its iterations an earlier run did."""
        state = self._restore() if self._folder else None
        resumed, save_after, is_saved = len(state.residuals) if state else 0, 0.0, True
        try:
            if state is None and self._folder:
                self._folder.remove()
            state = state or self._loop.start(self.run, inputs)
            for following in self._loop.states(self.run, inputs, state):
                if following.residuals[-1] > _DIVERGED * max(min(following.residuals), 1e-2):
                    raise _NotFinite
                state, is_saved = following, False
                if self._folder and (started := time.monotonic()) >= save_after:
                    self._save(state)
                    save_after = started + (time.monotonic() - started) / _CHECKPOINT_SHARE * self._in_memory
                    is_saved = True
                progress.advance(
                    "iterating",
                    self._iteration_seconds,
                    remark=f"iteration {len(state.residuals)}, residual {state.residuals[-1]:.4g}",
                )
        except _NotFinite:
            count = len(state.residuals) if state else 0
            kept = (
                f"Iteration {count} is kept: --iterations {count} gives it"
                if count
                else "Check the scale of the values"
            )
            raise JobError(f"the iteration diverged or overflowed after {count} good steps. {kept}.") from None
        finally:
            if self._folder and state and not is_saved:
                self._save(state)
        return state, resumed
