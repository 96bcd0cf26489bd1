"""Choosing a reader from what a file or folder holds."""

from dataclasses import dataclass, field
from typing import Any

from volrecon._errors import InputError
from volrecon._formats.folder import PictureImages, open_folder, picture_names
from volrecon._formats.images import Images
from volrecon._formats.location import Location
from volrecon._formats.pictures import PNG_MARK, TIFF_MARKS
from volrecon._formats.raw import NPY_MARK, open_npy
from volrecon._formats.zarr_scan import ZARR_MARKS, open_zarr


@dataclass
class Contents:
    """All that an input says."""

    images: Images
    fields: dict[str, Images] = field(default_factory=dict)  # "flats" and "darks"
    keys: dict[str, Any] = field(default_factory=dict)  # of the geometry file
    notes: list[str] = field(default_factory=list)


def open_input(location: Location) -> Contents:
    try:
        return _open(location)
    except OSError as problem:
        raise InputError(f"{location} cannot be read: {problem}. Check the name and the permissions.") from None


def _open(location: Location) -> Contents:
    if not location.exists():
        raise InputError(f"{location} does not exist. Check the name.")
    if location.is_folder():
        if any((location / mark).exists() for mark in ZARR_MARKS):
            return Contents(*open_zarr(location))
        views, fields, notes = open_folder(location)
        return Contents(views, fields, notes=notes)
    with location.open() as file:
        start = file.read(16)
    if start.startswith(NPY_MARK):
        return Contents(open_npy(location))
    if start.startswith((PNG_MARK, *TIFF_MARKS)):
        return Contents(PictureImages(location.parent, [location.name]))
    raise InputError(
        f"{location} is in no format that volrecon reads. Give a .npy file, a zarr store, or a folder of TIFF "
        "or PNG images."
    )


def open_field(location: Location) -> Images:
    """Flat or dark fields: one image, a stack, or a folder whose images all count."""
    if names := picture_names(location):
        return PictureImages(location, names)
    return open_input(location).images
