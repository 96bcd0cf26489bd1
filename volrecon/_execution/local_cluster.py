"""A dask.distributed cluster on this machine, that ends with the process that started it.

It listens on loopback, and only to those who hold the key that was made for it.
"""

import json
import logging
import os
import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import TYPE_CHECKING

import psutil

from volrecon._errors import JobError
from volrecon._execution.keys import new_key, security

if TYPE_CHECKING:
    from distributed import Client

_ENVIRONMENT = {
    "OMP_NUM_THREADS": "1",
    "OPENBLAS_NUM_THREADS": "1",
    "MKL_NUM_THREADS": "1",
    # One heap that keeps what tasks free: fresh pages cost more than the filtering that fills them.
    "MALLOC_ARENA_MAX": "1",
    "MALLOC_MMAP_THRESHOLD_": str(2**25),
    "MALLOC_TRIM_THRESHOLD_": str(2**26),
}
DASK_SETTINGS = {
    # With no dashboard to feed, dask's watch on itself would only take time from the tasks.
    "distributed.scheduler.http.routes": [],
    "distributed.worker.http.routes": [],
    "distributed.worker.profile.enabled": False,
    "distributed.admin.tick.interval": "1s",
    "distributed.admin.system-monitor.interval": "30s",
    "distributed.admin.system-monitor.gil.enabled": False,
}
_RESTARTS = 3  # for each worker
_START_TIMEOUT = 300
_CAN_FORK = sys.platform == "linux"  # the system libraries of macOS do not survive it
FORKED = "forked:"  # starts the line on which a worker lists the others that it made
KEY_FILE = "key.pem"  # in the cluster's folder, which only its user can open
Launcher = subprocess.Popen[str]
_spare_launchers: list[Launcher] = []


def _new_launcher() -> Launcher:
    environment = {**os.environ, **_ENVIRONMENT, "PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path))}
    # In a session of its own, Ctrl-C reaches only the parent, which then ends the workers.
    return subprocess.Popen(
        [sys.executable, "-P", "-m", "volrecon._execution.worker"],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        env=environment,
        text=True,
        start_new_session=True,
    )


def _end(launcher: Launcher) -> None:
    with suppress(BrokenPipeError), launcher:
        launcher.kill()


@contextmanager
def head_start() -> Iterator[None]:
    """Let the workers load their libraries while this process loads its own and plans."""
    _spare_launchers.append(_new_launcher())
    try:
        yield
    finally:
        cancel_head_start()


def cancel_head_start() -> None:
    while _spare_launchers:
        _end(_spare_launchers.pop())


def _is_running(process: psutil.Process) -> bool:
    with suppress(psutil.NoSuchProcess):
        return bool(process.is_running() and process.status() != psutil.STATUS_ZOMBIE)
    return False


class LocalWorkers:
    """Each launcher is a worker itself, and may have forked others."""

    def __init__(self, count: int) -> None:
        self.count = count
        self.client: Client = None
        self._folder = ""
        self._launchers: list[Launcher] = []
        self._forked: list[psutil.Process] = []
        self._waiting = [_spare_launchers.pop() if _spare_launchers else _new_launcher()]
        self.allow_restarts()

    def allow_restarts(self) -> None:
        self._restarts_left = _RESTARTS * self.count

    def _start(self, count: int) -> None:
        shares = [count] if _CAN_FORK else [1] * count
        while len(self._waiting) < len(shares):
            self._waiting.append(_new_launcher())
        for launcher, share in zip(self._waiting, shares, strict=True):
            with suppress(BrokenPipeError):
                print(json.dumps([self.client.scheduler.address, self._folder, share]), file=launcher.stdin, flush=True)
        while self._waiting:
            answer = next((line for line in self._waiting[-1].stdout or () if FORKED in line), "")
            for number in answer.partition(FORKED)[2].split():
                with suppress(psutil.NoSuchProcess):
                    self._forked.append(psutil.Process(int(number)))
            self._launchers.append(self._waiting.pop())

    def connect(self, client: "Client", folder: str) -> None:
        self.client = client
        self._folder = folder
        self._start(self.count)
        deadline = time.monotonic() + _START_TIMEOUT
        while not client.nthreads():
            if time.monotonic() > deadline:
                raise JobError(f"no local worker started within {_START_TIMEOUT} seconds.")
            self.replace_dead()
            time.sleep(0.01)

    def replace_dead(self) -> None:
        self._forked = list(filter(_is_running, self._forked))
        dead = self.count - len(self._forked) - sum(launcher.poll() is None for launcher in self._launchers)
        if dead > self._restarts_left:
            status = next((launcher.returncode for launcher in self._launchers[::-1] if launcher.returncode), "unknown")
            raise JobError(f"local workers keep dying (exit status {status}). Try a lower --memory.")
        if dead:
            self._restarts_left -= dead
            self._start(dead)

    def stop(self) -> None:
        while self._forked:
            with suppress(psutil.NoSuchProcess):
                self._forked.pop().kill()
        for launcher in self._launchers:
            # Asked first, so that it collects its children and leaves no zombies.
            with suppress(subprocess.TimeoutExpired):
                launcher.communicate("\n", timeout=1)
        for launchers in (self._launchers, self._waiting):
            while launchers:
                _end(launchers.pop())


@contextmanager
def local_cluster(count: int) -> Iterator[LocalWorkers]:
    with ExitStack() as stack:
        workers = LocalWorkers(count)
        stack.callback(workers.stop)
        import dask
        from distributed import Client, LocalCluster

        from volrecon._formats.temporary import temporary_folder

        folder = stack.enter_context(temporary_folder())
        (folder / KEY_FILE).write_bytes(new_key())
        stack.enter_context(dask.config.set({**DASK_SETTINGS, "temporary-directory": folder.address}))
        cluster = LocalCluster(
            n_workers=0,
            host="127.0.0.1",
            protocol="tls://",
            security=security((folder / KEY_FILE).address),
            dashboard_address="127.0.0.1:0",
            scheduler_kwargs={"dashboard": False},
            silence_logs=logging.CRITICAL,
        )
        stack.enter_context(cluster)
        cluster.loop.add_callback(cluster.scheduler.http_server.stop)  # dask starts one even with no dashboard
        client = stack.enter_context(Client(cluster, set_as_default=False))
        stack.callback(workers.stop)  # before the scheduler, which would wait for them
        workers.connect(client, folder.address)
        yield workers
