"""From a computation to finished arrays, in memory or in a store."""

import math
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from volrecon._errors import InputError
from volrecon._execution.arrays import StoredArray
from volrecon._execution.failures import explained_failures
from volrecon._execution.locks import exclusive
from volrecon._execution.plan import Computation
from volrecon._execution.progress import Table, format_table
from volrecon._execution.running import run
from volrecon._execution.schedule import SCRATCH_IN_MEMORY, Schedule, make_schedule
from volrecon._execution.setup import RunSetup
from volrecon._execution.task import Reports, Tasks
from volrecon._execution.workspace import Workspace
from volrecon._fingerprints import Identity
from volrecon._formats.location import Location
from volrecon._formats.temporary import temporary_folder
from volrecon._stage import FLOAT


@dataclass(frozen=True)
class StoreMetadata:
    record: Mapping[str, object]
    attributes: Mapping[str, object] = field(default_factory=dict)  # of the zarr group, beside the record


@dataclass(frozen=True)
class Destination:
    output: Location
    kind: str
    inputs: Sequence[Location]
    identity: Callable[[], Identity]  # asked again at the end, to see that the input held still
    conclude: Callable[[Location, Reports], StoreMetadata]  # is given the folder that is being built


def compute(computation: Computation, setup: RunSetup, heading: Table) -> tuple[dict[str, NDArray], Reports]:
    """Run `computation` and return its kept arrays in memory."""
    schedule = make_schedule(computation, setup, is_stored=False)
    setup.progress.say(format_table({**heading, **schedule.describe()}))
    with explained_failures(), ExitStack() as stack:
        scratch = stack.enter_context(temporary_folder(setup.scratch_root)) if _needs_scratch(schedule) else None
        arrays: dict[str, NDArray | StoredArray] = {}
        for step in schedule.steps:
            name = step.stage.name
            if scratch and (schedule.on_dask or name not in computation.kept):
                arrays[name] = StoredArray(scratch / name, step.stage.shape, step.chunk).create()
            else:
                arrays[name] = np.empty(step.stage.shape, np.float32)
        reports = run(schedule, Tasks(schedule.steps, arrays, computation.views), scratch, setup)
        return {name: _in_memory(arrays[name]) for name in computation.kept}, reports


def _needs_scratch(schedule: Schedule) -> bool:
    computation = schedule.computation
    loop_is_on_disk = computation.loop is not None and not schedule.loop_in_memory
    return schedule.on_dask or loop_is_on_disk or computation.scratch_bytes > SCRATCH_IN_MEMORY


def _in_memory(array: NDArray | StoredArray) -> NDArray:
    return array.read() if isinstance(array, StoredArray) else array


def check_output(output: Location, kind: str, inputs: Sequence[Location], setup: RunSetup) -> None:
    """Refuse, before any long work, an output that `store` would refuse."""
    with explained_failures():
        Workspace(output, kind, setup.scratch_root).check(setup.overwrite, inputs)


def store(computation: Computation, setup: RunSetup, heading: Table, destination: Destination) -> None:
    """Run `computation` into a store, going on from an earlier run of the same job if one was cut short."""
    check_output(destination.output, destination.kind, destination.inputs, setup)
    make_schedule(computation, setup, is_stored=True)  # so that a hopeless budget creates no folder
    with explained_failures(), exclusive(destination.output.resolved()):
        space = Workspace(destination.output, destination.kind, setup.scratch_root)
        space.check(setup.overwrite, destination.inputs)  # again, now that no other job can change it
        identity = destination.identity()
        space.adopt(identity, setup.overwrite)
        schedule = make_schedule(computation, setup, is_stored=True, earlier=space.earlier_tiles)
        space.check_space(schedule.steps, computation, _staged_bytes(schedule) + computation.loop_bytes)
        setup.progress.say(format_table({**heading, "output": str(destination.output), **schedule.describe()}))
        is_resumed = bool(space.earlier_tiles)
        try:
            tasks = Tasks(schedule.steps, space.prepare(schedule.steps, computation), computation.views, space.records)
            reports = run(schedule, tasks, space.scratch, setup)
            if not computation.views_are_here and destination.identity().changes(identity.as_record()):
                raise InputError("the input changed while it was being read. Run again when it is complete.")
            metadata = destination.conclude(space.folder, reports)
        except InputError:
            # Once the input is mended nothing here can be used, and it would only stand in the way.
            if not is_resumed:
                space.discard()
            raise
        space.finish(metadata.record, metadata.attributes)


def _staged_bytes(schedule: Schedule) -> int:
    views = schedule.computation.views
    return FLOAT * math.prod(views.shape) if views and schedule.on_dask and schedule.computation.views_are_here else 0
