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
    group.add_argument("--dataset", metavar="NAME", help="the views within an HDF5 or MATLAB file")
    group.add_argument("--raw", metavar="TYPE,V,R,C[,SKIP]", help="the layout of a raw file, as in uint16,720,512,512")
    group.add_argument("--sinograms", action="store_true", help="the input is stored [row, view, column]")


def _add_corrections(parser: Any) -> None:
    group = parser.add_argument_group("corrections (default: none)")
    add = group.add_argument
    add("--interpolate-flats", action="store_true", help="between the times at which they were taken")
    add("--outliers", action="store_true", help="repair dead and hot pixels and zingers")
    add("--bad-views", action="store_true", help="leave out views that do not fit their neighbours")
    add("--rings", type=int, nargs="?", const=True, metavar="WIDTH", help="remove rings (default width: 21 pixels)")
    add("--paganin", type=_numbers, metavar="RATIO,KEV,MM", help="phase retrieval: delta/beta, energy, distance")
    add("--beam-hardening", type=_numbers, metavar="A,B,...", help="replace p by A p + B p^2 + ...")
    add("--spectrum", metavar="FILE", help="undo the beam hardening of water; lines of keV and weight")
    add("--crop", type=_numbers, metavar="R0,R1,C0,C1", help="keep rows R0 to R1 - 1 and columns C0 to C1 - 1")
    add("--binning", type=_numbers, metavar="N|R,C", help="average pixels")
    add("--extend-views", type=float, metavar="MU", help="continue truncated views as a material of MU per mm")
    add("--hounsfield", type=float, nargs="?", const=True, metavar="WATER", help="give HU; water's attenuation per mm")


def _add_file_commands(commands: Any) -> None:
    copy = commands.add_parser("import", help="convert any input to a zarr scan store")
    copy.add_argument("input", metavar="INPUT")
    copy.add_argument("output", metavar="OUTPUT", help="the scan store to write")
    _add_scan_options(copy)
    _add_running_options(copy)

    export = commands.add_parser("export", help="write a volume as TIFF, NIfTI, NRRD, HDF5 or DICOM")
    export.add_argument("volume", metavar="VOLUME")
    export.add_argument("output", metavar="OUTPUT", help="a file, or a folder for tiff-stack and dicom")
    export.add_argument("--format", metavar="NAME", help="tiff-stack, tiff, bigtiff, nifti, nrrd, hdf5 or dicom")
    export.add_argument("--dtype", metavar="TYPE", help="float32 (default), uint8 or uint16")
    export.add_argument("--window", type=_numbers, metavar="LOW,HIGH", help="for integers (default: the whole range)")
    export.add_argument("--water", type=float, metavar="MU", help="give Hounsfield units; water's attenuation per mm")
    export.add_argument("--overwrite", action="store_true", help="replace an earlier export")

    calibrate = commands.add_parser("calibrate", help="find the axis, the detector's roll and the air level")
    calibrate.add_argument("input", metavar="INPUT")
    calibrate.add_argument("sheet", metavar="PNG", nargs="?", default="calibration.png", help="for the trial slices")
    calibrate.add_argument("--step", type=float, default=1.0, metavar="PIXELS", help="between trials (default: 1)")
    _add_scan_options(calibrate)

    report = commands.add_parser("report", help="write an HTML page about a volume")
    report.add_argument("volume", metavar="VOLUME")
    report.add_argument("output", metavar="HTML", nargs="?", help="default: beside the volume")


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
    parser.add_argument("input", metavar="INPUT", help="the scanner's file or folder, images, .npy or zarr")
    parser.add_argument("output", metavar="OUTPUT", help="the volume to write")
    _add_scan_options(parser)
    method = parser.add_argument_group("the method")
    method.add_argument(
        "--method",
        metavar="NAME",
        help="fbp, fdk, wfbp, helical-180li, helical-360li, katsevich, grangeat, gridding, fourmont, "
        "direct-fourier, cormack, art, sirt, os-sart, cgls, mlem, tv or rbf (default: from the scan)",
    )
    method.add_argument("--filter", metavar="NAME", help="ram-lak (default), shepp-logan, cosine, hamming or hann")
    method.add_argument("--cutoff", type=float, metavar="SHARE", help="of the Nyquist frequency (default: 1)")
    method.add_argument("--interpolation", metavar="NAME", help="between columns: linear (default), nearest or cubic")
    method.add_argument("--slice-thickness", type=float, metavar="MM", help="for helical-180li and helical-360li")
    method.add_argument(
        "--oversampling", type=float, metavar="FACTOR", help="for fourmont and direct-fourier (default: 2)"
    )
    add = parser.add_argument_group("iterative and kernel methods").add_argument
    add("--iterations", type=int, metavar="N")
    add("--tolerance", type=float, metavar="SHARE", help="stop at this relative residual")
    add("--start", metavar="NAME", help="zero (default) or analytic")
    add("--relaxation", type=float, metavar="FACTOR", help="for art, sirt and os-sart; below 2")
    add(
        "--non-negative", action=argparse.BooleanOptionalAction, help="for art, sirt, os-sart and tv (default: tv only)"
    )
    add("--subsets", type=int, metavar="N", help="for os-sart and mlem")
    add("--regularization", type=float, metavar="SHARE", help="for tv and rbf")
    add("--kernel", metavar="NAME", help="for rbf: gaussian (default), inverse-multiquadric, multiquadric or wendland")
    add("--kernel-window", metavar="NAME", help="for rbf: truncation (default), gaussian or compact")
    add("--kernel-shape", type=float, metavar="NUMBER", help="for rbf (default: from the rays' spacing)")
    grid = parser.add_argument_group("the grid (default: what the scan saw, at its own resolution)")
    grid.add_argument("--shape", type=_numbers, metavar="Z,Y,X", help="voxels")
    grid.add_argument("--voxel-size", type=_numbers, metavar="MM|Z,Y,X")
    grid.add_argument("--grid-center", type=_numbers, metavar="Z,Y,X", help="mm (default with --shape: 0,0,0)")
    _add_corrections(parser)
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
    preview.add_argument("--window", type=_numbers, metavar="LOW,HIGH", help="the values shown as black and white")

    info = commands.add_parser("info", help="describe a scan or a volume")
    info.add_argument("input", metavar="PATH")
    _add_scan_options(info)

    _add_file_commands(commands)
    demo = commands.add_parser("demo", help="simulate a helical scan of a head, reconstruct it and draw it")
    demo.add_argument("folder", metavar="FOLDER", nargs="?", default="volrecon-demo", help="default: volrecon-demo")
    return parser
