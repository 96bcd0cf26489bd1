"""One job at a time for an output."""

import json
import os
import socket
import threading
import time
import uuid
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from typing import Any

import psutil
from filelock import FileLock, Timeout

from volrecon._errors import InputError
from volrecon._formats.location import Location

_RENEWAL, _EXPIRY = 10, 120  # seconds


def exclusive(output: Location) -> AbstractContextManager[None]:
    return _lease(output) if output.is_remote else _file_lock(output)


def _busy(output: Location, advice: str = "") -> InputError:
    return InputError(f"another volrecon job is writing {output}. Wait for it, or choose another output.{advice}")


@contextmanager
def _file_lock(output: Location) -> Iterator[None]:
    """The system frees it however the process ends."""
    path = output.with_suffix_added(".lock").path
    if path.exists() and (path.is_dir() or path.stat().st_size):
        raise InputError(f"{path} is in the way of the lock for {output}. Move it, or choose another output.")
    lock = FileLock(path)
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        lock.acquire(timeout=0)
    except Timeout:
        raise _busy(output) from None
    except OSError as problem:
        raise InputError(f"{output} cannot be written: {problem.strerror}. Choose another place.") from None
    try:
        yield
    finally:
        with suppress(OSError):
            path.unlink()
        lock.release()


def _machine() -> str:
    """Processes that share this can see each other's numbers."""
    namespace = os.readlink("/proc/self/ns/pid") if os.path.exists("/proc/self/ns/pid") else ""
    return uuid.uuid5(uuid.NAMESPACE_DNS, f"{socket.gethostname()} {namespace}").hex


def _is_alive(holder: dict[str, Any]) -> bool:
    if holder["machine"] != _machine():
        return bool(time.time() - holder["time"] < _EXPIRY)
    try:
        process = psutil.Process(holder["process"])
        return bool(process.status() != psutil.STATUS_ZOMBIE and process.create_time() <= holder["time"] + 2)
    except psutil.Error:
        return False


@contextmanager
def _lease(output: Location) -> Iterator[None]:
    """Object stores have no locks, so the holder keeps renewing an object that only one writer can create."""
    lease = output.with_suffix_added(".lock")
    filesystem, path = lease.remote()
    me = {"machine": _machine(), "process": os.getpid(), "token": uuid.uuid4().hex}

    def write(**options: str) -> None:
        filesystem.pipe_file(path, json.dumps({**me, "time": time.time()}).encode(), **options)

    def holder() -> dict[str, Any]:
        try:
            return dict(json.loads(lease.read_bytes()))
        except FileNotFoundError:
            return {}

    def renew() -> None:
        while not ended.wait(_RENEWAL):
            with suppress(OSError):
                if holder().get("token") == me["token"]:
                    write()

    try:
        if earlier := holder():
            if _is_alive(earlier):
                raise FileExistsError
            lease.remove()
        write(mode="create")
    except FileExistsError:
        raise _busy(output, f" If it died on another machine, its claim ends within {_EXPIRY} seconds.") from None
    except OSError as problem:
        raise InputError(f"{output} cannot be written: {problem}. Check the bucket and the credentials.") from None
    ended, renewer = threading.Event(), threading.Thread(target=renew, daemon=True)
    renewer.start()
    try:
        yield
    finally:
        ended.set()
        renewer.join()
        with suppress(OSError):
            if holder().get("token") == me["token"]:
                lease.remove()
