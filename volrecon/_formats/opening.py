"""Choosing a reader from what a file or folder holds."""

import re
from collections.abc import Callable
from dataclasses import dataclass

from volrecon._errors import InputError
from volrecon._formats.contents import Contents
from volrecon._formats.images import Images, Sinograms
from volrecon._formats.location import Location
from volrecon._formats.readers import bruker, dicom, hdf5, matlab, nikon, phoenix, rtk, zeiss
from volrecon._formats.readers.folder import PictureImages, open_folder, picture_names
from volrecon._formats.readers.headers import parse_sections
from volrecon._formats.readers.pictures import PNG_MARK, TIFF_MARKS
from volrecon._formats.readers.raw import NPY_MARK, open_npy, open_raw
from volrecon._formats.readers.tiff_stack import open_tiff_stack
from volrecon._formats.text import decode
from volrecon._formats.zarr_scan import ZARR_MARKS, open_zarr

_START = 2**14  # bytes that tell a format
# The reader of a text header, by a section that only it has.
_HEADERS: dict[str, Callable[[Location], Contents]] = {
    "xtekct": nikon.open_nikon,
    "acquisition": bruker.open_bruker,
    "geometry": phoenix.open_phoenix,
}


@dataclass(frozen=True)
class Hints:
    """What the user says about an input, where it cannot speak for itself."""

    dataset: str | None = None
    raw: str | None = None
    sinograms: bool = False
    rtk_geometry: Location | None = None


def open_input(location: Location, hints: Hints = Hints()) -> Contents:
    try:
        if not location.exists():
            raise InputError(f"{location} does not exist. Check the name.")
        contents = _open_folder(location, hints) if location.is_folder() else _open_file(location, hints)
    except OSError as problem:
        raise InputError(
            f"{location} cannot be read: {problem}. Check that it is whole, and the permissions."
        ) from None
    if hints.dataset and not re.search("HDF5|NeXus|MATLAB", contents.format):
        raise InputError(f"{location} is {contents.format}, which has no datasets to name. Leave out --dataset.")
    if hints.sinograms and not isinstance(contents.images, Sinograms):
        contents.images = Sinograms(contents.images)
    return contents


def _start_of(location: Location) -> bytes:
    with location.open() as file:
        return file.read(_START)


def is_rtk_geometry(location: Location) -> bool:
    return location.exists() and not location.is_folder() and "<rtkthreed" in decode(_start_of(location)).lower()


def _header_reader(location: Location) -> Callable[[Location], Contents] | None:
    sections = {section for section, _ in parse_sections(decode(_start_of(location)))}
    return next((reader for section, reader in _HEADERS.items() if section in sections), None)


def _partner(location: Location, *suffixes: str) -> Location | None:
    """The file beside this one with the same stem, or else the only one with such a suffix."""
    names = [name for name in location.parent.names() if name.lower().endswith(suffixes) and name[0] != "."]
    same = [name for name in names if name.lower().rpartition(".")[0] == location.name.lower().rpartition(".")[0]]
    return location.parent / (same or names)[0] if same or len(names) == 1 else None


def _open_file(location: Location, hints: Hints) -> Contents:
    start = _start_of(location)
    if hints.raw:
        return Contents(open_raw(location, hints.raw), "raw binary")
    if start.startswith(NPY_MARK):
        return Contents(open_npy(location), "a .npy file")
    if start.startswith(TIFF_MARKS):
        return Contents(open_tiff_stack(location), "a TIFF stack")
    if start.startswith(PNG_MARK):
        return Contents(PictureImages(location.parent, [location.name]), "a PNG image")
    if any(start.startswith(hdf5.HDF5_MARK, at) for at in (0, 512, 1024, 2048, 4096)):
        return hdf5.open_hdf5(location, hints.dataset)
    if start.startswith(matlab.MATLAB_MARK):
        return matlab.open_matlab(location, hints.dataset)
    if start.startswith(zeiss.OLE_MARK):
        return zeiss.open_zeiss(location)
    if dicom.is_dicom(start):
        return dicom.open_dicom(location.parent, [location.name])
    if is_rtk_geometry(location):
        if (projections := _partner(location, ".mha", ".mhd")) is None:
            raise InputError(f"{location} has no .mha file of its name. Give that as INPUT and this as --geometry.")
        return rtk.open_rtk(projections, location)
    if rtk.is_metaimage(start[:512]):
        geometry = hints.rtk_geometry or _partner(location, ".xml")
        return rtk.open_rtk(location, geometry if geometry and is_rtk_geometry(geometry) else None)
    if reader := _header_reader(location):
        return reader(location)
    if "datos|x" in decode(start[:512]).lower() and (header := _partner(location, ".pca")):
        return phoenix.open_phoenix(header)
    raise InputError(f"{location} is in no format that volrecon reads. For raw binary, state its layout with --raw.")


def _open_folder(folder: Location, hints: Hints) -> Contents:
    names = [name for name in folder.names() if name[0] != "."]
    if any((folder / mark).exists() for mark in ZARR_MARKS):
        return open_zarr(folder)
    files = [folder / name for name in names if name.lower().endswith((".xtekct", ".pca", ".log"))]
    headers = [file for file in files if not file.name.lower().endswith("_rec.log") and _header_reader(file)]
    containers = (".h5", ".hdf5", ".nxs", ".nx", ".txrm", ".mha", ".mhd", ".mat", ".npy")
    if not headers and not picture_names(folder):
        if views := _dicom_names(folder, names):
            return dicom.open_dicom(folder, views)
        headers = [folder / name for name in names if name.lower().endswith(containers)]
    if len(headers) > 1:
        raise InputError(f"{folder} holds several scans: {', '.join(file.name for file in headers[:6])}. Name one.")
    return _open_file(headers[0], hints) if headers else open_folder(folder)


def _dicom_names(folder: Location, names: list[str]) -> list[str]:
    named = [name for name in names if name.lower().endswith((".dcm", ".ima"))]
    bare = (name for name in names if re.fullmatch(r"[^.]*[0-9.]*", name) and name.upper() != "DICOMDIR")
    return named or [
        name for name in bare if not (folder / name).is_folder() and dicom.is_dicom(_start_of(folder / name))
    ]


def open_field(location: Location) -> Images:
    """Flat or dark fields: one image, a stack, or a folder whose images all count."""
    if names := picture_names(location):
        return PictureImages(location, names)
    return open_input(location).images
