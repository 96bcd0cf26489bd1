"""From a description of work to finished arrays: choosing where it runs, and seeing it through."""

import errno
import math
import tempfile
import time
import uuid
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing, contextmanager, suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import zarr

from volrecon._errors import InputError, JobError
from volrecon._execution import runners
from volrecon._execution.arrays import StoredArray
from volrecon._execution.iteration import Iteration, Map
from volrecon._execution.local_cluster import LocalWorkers, cancel_head_start, local_cluster
from volrecon._execution.locks import exclusive
from volrecon._execution.plan import Step, Work, least_task_memory, plan_steps
from volrecon._execution.progress import Progress, format_table, format_time
from volrecon._execution.resources import WORKER_PROCESS, Resources, cluster_resources, format_size, local_resources
from volrecon._execution.task import Job, Report
from volrecon._execution.workspace import Workspace
from volrecon._formats.images import ArrayImages
from volrecon._formats.location import Location, without_secrets
from volrecon._formats.views import ViewSource
from volrecon._formats.zarr_scan import ZarrImages
from volrecon._geometry.boxes import runs
from volrecon._stage import FLOAT, Inputs

_WORTH_PROCESSES = 20  # core seconds, above which a Python call starts the local cluster
_SCRATCH_IN_MEMORY = 2**28
_START_SECONDS = 1
ITERATIONS = "iterations"  # the name of a loop among the reports
Reports = dict[str, Report]


@dataclass(frozen=True)
class Venue:
    """The user's choice of where a job runs."""

    client: Any = None
    workers: Any = None
    memory: Any = None
    scratch: Location | None = None
    prefer_processes: bool = False
    cluster: LocalWorkers | None = None  # already started, for several jobs


@dataclass(frozen=True)
class Destination:
    output: Location
    kind: str
    overwrite: bool
    inputs: Sequence[Location]
    identity: Callable[[], dict[str, Any]]  # of all that decides the result
    # From the folder being built and the reports, the store's record and its other attributes.
    conclude: Callable[[Location, Reports], tuple[dict[str, Any], dict[str, Any]]]


@dataclass(frozen=True)
class Plan:
    work: Work
    steps: list[Step]
    spaces: list[Step]  # of the loop
    resources: Resources
    on_dask: bool
    loop_in_memory: bool

    @property
    def iteration_seconds(self) -> float:
        return sum(step.seconds(self.resources.slots) for step in self.spaces)

    @property
    def seconds(self) -> float:
        loop = (self.work.loop.iterations + 1) * self.iteration_seconds if self.work.loop else 0
        return loop + sum(step.seconds(self.resources.slots) for step in self.steps)

    def figures(self) -> dict[str, float]:
        steps, slots, work = self.steps, self.resources.slots, self.work
        passes = work.loop.iterations + 1 if work.loop else 0
        trips, written = passes * (not self.loop_in_memory), sum(step.stored_bytes for step in steps)
        read, loop_read = (sum(step.full_tasks * step.cost.read for step in part) for part in (steps, self.spaces))
        tasks_memory = max(min(slots, len(step.tiling)) * step.cost.memory for step in (*steps, *self.spaces))
        kept = sum(step.stored_bytes for step in steps if step.stage.name in work.kept)
        return {
            "tasks": sum(len(step.tiling) for step in steps) + passes * sum(len(step.tiling) for step in self.spaces),
            "bytes_read": round(read + trips * loop_read),
            "bytes_written": written + work.loop_bytes * (2 + trips) // 2,
            "scratch_bytes": written - kept + work.loop_bytes,
            "peak_memory_bytes": round(self.resources.overhead + tasks_memory),
            "seconds": _START_SECONDS * self.on_dask + self.seconds,
        }

    def describe(self) -> dict[str, Any]:
        figures = self.figures()
        read, written, scratch, peak = (
            format_size(figures[name]) for name in ("bytes_read", "bytes_written", "scratch_bytes", "peak_memory_bytes")
        )
        return {
            "runs on": self.resources.description,
            "estimate": [
                f"{figures['tasks']:,} tasks, time {format_time(figures['seconds'])}, peak memory {peak}",
                f"{read} read, {written} written, of which {scratch} is scratch",
            ],
        }


def _is_in_memory(work: Work) -> bool:
    return work.views is not None and work.views.images.location is None


def _scratch_size(work: Work) -> int:
    return sum(FLOAT * math.prod(stage.shape) for stage in work.stages if stage.name not in work.kept)


