"""Running a step's tasks, on threads or on a dask cluster."""

import itertools
import queue
import uuid
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError, ThreadPoolExecutor
from contextlib import suppress
from typing import Any

from volrecon._errors import InputError, JobError
from volrecon._execution.task import publish, run_published
from volrecon._formats.location import Location
from volrecon._version import __version__

_RETRIES = 2  # of a task that met a passing fault of the storage or the network
_PATIENCE = 600  # seconds to wait for a cluster's first worker, or for its last task


def _completed(submit: Callable[[int], Any], count: int, window: Callable[[], int]) -> Iterator[Any]:
    """Keep `window()` tasks in flight, so that a job of any size weighs little; yield None once a second of waiting."""
    waiting, running, attempts = iter(range(count)), {}, dict[int, int]()
    finished: queue.Queue[Any] = queue.Queue()

    def start(task: int) -> None:
        future = submit(task)
        running[future] = task
        future.add_done_callback(finished.put)

    try:
        while True:
            for task in itertools.islice(waiting, max(0, window() - len(running))):
                start(task)
            if not running:
                return
            try:
                future = finished.get(timeout=1)
            except queue.Empty:
                yield None
                continue
            task = running.pop(future)
            try:
                report = future.result()
            except InputError:
                # The output is about to be removed, so no task may still be writing to it.
                for other in running:
                    with suppress(Exception):
                        other.result(_PATIENCE)
                raise
            except Exception as problem:
                attempts[task] = attempts.get(task, 0) + 1
                if attempts[task] > _RETRIES or not _may_pass(problem):
                    raise
                start(task)
            else:
                yield report
    finally:
        for future in running:
            future.cancel()


def _may_pass(problem: Exception) -> bool:
    from_storage_client = type(problem).__module__.partition(".")[0] in ("botocore", "aiobotocore", "aiohttp")
    return isinstance(problem, OSError) or from_storage_client


def run_on_threads(pool: ThreadPoolExecutor, slots: int, function: Callable[[int], Any], count: int) -> Iterator[Any]:
    return _completed(lambda task: pool.submit(function, task), count, lambda: 2 * slots)


def run_on_cluster(
    client: Any, licence: Location, window: Callable[[], int], function: Callable[[int], Any], count: int
) -> Iterator[Any]:
    from distributed import KilledWorker

    file = licence.with_suffix_added(".task")
    arguments = __version__, file.address, publish(function, file)

    def submit(task: int) -> Any:
        return client.submit(run_published, *arguments, task, key=f"volrecon-{uuid.uuid4().hex}")

    try:
        yield from _completed(submit, count, window)
    except KilledWorker:
        raise JobError(
            "workers keep dying on one task, most likely for lack of memory. Try a lower --memory."
        ) from None
    except CancelledError:
        raise JobError("the connection to the scheduler was lost.") from None


def cluster_members(client: Any, say: Callable[[str], None]) -> list[dict[str, Any]]:
    if not client.nthreads():
        say("waiting for the cluster's first worker")
        try:
            client.wait_for_workers(1, timeout=_PATIENCE)
        except TimeoutError:
            raise JobError(f"no worker joined the cluster within {_PATIENCE} seconds.") from None
    return list(client.scheduler_info(n_workers=-1)["workers"].values())


def check_workers(client: Any, locations: list[Location]) -> None:
    """Refuse workers that lack this volrecon or cannot see `locations`."""

    # Nested, so that it travels as code and runs where volrecon is missing.
    def complaint(version: str, addresses: list[str]) -> str:
        try:
            import volrecon
        except ImportError:
            return "has no volrecon. Install it there"
        if volrecon.__version__ != version:
            return f"runs volrecon {volrecon.__version__}, and this client {version}. Install the same version on all"
        from volrecon._formats.location import Location

        for location in map(Location, addresses):
            try:
                if not location.exists():
                    return f"cannot see {location}. Put the data on storage that all workers have at the same path"
            except Exception as problem:
                return (
                    f"cannot reach {location} ({type(problem).__name__}). Give it the client's packages and credentials"
                )
        return ""

    answers = client.run(complaint, __version__, [location.address for location in locations], on_error="ignore")
    if faulty := {worker: answer for worker, answer in answers.items() if answer}:
        worker, answer = next(iter(faulty.items()))
        raise InputError(f"{len(faulty)} of {len(answers)} workers cannot take part: {worker} {answer}.")
