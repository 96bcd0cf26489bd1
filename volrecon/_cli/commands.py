"""One function for each command."""

import sys
from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager

import volrecon
from volrecon._api.batches import run_batch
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


def reconstruct(options: Namespace) -> None:
    scan = volrecon.open_scan(options.input, options.geometry, flats=options.flats, darks=options.darks)
    job = Reconstruction(scan, **{name: getattr(options, name) for name in OPTIONS})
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
    output = options.output or Location.of(options.volume).address.removesuffix(".zarr").removesuffix(".ome") + ".png"
    volrecon.preview(options.volume, output, window=options.window, at=options.at)
    print(f"wrote {Location.of(output)}")


def info(options: Namespace) -> None:
    print(volrecon.info(options.input, options.geometry, flats=options.flats, darks=options.darks))


def demo(options: Namespace) -> None:
    run_demo(Location.of(options.folder))
