"""The workers of the local cluster. They are a program of their own, so a user's script needs no main guard.

One process loads the libraries and then forks, so that takes as long for many workers as for one.
"""

import asyncio
import gc
import json
import logging
import os
import sys
import threading

from volrecon._execution.keys import security
from volrecon._execution.local_cluster import DASK_SETTINGS, FORKED, KEY_FILE

_BLAS = "scipy.linalg.cython_blas"


def _load_libraries() -> None:
    gc.disable()
    # numba would import scipy.linalg, only to learn whether its np.cov may use BLAS.
    sys.modules.setdefault(_BLAS, None)  # type: ignore[arg-type]
    import distributed  # noqa: F401
    import numpy as np

    import volrecon._execution.task  # noqa: F401
    from volrecon._kernels.layout import clear_nans

    clear_nans(np.zeros((1, 1, 1), np.float32))  # the first kernel sets numba up
    if sys.modules[_BLAS] is None:
        del sys.modules[_BLAS]
    gc.freeze()  # the libraries' objects never die, so collections need not visit them
    gc.enable()


def _fork(count: int) -> list[int]:
    """Become `count` processes. The first tells the others' ids to its parent, and returns them."""
    others = []
    for _ in range(count - 1):
        if (process := os.fork()) == 0:
            return []
        others.append(process)
    print(FORKED, *others, flush=True)
    return others


def _end_with_parent(children: list[int]) -> None:
    """The pipe closes however the parent ends, even by kill -9."""
    sys.stdin.readline()
    for child in children:
        os.waitpid(child, 0)
    os._exit(0)


async def _serve(address: str, folder: str) -> None:
    import dask
    from distributed import Worker

    dask.config.set(DASK_SETTINGS)
    # The planner keeps within the budget; dask's own guard would only pause a worker that has nothing to spill.
    worker = Worker(
        address,
        host="127.0.0.1",
        security=security(os.path.join(folder, KEY_FILE)),
        nthreads=1,
        memory_limit=0,
        local_directory=folder,
        dashboard=False,
        dashboard_address="127.0.0.1:0",
        silence_logs=logging.CRITICAL,
    )
    async with worker:
        worker.http_server.stop()  # dask starts one even with no dashboard
        await worker.finished()


def _main() -> None:
    _load_libraries()
    if greeting := sys.stdin.readline():
        address, folder, count = json.loads(greeting)
        children = _fork(count)
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        threading.Thread(target=_end_with_parent, args=(children,), daemon=True).start()
        asyncio.run(_serve(address, folder))


if __name__ == "__main__":
    _main()
    os._exit(0)
