"""How many tasks run at a time, and how much memory each may take."""

import math
from dataclasses import dataclass
from typing import Any

import psutil

from volrecon._errors import InputError
from volrecon._geometry import values

# Resident sizes with the libraries loaded. A worker's is at its highest while it compiles the kernels.
MAIN_PROCESS = 200e6
WORKER_PROCESS = 290e6
_SAFE_SHARE = 0.7  # of the free memory by default, and of a dask worker's limit, which pauses it at 0.8
_AMPLE_TASK = 2e9


def format_size(size: float) -> str:
    power = min(5, max(0, int(math.log10(max(size, 1) / 0.9995) // 3)))
    return f"{size / 1000**power:.3g} {['B', 'kB', 'MB', 'GB', 'TB', 'PB'][power]}"


def parse_memory(memory: Any) -> float:
    from dask.utils import parse_bytes

    if not isinstance(memory, str):
        return values.number("the memory", memory, positive=True)
    try:
        if not any(character.isdigit() for character in memory):
            raise ValueError(memory)
        return values.number("the memory", parse_bytes(memory), positive=True)
    except (ValueError, OverflowError):
        raise InputError(f"the memory must be a size such as 2GB or 1.5GiB, not {memory!r}.") from None


@dataclass(frozen=True)
class Resources:
    slots: int  # tasks at a time
    task_memory: float
    overhead: float  # of all the processes, with no task running
    description: str


def _too_little(budget: str, needed: float, remedy: str) -> InputError:
    return InputError(
        f"{budget} is too little for this job, which needs at least {math.ceil(needed / 1e7) * 10}MB. {remedy}"
    )


def local_resources(
    workers: Any, memory: Any, least_task: float, processes: bool, held: float = 0, running: int = 0
) -> Resources:
    """This machine's. Fewer cores are used where the memory does not feed them all.

    `held` bytes are taken by results, and `running` worker processes are there whether or not they are used.
    """
    from dask.system import CPU_COUNT
    from distributed.system import MEMORY_LIMIT

    cores = CPU_COUNT if workers is None else values.count("the number of workers", workers)
    free = min(MEMORY_LIMIT, psutil.virtual_memory().available + MAIN_PROCESS)
    budget = _SAFE_SHARE * free if memory is None else parse_memory(memory)
    fixed, each = (MAIN_PROCESS + held, WORKER_PROCESS) if processes else (WORKER_PROCESS + held, 0)
    if running:
        cores, fixed, each = running, fixed + running * each, 0
    slots = min(cores, int((budget - fixed) // (each + least_task)))
    if slots < 1:
        remedy = (
            "Write the volume to a path instead of keeping it in memory." if held > budget / 2 else "Raise --memory."
        )
        what = f"the free memory, {format_size(budget)}," if memory is None else f"a budget of {format_size(budget)}"
        raise _too_little(what, fixed + each + least_task, remedy)
    kind = ("local worker process" + "es" * (slots > 1)) if processes else "thread" + "s" * (slots > 1)
    reason = f" (the memory does not allow {cores})" if slots < cores else ""
    description = f"{slots} {kind}{reason}, within {format_size(budget)}"
    return Resources(slots, (budget - fixed) / slots - each, fixed + slots * each, description)


def cluster_resources(members: list[dict[str, Any]], workers: Any, memory: Any, least_task: float) -> Resources:
    """From the limits of a cluster's `members`. Any task may land on the smallest of them."""
    threads = sum(member["nthreads"] for member in members)
    slots = threads if workers is None else min(threads, values.count("the number of workers", workers))
    overhead, task_memory = WORKER_PROCESS * len(members), max(_AMPLE_TASK, least_task)
    for member in (member for member in members if member["memory_limit"]):
        share = (_SAFE_SHARE * member["memory_limit"] - WORKER_PROCESS) / member["nthreads"]
        if share < least_task:
            needed = (WORKER_PROCESS + member["nthreads"] * least_task) / _SAFE_SHARE
            limit = f"the memory limit of worker {member['name']}, {format_size(member['memory_limit'])},"
            raise _too_little(limit, needed, "Raise its --memory-limit or lower its --nthreads.")
        task_memory = min(task_memory, share)
    if memory is not None:
        task_memory = min(task_memory, (parse_memory(memory) - overhead) / slots)
        if task_memory < least_task:
            raise _too_little(
                f"a budget of {memory} for all the workers", overhead + slots * least_task, "Raise --memory."
            )
    return Resources(slots, task_memory, overhead, f"{len(members)} workers of a dask cluster, {slots} tasks at a time")
