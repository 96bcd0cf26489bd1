"""A worker of the local cluster. It is a program of its own, so a user's script needs no main guard."""

import asyncio
import gc
import os
import queue
import sys
import threading


def _watch_parent(lines: "queue.Queue[str]") -> None:
    """The pipe closes however the parent ends, even by kill -9."""
    for line in sys.stdin:
        lines.put(line.strip())
    os._exit(0)


async def _serve(lines: "queue.Queue[str]") -> None:
    gc.disable()
    from distributed import Worker

    import volrecon._execution.task  # noqa: F401  (loaded while the scheduler is still starting)

    gc.freeze()  # the libraries' objects never die, so collections need not visit them
    gc.enable()
    address, folder = lines.get(), lines.get()
    # The planner keeps within the budget; dask's own guard would only pause a worker that has nothing to spill.
    options = {"nthreads": 1, "memory_limit": 0, "local_directory": folder, "silence_logs": 50}
    async with Worker(address, host="127.0.0.1", dashboard=False, dashboard_address="127.0.0.1:0", **options) as worker:
        await worker.finished()


if __name__ == "__main__":
    from_parent: "queue.Queue[str]" = queue.Queue()
    threading.Thread(target=_watch_parent, args=(from_parent,), daemon=True).start()
    asyncio.run(_serve(from_parent))
    os._exit(0)
