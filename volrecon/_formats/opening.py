"""Choosing a reader from what a file or folder holds."""

from volrecon._errors import InputError
from volrecon._formats.contents import Contents
from volrecon._formats.images import Images, Sinograms
from volrecon._formats.location import Location
from volrecon._formats.readers import dicom
from volrecon._formats.readers.folder import PictureImages, open_folder, picture_names
from volrecon._formats.readers.raw import open_raw
from volrecon._formats.readers.reader import Hints, Reader, start_of, visible_names
from volrecon._formats.readers.rtk import is_rtk_geometry
from volrecon._formats.readers.table import READERS
from volrecon._formats.zarr_scan import ZARR_MARKS, open_zarr

__all__ = ["Hints", "is_rtk_geometry", "open_field", "open_input"]


def open_input(location: Location, hints: Hints = Hints()) -> Contents:
    try:
        if not location.exists():
            raise InputError(f"{location} does not exist. Check the name.")
        file = _scan_file_in(location) if location.is_folder() else location
        reader = _reader_of(file) if file and not hints.raw else None
        if file is None:
            contents = _open_folder(location)
        elif reader is None:
            contents = Contents(open_raw(file, str(hints.raw)), "raw binary")
        else:
            contents = reader.open(file, hints)
    except OSError as problem:
        raise InputError(
            f"{location} cannot be read: {problem}. Check that it is whole, and the permissions."
        ) from None
    if hints.dataset and not (reader and reader.takes_dataset):
        raise InputError(f"{location} is {contents.format}, which has no datasets to name. Leave out --dataset.")
    if hints.rtk_geometry and not (reader and reader.takes_rtk_geometry):
        raise InputError(
            f"{hints.rtk_geometry} needs the pixel size and origin of a MetaImage. Give the .mha file as INPUT."
        )
    if hints.sinograms and not isinstance(contents.images, Sinograms):
        contents.images = Sinograms(contents.images)
    return contents


def open_field(location: Location) -> Images:
    """Flat or dark fields: one image, a stack, or a folder whose images all count."""
    if names := picture_names(location):
        return PictureImages(location, names)
    return open_input(location).images


def _reader_of(file: Location) -> Reader:
    start = start_of(file)
    for reader in READERS:
        if reader.recognises(start):
            return reader
    raise InputError(f"{file} is in no format that volrecon reads. For raw binary, state its layout with --raw.")


def _is_zarr(folder: Location) -> bool:
    return any((folder / mark).exists() for mark in ZARR_MARKS)


def _scan_file_in(folder: Location) -> Location | None:
    """The file that describes or holds the folder's scan; None where the folder itself is the scan."""
    if _is_zarr(folder):
        return None
    names = visible_names(folder)
    files: list[Location] = []
    for reader in READERS:
        named = [folder / name for name in names if name.lower().endswith(reader.header_endings)]
        files += reader.one_for_each_scan([file for file in named if reader.recognises(start_of(file))])
    if not (files or picture_names(folder) or dicom.dicom_names(folder)):
        endings = tuple(ending for reader in READERS for ending in reader.container_endings)
        files = [folder / name for name in names if name.lower().endswith(endings)]
    if len(files) > 1:
        raise InputError(f"{folder} holds several scans: {', '.join(file.name for file in files[:6])}. Name one.")
    return files[0] if files else None


def _open_folder(folder: Location) -> Contents:
    if _is_zarr(folder):
        return open_zarr(folder)
    if not picture_names(folder) and (names := dicom.dicom_names(folder)):
        return dicom.open_dicom(folder, names)
    return open_folder(folder)