def make_plan(work: Work, venue: Venue, is_stored: bool, progress: Progress, earlier: Any = None) -> Plan:
    least, running, loop_in_memory = least_task_memory(work), venue.cluster.count if venue.cluster else 0, False
    if venue.client is not None:
        members = runners.cluster_members(venue.client, progress.say)
        resources, on_dask = cluster_resources(members, venue.workers, venue.memory, least), True
    else:
        is_long = work.loop or sum(step.seconds(1) for step in plan_steps(work, math.inf, 1)) > _WORTH_PROCESSES
        on_dask = bool(is_stored and not _is_in_memory(work) and (venue.prefer_processes or is_long))
        results = sum(FLOAT * math.prod(stage.shape) for stage in work.stages if stage.name in work.kept)
        held = 0 if is_stored else results + min(_scratch_size(work), _SCRATCH_IN_MEMORY)
        with suppress(InputError):
            if work.loop:  # one that fits keeps to this process, and makes no trips to the disk
                held_too = held + work.loop_bytes + _scratch_size(work) + running * WORKER_PROCESS
                resources = local_resources(venue.workers, venue.memory, least, False, held_too)
                on_dask, loop_in_memory = False, True
        if not loop_in_memory:
            resources = local_resources(venue.workers, venue.memory, least, on_dask, held, running)
    steps, count = plan_steps(work, max(least, resources.task_memory), resources.slots, earlier), len(work.stages)
    return Plan(work, steps[:count], steps[count:], resources, on_dask, loop_in_memory)


def compute(work: Work, venue: Venue, progress: Progress, heading: dict[str, Any]) -> tuple[dict[str, Any], Reports]:
    """Run `work` and return its kept arrays in memory."""
    plan = make_plan(work, venue, False, progress)
    progress.say(format_table({**heading, **plan.describe()}))
    with ExitStack() as stack:
        stack.enter_context(_explained_failures())
        arrays: dict[str, Any] = {}
        scratch = None
        if plan.on_dask or _scratch_size(work) > _SCRATCH_IN_MEMORY or (work.loop and not plan.loop_in_memory):
            root = venue.scratch or Location.of(stack.enter_context(tempfile.TemporaryDirectory(prefix="volrecon-")))
            scratch = root / f"volrecon-{uuid.uuid4().hex}"
            stack.callback(scratch.remove)
        for step in plan.steps:
            name, shape = step.stage.name, step.stage.shape
            if scratch and (plan.on_dask or name not in work.kept):
                arrays[name] = StoredArray(scratch / name, shape, step.chunk)
                arrays[name].create()
            else:
                arrays[name] = np.empty(shape, np.float32)
        reports = _run(plan, Job(plan.steps, arrays, work.views, water=work.water), scratch, venue, progress)
        kept = {name: arrays[name] for name in work.kept}
        return {
            name: array.read() if isinstance(array, StoredArray) else array for name, array in kept.items()
        }, reports


def store(work: Work, venue: Venue, progress: Progress, heading: dict[str, Any], destination: Destination) -> None:
    """Run `work` into a store, going on from an earlier run of the same job if one was cut short."""
    Workspace(destination.output, destination.kind, venue.scratch).check(destination.overwrite, destination.inputs)
    make_plan(work, venue, True, progress)  # so that a hopeless budget creates no folder
    with _explained_failures(), exclusive(destination.output.resolved()):
        space, identity = Workspace(destination.output, destination.kind, venue.scratch), destination.identity()
        space.check(destination.overwrite, destination.inputs)  # again, now that no other job can change it
        space.adopt(identity, destination.overwrite)
        plan = make_plan(work, venue, True, progress, space.earlier_tiles)
        staged = FLOAT * math.prod(work.views.shape) if work.views and plan.on_dask and _is_in_memory(work) else 0
        space.check_space(plan.steps, work, staged + work.loop_bytes)
        progress.say(format_table({**heading, **plan.describe()}))
        is_resumed = bool(space.earlier_tiles)
        try:
            job = Job(plan.steps, dict(space.prepare(plan.steps, work)), work.views, space.records, water=work.water)
            reports = _run(plan, job, space.scratch, venue, progress)
            if not _is_in_memory(work) and destination.identity() != identity:
                raise InputError("the input changed while it was being read. Run again when it is complete.")
            record, attributes = destination.conclude(space.folder, reports)
        except InputError:
            # Once the input is mended nothing here can be used, and it would only stand in the way.
            if not is_resumed:
                space.discard()
            raise
        space.finish(record, attributes)


