"""Recognising an export by the record that volrecon left in it.

The record is `MARK`, in the field that each format has for its writer. A list of files beside the slices would stand
in the way of programs that read every file of the folder.
"""

import gzip
import json
import os
import re
from pathlib import Path

from volrecon._formats.contents import optional
from volrecon._formats.exports import MARK
from volrecon._formats.location import Location

_SLICE = re.compile(r"slice_[0-9]{6,}\.(tif|dcm)")
_ZARR_RECORD = ".zattrs"
_ZARR_FILE = r"\.zattrs|\.zgroup|({level})/(\.zarray|\.zattrs|[0-9]+/[0-9]+/[0-9]+)"
_START = 1024  # bytes
_NIFTI_DESCRIPTIONS = {b"n+1\0": (344, 148), b"n+2\0": (4, 240)}  # where the magic and the description lie


def own_members(folder: Path, trusts_names: bool = False) -> list[str]:
    """The files that volrecon wrote below `folder`. Without the first it is visibly not whole; the last holds a record.

    Within its own staging folder, a file may be only half written.
    """
    files = sorted(Location.of(folder).files())
    slices = [name for name in files if _SLICE.fullmatch(name)]
    if trusts_names:
        return slices + [name for name in files if re.fullmatch(_ZARR_FILE.format(level="[0-9]+"), name)]
    if levels := _zarr_levels(folder):
        pattern = re.compile(_ZARR_FILE.format(level="|".join(map(re.escape, levels))))
        return [*(name for name in files if pattern.fullmatch(name) and name != _ZARR_RECORD), _ZARR_RECORD]
    return [name for name in slices if not (folder / name).is_symlink() and is_export(folder / name)]


def other_members(folder: Path, own: list[str]) -> list[str]:
    """The files and folders below `folder` that are not `own` and hold nothing that is."""
    own_folders = {parent.as_posix() for name in own for parent in Path(name).parents} | {"."}
    entries = (Path(parent, name).as_posix() for parent in own_folders for name in os.listdir(folder / parent))
    return sorted(set(entries) - own_folders - set(own))


def _zarr_levels(folder: Path) -> list[str]:
    try:
        attributes = json.loads((folder / _ZARR_RECORD).read_bytes())
        levels = [str(level["path"]) for level in attributes["multiscales"][0]["datasets"]]
        return levels if attributes["values"]["creator"] == MARK else []
    except (OSError, ValueError, LookupError, TypeError):
        return []


def is_export(file: Path) -> bool:
    try:
        return file.is_file() and _writer_of(file) == MARK
    except Exception:  # a file that its library cannot read is not volrecon's
        return False


def _writer_of(file: Path) -> str | None:
    with file.open("rb") as opened:
        start = opened.read(_START)
    if start.startswith(b"\x1f\x8b"):
        with gzip.open(file) as unpacked:
            start = unpacked.read(_START)
    if start.startswith((b"II*\0", b"II+\0")):
        import tifffile

        with tifffile.TiffFile(file) as tiff:
            return str(tiff.pages[0].software)
    if start.startswith(b"NRRD"):
        return start.split(b"\n")[1].decode().removeprefix("# ")
    if start.startswith(b"\x89HDF"):
        with optional("h5py", "hdf5", "replacing HDF5").File(file, "r") as hdf5:
            return hdf5.attrs["creator"].decode() if list(hdf5) == ["volume"] else None
    if start.startswith(b"DICM", 128):
        return str(
            optional("pydicom", "dicom", "replacing DICOM").dcmread(file, stop_before_pixels=True).SeriesDescription
        )
    for magic, (magic_at, description_at) in _NIFTI_DESCRIPTIONS.items():
        if start.startswith(magic, magic_at):
            return start[description_at:].partition(b",")[0].decode()
    return None
