"""The entry point: exit statuses and error messages."""

import gc
import os
import signal
import sys
from argparse import Namespace
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from typing import NoReturn

from volrecon._cli.parser import COMMANDS, build_parser
from volrecon._errors import InputError, JobError


@contextmanager
def _libraries_loaded(options: Namespace) -> Iterator[None]:
    """For a command that will want local workers, those load theirs meanwhile."""
    with ExitStack() as stack:
        gc.disable()  # importing makes only objects that stay
        stack.callback(gc.enable)
        if COMMANDS[options.command].starts_workers and not (options.scheduler or vars(options).get("dry_run")):
            from volrecon._execution.local_cluster import head_start

            stack.enter_context(head_start())
            import distributed  # noqa: F401
        import volrecon._cli.commands  # noqa: F401

        gc.freeze()
        gc.enable()
        stack.callback(gc.unfreeze)
        yield


def main(arguments: Sequence[str] | None = None) -> int:
    """0: done. 2: the input or the options are wrong. 1: anything else."""
    try:
        options = build_parser().parse_args(arguments)
        with _libraries_loaded(options):
            from volrecon._cli import commands

            return int(getattr(commands, COMMANDS[options.command].function)(options) or 0)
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