@contextmanager
def _explained_failures() -> Iterator[None]:
    try:
        yield
    except OSError as problem:
        if problem.errno in (errno.ENOSPC, errno.EDQUOT):
            raise JobError("the disk is full. Free some space, and the same command goes on.") from None
        raise JobError(f"reading or writing failed: {without_secrets(str(problem))}") from None


def _run(plan: Plan, job: Job, scratch: Location | None, venue: Venue, progress: Progress) -> Reports:
    reports, slots, loop = dict[str, Report](), plan.resources.slots, plan.work.loop
    with ExitStack() as stack:
        spread: Map
        if plan.on_dask:
            assert scratch is not None
            job, spread = stack.enter_context(_on_dask(plan, job, scratch, venue))
        else:
            cancel_head_start()
            spread = partial(runners.run_on_threads, stack.enter_context(ThreadPoolExecutor(slots, "volrecon")), slots)
        stack.enter_context(progress.tracking(plan.seconds))
        for number, step in enumerate(plan.steps):
            total, weight = reports.setdefault(step.stage.name, Report()), step.seconds(slots) / len(step.tiling)
            with closing(spread(partial(job.run, number), len(step.tiling))) as finished:  # type: ignore[type-var]
                for report in finished:
                    if report is not None:
                        total.merge(report)
                    progress.advance(step.stage.activity, weight * bool(report), bool(report and report.resumed))
            if loop and step.stage.name == loop.after:
                job, reports[ITERATIONS] = _iterate(plan, job, spread, scratch, progress)
    return reports


def _iterate(plan: Plan, job: Job, spread: Map, scratch: Location | None, progress: Progress) -> tuple[Job, Report]:
    """The job with the loop's result among its arrays."""
    loop, inputs, started = plan.work.loop, dict(job.arrays), time.perf_counter()
    assert loop is not None
    if plan.loop_in_memory and isinstance(inputs[loop.after], StoredArray):
        inputs[loop.after] = inputs[loop.after].read()
    folder = scratch / "loop" if scratch and (job.records or not plan.loop_in_memory) else None
    iteration = Iteration(loop, plan.spaces, spread, plan.resources.slots, folder, plan.loop_in_memory, job.licence)
    state, resumed = iteration.finish(Inputs(inputs), progress, plan.iteration_seconds)
    seconds, residuals = time.perf_counter() - started, list(state.residuals)
    # What follows is quick, and an earlier run's may come from another number of iterations.
    job = replace(job, arrays={**job.arrays, **state.arrays}, numbers=state.numbers, records=None)
    return job, Report(len(residuals) - resumed, resumed, seconds, residuals=residuals)


@contextmanager
def _on_dask(plan: Plan, job: Job, scratch: Location, venue: Venue) -> Iterator[tuple[Job, Map]]:
    with ExitStack() as stack:
        licence = scratch / "jobs" / uuid.uuid4().hex
        licence.write_bytes(b"")
        stack.callback(licence.remove)
        client, local = venue.client, venue.cluster
        if client is None:
            local = local or stack.enter_context(local_cluster(plan.resources.slots))
            client = local.client
            local.allow_restarts()
        else:
            source = job.views.images.location if job.views else None
            outputs = [array.location for array in job.arrays.values()]
            runners.check_workers(client, [*([source] if source else []), licence, *outputs])
        views = _staged(job.views, scratch, client) if job.views and _is_in_memory(plan.work) else job.views

        def window() -> int:
            slots = plan.resources.slots
            if local:
                local.replace_dead()
                return slots if slots < local.count else 2 * slots
            # The user's limits hold on a cluster of any size; otherwise workers that join are kept busy too.
            return slots if venue.workers or venue.memory else 2 * max(1, sum(client.nthreads().values()))

        yield replace(job, views=views, licence=licence), partial(runners.run_on_cluster, client, licence, window)


def _staged(views: ViewSource, scratch: Location, client: Any) -> ViewSource:
    """Views that only this process holds, chunked into zarr for the workers."""
    images, location = views.images, scratch / "views"
    assert isinstance(images, ArrayImages)
    count = max(1, 2**19 // math.prod(images.shape[1:]))
    chunk = (min(count, images.shape[0]), *images.shape[1:])
    target = zarr.create_array(location.store(), shape=images.shape, chunks=chunk, dtype=images.dtype, overwrite=True)
    if images.is_dask:
        blocks = images.array[:, None] if images.is_sinogram else images.array
        blocks.rechunk(chunk).store(target, lock=False, scheduler=client)
    else:
        for part in runs(0, images.shape[0], 8 * count):
            target[part] = images.read(np.arange(part.start, part.stop), dtype=images.dtype)
    return replace(views, images=ZarrImages(target, location))
