"""A dask.distributed cluster on this machine, bound to loopback, that ends with the process that started it."""

import logging
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

from volrecon._errors import JobError

_ENVIRONMENT = {
    "OMP_NUM_THREADS": "1",
    "OPENBLAS_NUM_THREADS": "1",
    "MKL_NUM_THREADS": "1",
    # One heap that keeps what tasks free: fresh pages cost more than the filtering that fills them.
    "MALLOC_ARENA_MAX": "1",
    "MALLOC_MMAP_THRESHOLD_": str(2**25),
    "MALLOC_TRIM_THRESHOLD_": str(2**26),
    "DASK_DISTRIBUTED__WORKER__PROFILE__ENABLED": "False",
    "DASK_DISTRIBUTED__COMM__REQUIRE_ENCRYPTION": "False",
}
_RESTARTS = 3  # for each worker
_START_TIMEOUT = 300


class LocalWorkers:
    def __init__(self, count: int) -> None:
        self._processes = [self._start() for _ in range(count)]
        self.count, self._greeting = count, ""
        self.client: Any = None
        self.allow_restarts()

    def allow_restarts(self) -> None:
        self._restarts_left = _RESTARTS * self.count

    @staticmethod
    def _start() -> subprocess.Popen[str]:
        environment = {**os.environ, **_ENVIRONMENT, "PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path))}
        # In a session of its own, Ctrl-C reaches only the parent, which then ends the workers.
        return subprocess.Popen(
            [sys.executable, "-P", "-m", "volrecon._execution.worker"],
            stdin=subprocess.PIPE, stdout=subprocess.DEVNULL, env=environment, text=True, start_new_session=True,
        )  # fmt: skip

    def _greet(self, process: subprocess.Popen[str]) -> None:
        with suppress(BrokenPipeError):
            print(self._greeting, file=process.stdin, flush=True)

    def connect(self, client: Any, folder: str) -> None:
        self.client, self._greeting = client, f"{client.scheduler.address}\n{folder}"
        for process in self._processes:
            self._greet(process)
        deadline = time.monotonic() + _START_TIMEOUT
        while not client.nthreads():
            if time.monotonic() > deadline:
                raise JobError(f"no local worker started within {_START_TIMEOUT} seconds.")
            self.replace_dead()
            time.sleep(0.02)

    def replace_dead(self) -> None:
        for number, process in enumerate(self._processes):
            if process.poll() is None:
                continue
            if self._restarts_left == 0:
                raise JobError(f"local workers keep dying (exit status {process.returncode}). Try a lower --memory.")
            self._end(process)
            self._restarts_left -= 1
            self._processes[number] = self._start()
            self._greet(self._processes[number])

    @staticmethod
    def _end(process: subprocess.Popen[str]) -> None:
        process.kill()
        process.wait()
        with suppress(BrokenPipeError):
            assert process.stdin is not None
            process.stdin.close()

    def stop(self) -> None:
        for process in self._processes:
            self._end(process)


@contextmanager
def local_cluster(count: int) -> Iterator[LocalWorkers]:
    with ExitStack() as stack:
        workers = LocalWorkers(count)
        stack.callback(workers.stop)
        import dask
        from distributed import Client, LocalCluster

        folder = stack.enter_context(tempfile.TemporaryDirectory(prefix="volrecon-", ignore_cleanup_errors=True))
        quiet = {"distributed.scheduler.http.routes": [], "distributed.worker.profile.enabled": False}
        # TLS settings are meant for the user's own cluster; this one never leaves loopback.
        plain = {"distributed.comm.require-encryption": False}
        stack.enter_context(dask.config.set({**quiet, **plain, "temporary-directory": folder}))
        cluster = LocalCluster(
            n_workers=0, host="127.0.0.1", protocol="tcp://", dashboard_address="127.0.0.1:0",
            scheduler_kwargs={"dashboard": False}, silence_logs=logging.CRITICAL,
        )  # fmt: skip
        stack.enter_context(cluster)
        client = stack.enter_context(Client(cluster, set_as_default=False))
        stack.callback(workers.stop)  # before the scheduler, which would wait for them
        workers.connect(client, folder)
        yield workers
