"""Choosing a reader from what a file or folder holds."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

from volrecon._errors import InputError
from volrecon._formats.contents import Contents
from volrecon._formats.images import Images, check_field_size
from volrecon._formats.location import Location
from volrecon._formats.readers import dicom
from volrecon._formats.readers.axes import Axes, field_in_order, in_order
from volrecon._formats.readers.files import PREVIEW_KINDS, names_by_kind
from volrecon._formats.readers.folder import open_field_folder, open_folder
from volrecon._formats.readers.raw import open_raw, parse_layout
from volrecon._formats.readers.reader import Hints, Reader, start_of, visible_names
from volrecon._formats.readers.rtk import is_rtk_geometry
from volrecon._formats.readers.table import READERS
from volrecon._formats.zarr_scan import ZARR_MARKS, open_zarr

__all__ = ["Hints", "is_rtk_geometry", "open_field", "open_input"]


def open_input(location: Location, hints: Hints = Hints()) -> Contents:
    with _reading(location):
        reader, subject = _choose(location, hints)
        contents = reader.open(subject, hints)
    if hints.dataset and not reader.takes_dataset:
        raise InputError(f"{location} is {contents.format}, which has no datasets to name. Leave out --dataset.")
    if hints.rtk_geometry and not reader.takes_rtk_geometry:
        raise InputError(
            f"{hints.rtk_geometry} needs the pixel size and origin of a MetaImage. Give the .mha file as INPUT."
        )
    if (axes := _axes_to_apply(reader, contents.images, hints)) and not reader.applies_axes:
        contents.images = in_order(contents.images, axes)
    if axes and not hints.sinograms:
        for role, field in contents.fields.items():
            contents.fields[role] = field_in_order(field, axes, contents.images)
    for field in contents.fields.values():
        check_field_size(field)
    return contents


def open_field(location: Location, hints: Hints = Hints()) -> Images:
    """Flat or dark fields: one image, a stack, or a folder whose images all count. `hints` are the views'."""
    with _reading(location):
        if location.is_folder() and (images := open_field_folder(location, hints)):
            return images
        if hints.raw and not location.is_folder() and not _reader_of(location):
            return _open_raw_field(location, hints.raw)
        reader, subject = _choose(location, Hints())
        return reader.open(subject, Hints()).images


@contextmanager
def _reading(location: Location) -> Iterator[None]:
    try:
        if not location.exists():
            raise InputError(f"{location} does not exist. Check the name.")
        yield
    except OSError as problem:
        raise InputError(
            f"{location} cannot be read: {problem}. Check that it is whole, and the permissions."
        ) from None


def _axes_to_apply(reader: Reader, images: Images, hints: Hints) -> Axes:
    if not hints.order and reader.one_image_is_sinogram and images.shape[0] == 1:
        return "view", "column"
    return hints.order


def _open_raw_field(location: Location, raw: str) -> Images:
    """As many frames of the views' layout as the file holds."""
    layout = parse_layout(raw)
    _, rows, columns = layout.shape
    frames = (location.size() - layout.offset) // (rows * columns * layout.dtype.itemsize)
    return open_raw(location, replace(layout, shape=(max(1, frames), rows, columns)))


def _open_raw(location: Location, hints: Hints) -> Contents:
    return Contents(open_raw(location, parse_layout(str(hints.raw))), "raw binary")


# These are chosen by a folder's names or by the user, not by the start of a file.
_RAW = Reader(open=_open_raw)
_ZARR = Reader(open=lambda folder, _: open_zarr(folder))
_DICOM_FOLDER = Reader(open=lambda folder, _: dicom.open_dicom(folder, dicom.dicom_names(folder)))
_PICTURE_FOLDER = Reader(open=open_folder, one_image_is_sinogram=True)


def _reader_of(file: Location) -> Reader | None:
    start = start_of(file)
    return next((reader for reader in READERS if reader.recognises(start)), None)


def _choose(location: Location, hints: Hints) -> tuple[Reader, Location]:
    """The reader, and the file or folder that it is to open."""
    if location.is_folder():
        return _choose_in_folder(location, hints)
    reader = _RAW if hints.raw else _reader_of(location)
    if reader is None:
        raise InputError(
            f"{location} is in no format that volrecon reads. For raw binary, state its layout with --raw."
        )
    return reader, location


def _choose_in_folder(folder: Location, hints: Hints) -> tuple[Reader, Location]:
    if any((folder / mark).exists() for mark in ZARR_MARKS):
        return _ZARR, folder
    if hints.raw:
        return _PICTURE_FOLDER, folder
    files = _headers_in(folder)
    if not files and not _has_own_views(folder):
        if dicom.dicom_names(folder):
            return _DICOM_FOLDER, folder
        endings = tuple(ending for reader in READERS for ending in reader.container_endings)
        files = [folder / name for name in visible_names(folder) if name.lower().endswith(endings)]
    if len(files) > 1:
        raise InputError(f"{folder} holds several scans: {', '.join(file.name for file in files[:6])}. Name one.")
    if not files or files[0].is_folder():
        return _PICTURE_FOLDER, folder
    reader, file = _choose(files[0], hints)
    return replace(reader, open=reader.open_in_folder or reader.open), file


def _has_own_views(folder: Location) -> bool:
    """Whether its images are the scan, and not a preview of a container or of DICOM files beside them."""
    for kind, names in names_by_kind(folder).items():
        is_stack = len(names) == 1 and names[0].lower().endswith((".tif", ".tiff"))
        if kind not in PREVIEW_KINDS and (len(names) > 1 or is_stack):
            return True
    return False


def _headers_in(folder: Location) -> list[Location]:
    names = visible_names(folder)
    headers: list[Location] = []
    for reader in READERS:
        named = [folder / name for name in names if name.lower().endswith(reader.header_endings)]
        headers += reader.one_for_each_scan([file for file in named if reader.recognises(start_of(file))])
    return headers
