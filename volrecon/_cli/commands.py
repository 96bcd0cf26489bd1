"""One function for each command."""

import sys
from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

import volrecon
from volrecon._api.batches import run_batch
from volrecon._api.description import describe
from volrecon._api.importing import run_import
from volrecon._api.opening import open_with
from volrecon._api.reconstruction import dry_run, run_request
from volrecon._api.request import check_request
from volrecon._api.simulation import Simulation
from volrecon._cli.demo import run_demo
from volrecon._errors import InputError
from volrecon._execution.setup import RunSetup
from volrecon._formats.location import Location, without_secrets
from volrecon._options.declaration import checked, options_of
from volrecon._options.groups import CalibrationOptions, ExportOptions, PreviewOptions

PREFERS_PROCESSES = True


@contextmanager
def _setup(options: Namespace) -> Iterator[RunSetup]:
    setup = replace(checked(RunSetup, vars(options)), verbose=True)
    if options.scheduler is None:
        yield replace(setup, prefers_processes=PREFERS_PROCESSES)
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
        yield replace(setup, client=client)


def _given(options: Namespace, group: type) -> Namespace:
    """The options of `group` that were typed, for a Python call that has them as arguments."""
    typed = {name: getattr(options, name, None) for name in options_of(group)}
    return Namespace(**{name: value for name, value in typed.items() if value is not None})


def _beside(volume: str, suffix: str) -> str:
    return Location.of(volume).address.removesuffix(".zarr").removesuffix(".ome") + suffix


def _say_written(output: str) -> None:
    print(f"wrote {Location.of(output)}")


def reconstruct(options: Namespace) -> None:
    scan = open_with(options.input, {**vars(options), "views": None})  # the request picks the views
    if options.dry_run:
        with _setup(options) as setup:
            dry_run(scan, vars(options), setup)
        return
    request = check_request(scan, vars(options))
    with _setup(options) as setup:
        volume = run_request(request, options.output, setup)
    for message in volume.record["warnings"]:
        print(f"volrecon: warning: {message}", file=sys.stderr)


def batch(options: Namespace) -> int:
    with _setup(options) as setup:
        results = run_batch(options.jobs, options.report, setup)
    return int(any(result["status"] == "failed" for result in results))


def simulate(options: Namespace) -> None:
    simulation = Simulation.read(options.description)
    with _setup(options) as setup:
        simulation.run(options.output, setup)
    _say_written(options.output)


def preview(options: Namespace) -> None:
    output = options.output or _beside(options.volume, ".png")
    volrecon.preview(options.volume, output, **vars(_given(options, PreviewOptions)))
    _say_written(output)


def report(options: Namespace) -> None:
    output = options.output or _beside(options.volume, ".html")
    volrecon.report(options.volume, output)
    _say_written(output)


def import_scan(options: Namespace) -> None:
    scan = open_with(options.input, vars(options))
    with _setup(options) as setup:
        # Decoding and compressing free the GIL, so a short copy is done before processes would have started.
        run_import(scan, options.output, replace(setup, prefers_processes=False))
    _say_written(options.output)


def export(options: Namespace) -> None:
    volrecon.export(options.volume, options.output, **vars(_given(options, ExportOptions)))
    _say_written(options.output)


def calibrate(options: Namespace) -> None:
    scan = open_with(options.input, vars(options))
    volrecon.calibrate(scan, options.sheet, verbose=True, **vars(_given(options, CalibrationOptions)))
    _say_written(options.sheet)
    if options.save:
        _say_written(options.save)


def info(options: Namespace) -> None:
    print(describe(options.input, vars(options)))


def verify(options: Namespace) -> None:
    print(volrecon.verify(options.path))


def demo(options: Namespace) -> None:
    run_demo(Location.of(options.folder))
