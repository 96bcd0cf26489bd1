"""The command's options. Nothing heavy is imported here."""

import argparse
import re
from typing import Any, NoReturn

from volrecon._errors import InputError
from volrecon._version import __version__


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        # An abbreviation that works today would break when an option is added.
        super().__init__(allow_abbrev=False, **options)
        self._negative_number_matcher = re.compile(r"-\.?\d")  # so that -5,0,0 is a value

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}. See `{self.prog} --help`.")


def _numbers(text: str) -> float | list[float]:
    try:
        numbers = [float(part) for part in text.split(",")]
    except ValueError:
        raise argparse.ArgumentTypeError(f"expected numbers with commas between them, not {text!r}") from None
    return numbers[0] if len(numbers) == 1 else numbers


def _add_scan_options(parser: Any) -> None:
    group = parser.add_argument_group("the scan")
    group.add_argument("--geometry", metavar="FILE", help="the geometry file; its keys override the input's own")
    group.add_argument("--flats", metavar="PATH", help="flat fields: an image, a stack or a folder")
    group.add_argument("--darks", metavar="PATH", help="dark fields, likewise")


def _add_running_options(parser: Any) -> Any:
    group = parser.add_argument_group("running")
    group.add_argument("--workers", type=int, metavar="N", help="cores to use (default: all)")
    group.add_argument("--memory", metavar="SIZE", help="a bound on the whole local job, such as 2GB")
    group.add_argument("--scheduler", metavar="ADDRESS", help="run on this dask scheduler instead of locally")
    group.add_argument("--scratch", metavar="FOLDER", help="for intermediate data (default: inside the output)")
    group.add_argument("--overwrite", action="store_true", help="replace an earlier volrecon output")
    return group


def _add_reconstruct(commands: Any) -> None:
    parser = commands.add_parser("reconstruct", help="reconstruct a scan to an OME-Zarr volume")
    parser.add_argument("input", metavar="INPUT", help="a zarr store, a .npy file, or a folder of TIFF or PNG images")
    parser.add_argument("output", metavar="OUTPUT", help="the volume to write")
    _add_scan_options(parser)
    method = parser.add_argument_group("the method")
    method.add_argument(
        "--method",
        metavar="NAME",
        help="fbp, fdk, wfbp, helical-180li, helical-360li, katsevich or grangeat (default: from the scan)",
    )
    method.add_argument("--filter", metavar="NAME", help="ram-lak (default), shepp-logan, cosine, hamming or hann")
    method.add_argument("--cutoff", type=float, metavar="SHARE", help="of the Nyquist frequency (default: 1)")
    method.add_argument("--interpolation", metavar="NAME", help="between columns: linear (default), nearest or cubic")
    method.add_argument("--slice-thickness", type=float, metavar="MM", help="for helical-180li and helical-360li")
    method.add_argument("--iterations", type=int, metavar="N", help="for iterative methods; this release has none")
    grid = parser.add_argument_group("the grid (default: what the scan saw, at its own resolution)")
    grid.add_argument("--shape", type=_numbers, metavar="Z,Y,X", help="voxels")
    grid.add_argument("--voxel-size", type=_numbers, metavar="MM|Z,Y,X")
    grid.add_argument("--grid-center", type=_numbers, metavar="Z,Y,X", help="mm (default with --shape: 0,0,0)")
    running = _add_running_options(parser)
    running.add_argument("--dry-run", action="store_true", help="print the plan and its cost, and stop")


def build_parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="volrecon", description="CT reconstruction on CPUs. Lengths are in mm and angles in degrees.")
    parser.add_argument("--version", action="version", version=f"volrecon {__version__}")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND", required=True)
    _add_reconstruct(commands)

    batch = commands.add_parser("batch", help="reconstruct many scans on one cluster")
    batch.add_argument("jobs", metavar="JOBS", help="a TOML file with [defaults] and [[jobs]]")
    batch.add_argument("--report", metavar="FILE", help="the JSON report (default: beside JOBS)")
    _add_running_options(batch)

    simulate = commands.add_parser("simulate", help="write exact projections of an analytic phantom")
    simulate.add_argument("description", metavar="DESCRIPTION", help="a TOML file with shape, [geometry] and [phantom]")
    simulate.add_argument("output", metavar="OUTPUT", help="the scan store to write")
    _add_running_options(simulate)

    preview = commands.add_parser("preview", help="draw three orthogonal slices of a volume as a PNG")
    preview.add_argument("volume", metavar="VOLUME")
    preview.add_argument("output", metavar="PNG", nargs="?", help="default: beside the volume")
    preview.add_argument("--at", type=_numbers, metavar="Z,Y,X", help="a point on all three, mm (default: the middle)")
    preview.add_argument("--window", type=_numbers, metavar="LOW,HIGH", help="the 1/mm shown as black and white")

    info = commands.add_parser("info", help="describe a scan or a volume")
    info.add_argument("input", metavar="PATH")
    _add_scan_options(info)

    demo = commands.add_parser("demo", help="simulate a helical scan of a head, reconstruct it and draw it")
    demo.add_argument("folder", metavar="FOLDER", nargs="?", default="volrecon-demo", help="default: volrecon-demo")
    return parser
