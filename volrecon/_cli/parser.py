"""The commands and their arguments. Their options come from their groups. Nothing heavy is imported here."""

import argparse
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple, NoReturn

from volrecon._api.reference import VOLUME_GROUPS, explanation
from volrecon._errors import InputError
from volrecon._options import groups, kinds
from volrecon._options.declaration import Option, options_of
from volrecon._version import __version__

if TYPE_CHECKING:
    from _typeshed import DataclassInstance


class Argument(NamedTuple):
    name: str
    metavar: str
    help: str
    is_optional: bool = False
    default: str | None = None


@dataclass(frozen=True)
class Command:
    function: str  # in commands.py
    help: str
    arguments: Sequence[Argument]
    groups: "Sequence[type[DataclassInstance]]" = ()
    starts_workers: bool = False


_SCAN = Argument("input", "INPUT", "the scanner's file or folder, images, .npy or zarr")
_VOLUME = Argument("volume", "VOLUME", "a volume that volrecon wrote")
_SCAN_STORE = Argument("output", "OUTPUT", "the scan store to write")
_OPENING = (groups.OpenOptions, groups.ViewOptions)
_RUNNING = (groups.RunOptions, groups.SchedulerOptions)
COMMANDS = {
    "reconstruct": Command(
        "reconstruct",
        "reconstruct a scan to an OME-Zarr volume",
        [_SCAN, Argument("output", "OUTPUT", "the volume to write")],
        [groups.OpenOptions, *VOLUME_GROUPS, *_RUNNING, groups.DryRunOptions],
        starts_workers=True,
    ),
    "batch": Command(
        "batch",
        "reconstruct many scans on one cluster",
        [Argument("jobs", "JOBS", "a TOML file with [defaults] and [[jobs]]")],
        [groups.BatchOptions, *_RUNNING],
        starts_workers=True,
    ),
    "simulate": Command(
        "simulate",
        "write exact projections of an analytic phantom",
        [Argument("description", "DESCRIPTION", "a TOML file with shape, [geometry] and [phantom]"), _SCAN_STORE],
        _RUNNING,
        starts_workers=True,
    ),
    "preview": Command(
        "preview",
        "draw three orthogonal slices of a volume as a PNG",
        [_VOLUME, Argument("output", "PNG", "default: beside the volume", is_optional=True)],
        [groups.PreviewOptions],
    ),
    "info": Command("info", "describe a scan or a volume", [Argument("input", "PATH", "either of them")], _OPENING),
    "import": Command(
        "import_scan", "convert any input to a zarr scan store", [_SCAN, _SCAN_STORE], [*_OPENING, *_RUNNING]
    ),
    "export": Command(
        "export",
        "write a volume as TIFF, NIfTI, NRRD, HDF5 or DICOM",
        [_VOLUME, Argument("output", "OUTPUT", "a file, or a folder for tiff-stack and dicom")],
        [groups.ExportOptions],
    ),
    "calibrate": Command(
        "calibrate",
        "fit the axis, the detector's pose, the feed and the air level",
        [_SCAN, Argument("sheet", "PNG", "for the trial slices", is_optional=True, default="calibration.png")],
        [groups.CalibrationOptions, *_OPENING],
    ),
    "report": Command(
        "report",
        "write an HTML page about a volume",
        [_VOLUME, Argument("output", "HTML", "default: beside the volume", is_optional=True)],
    ),
    "verify": Command(
        "verify", "check every chunk of a volume or a scan store", [Argument("path", "PATH", "either of them")]
    ),
    "demo": Command(
        "demo",
        "simulate a helical scan of a head, reconstruct it and draw it",
        [Argument("folder", "FOLDER", "default: volrecon-demo", is_optional=True, default="volrecon-demo")],
    ),
}


class _Parser(argparse.ArgumentParser):
    def __init__(self, prog: str, description: str | None = None, **_: object) -> None:
        # An abbreviation that works today would break when an option is added.
        super().__init__(prog, description=description, allow_abbrev=False)
        self._negative_number_matcher = re.compile(r"-\.?\d")  # so that -5,0,0 is a value

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}. See `{self.prog} --help`.")


def _reader(kind: kinds.Kind) -> Callable[[str], object]:
    def read(text: str) -> object:
        try:
            return kind.parse(text)
        except ValueError as problem:
            raise argparse.ArgumentTypeError(str(problem)) from None

    return read


def _add_option(add: Callable[..., object], option: Option) -> None:
    """An option that is not given is None, as in Python."""
    help = explanation(option).replace("%", "%%")
    if isinstance(option.kind, kinds.Switch):
        add(option.flag, action=argparse.BooleanOptionalAction, help=help)
    elif isinstance(option.kind, kinds.Flag):
        add(option.flag, action="store_const", dest=option.name, const=not option.default, help=help)
    elif option.is_bare:
        add(option.flag, type=_reader(option.kind), metavar=option.metavar, nargs="?", const=True, help=help)
    else:
        add(option.flag, type=_reader(option.kind), metavar=option.metavar, help=help)


def _add_command(parser: argparse.ArgumentParser, command: Command) -> None:
    for argument in command.arguments:
        count = "?" if argument.is_optional else None
        parser.add_argument(
            argument.name, metavar=argument.metavar, help=argument.help, nargs=count, default=argument.default
        )
    sections = {title: parser.add_argument_group(title) for title in dict.fromkeys(g.__doc__ for g in command.groups)}
    for group in command.groups:
        for option in options_of(group).values():
            if option.on_command_line:
                _add_option(sections[group.__doc__].add_argument, option)


def build_parser() -> argparse.ArgumentParser:
    parser = _Parser("volrecon", "CT reconstruction on CPUs. Lengths are in mm and angles in degrees.")
    parser.add_argument("--version", action="version", version=f"volrecon {__version__}")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND", required=True)
    for name, command in COMMANDS.items():
        _add_command(commands.add_parser(name, help=command.help), command)
    return parser
