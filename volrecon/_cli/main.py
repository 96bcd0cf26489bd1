"""The entry point: exit statuses and error messages."""

import gc
import os
import signal
import sys
from argparse import Namespace
from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext, suppress
from typing import NoReturn

from volrecon._cli.parser import build_parser
from volrecon._errors import InputError, JobError


def _workers_ahead(options: Namespace) -> AbstractContextManager[None]:
    if options.command not in ("reconstruct", "batch", "simulate") or options.scheduler or vars(options).get("dry_run"):
        return nullcontext()
    from volrecon._execution.local_cluster import head_start

    return head_start()


def main(arguments: Sequence[str] | None = None) -> int:
    """0: done. 2: the input or the options are wrong. 1: anything else."""
    try:
        options = build_parser().parse_args(arguments)
        with _workers_ahead(options):
            gc.disable()  # importing makes only objects that stay
            from volrecon._cli import commands

            gc.enable()
            return int(getattr(commands, options.command.replace("import", "import_scan"))(options) or 0)
    except (InputError, JobError) as problem:
        print(f"volrecon: error: {problem}", file=sys.stderr)
        return 2 if isinstance(problem, InputError) else 1
    except KeyboardInterrupt:
        print("volrecon: interrupted. The same command goes on from the finished tasks.", file=sys.stderr)
        return 1


def run() -> NoReturn:
    # Batch systems end a job with SIGTERM, which deserves the same clean stop as Ctrl-C.
    for stop in (signal.SIGINT, signal.SIGTERM):
        signal.signal(stop, signal.default_int_handler)
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    for stream in (sys.stdout, sys.stderr):
        stream.reconfigure(errors="backslashreplace")  # type: ignore[union-attr]
    status = main()
    # Everything is written and closed; taking numba and dask apart would only add half a second.
    with suppress(BrokenPipeError):
        sys.stdout.flush()
    sys.stderr.flush()
    os._exit(status)
