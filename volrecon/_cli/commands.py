"""One function for each command."""

import sys
from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import volrecon
from volrecon._api.batches import SCAN_OPTIONS, run_batch
from volrecon._api.importing import run_import
from volrecon._api.reconstruction import OPTIONS, Reconstruction, make_venue
from volrecon._api.simulation import Simulation
from volrecon._cli.demo import run_demo
from volrecon._errors import InputError
from volrecon._execution.executor import Venue
from volrecon._execution.progress import Progress
from volrecon._formats.location import Location, without_secrets


@contextmanager
def _venue(options: Namespace) -> Iterator[Venue]:
    rest = options.workers, options.memory, options.scratch
    if options.scheduler is None:
        yield make_venue(None, *rest, prefer_processes=True)
        return
    from distributed import Client

    try:
        client = Client(options.scheduler, set_as_default=False)
    except (OSError, ValueError, TypeError, RuntimeError) as problem:
        raise InputError(
            without_secrets(f"cannot connect to the scheduler {options.scheduler}: {problem}. ")
            + "Check the address, that `dask scheduler` runs there, and the TLS settings."
        ) from None
    with client:
        yield make_venue(client, *rest)


def _scan_options(options: Namespace) -> dict[str, Any]:
    return {name: getattr(options, name) for name in SCAN_OPTIONS}


def _beside(volume: str, suffix: str) -> str:
    return Location.of(volume).address.removesuffix(".zarr").removesuffix(".ome") + suffix


def reconstruct(options: Namespace) -> None:
    scan = volrecon.open_scan(options.input, **_scan_options(options))
    job = Reconstruction(scan, is_dry=options.dry_run, **{name: getattr(options, name) for name in OPTIONS})
    with _venue(options) as venue:
        if options.dry_run:
            job.dry_run(venue, Progress(True))
            return
        volume = job.run(options.output, venue, options.overwrite, Progress(True))
    for message in volume.record["warnings"]:
        print(f"volrecon: warning: {message}", file=sys.stderr)


def batch(options: Namespace) -> int:
    with _venue(options) as venue:
        results = run_batch(options.jobs, options.report, venue, options.overwrite, Progress(True))
    return int(any(result["status"] == "failed" for result in results))


def simulate(options: Namespace) -> None:
    simulation = Simulation(options.description)
    with _venue(options) as venue:
        simulation.run(options.output, venue, options.overwrite, Progress(True))
    print(f"wrote {Location.of(options.output)}")


def preview(options: Namespace) -> None:
    output = options.output or _beside(options.volume, ".png")
    volrecon.preview(options.volume, output, window=options.window, at=options.at)
    print(f"wrote {Location.of(output)}")


def report(options: Namespace) -> None:
    output = options.output or _beside(options.volume, ".html")
    volrecon.report(options.volume, output)
    print(f"wrote {Location.of(output)}")


def import_scan(options: Namespace) -> None:
    scan = volrecon.open_scan(options.input, **_scan_options(options))
    with _venue(options) as venue:
        # Decoding and compressing free the GIL, so a short copy is done before processes would have started.
        run_import(scan, options.output, replace(venue, prefer_processes=False), options.overwrite, Progress(True))
    print(f"wrote {Location.of(options.output)}")


def export(options: Namespace) -> None:
    chosen = {name: getattr(options, name) for name in ("format", "dtype", "window", "water", "overwrite")}
    volrecon.export(options.volume, options.output, **chosen)
    print(f"wrote {Location.of(options.output)}")


def calibrate(options: Namespace) -> None:
    scan = volrecon.open_scan(options.input, **_scan_options(options))
    volrecon.calibrate(scan, options.sheet, step=options.step, verbose=True)
    print(f"wrote {Location.of(options.sheet)}")


def info(options: Namespace) -> None:
    print(volrecon.info(options.input, **_scan_options(options)))


def demo(options: Namespace) -> None:
    run_demo(Location.of(options.folder))
