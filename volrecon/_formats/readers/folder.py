"""A folder with one image for each view, and perhaps flat and dark fields."""

from collections import Counter

import numpy as np

from volrecon._errors import InputError
from volrecon._formats.contents import Contents
from volrecon._formats.images import Images, joined
from volrecon._formats.location import Location
from volrecon._formats.readers import ome_tiff
from volrecon._formats.readers.fields import Pictures, in_order_of_time, role_of, roles_in, series_of
from volrecon._formats.readers.files import RAW_KINDS, main_kind, names_by_kind
from volrecon._formats.readers.numbering import angles_in, in_numeric_order, some, whole_angles_in
from volrecon._formats.readers.raw import parse_layout
from volrecon._formats.readers.reader import Hints, visible_names
from volrecon._formats.readers.tiff_stack import unused_tags

_STRAY_SHARE = 20  # a series is no scan if the views are this many times more


def open_folder(folder: Location, hints: Hints) -> Contents:
    pictures = Pictures(parse_layout(hints.raw) if hints.raw else None)
    series = series_of(pictures.names(folder))
    if all(map(roles_in, series)):
        inner = [place for place in pictures.subfolders(folder) if not roles_in(place.name)]
        if len(inner) == 1:
            return open_folder(inner[0], hints)
    if not series:
        raise _nothing_to_read(folder)
    pattern = max(series, key=lambda pattern: (len(series[pattern]), -len(roles_in(pattern))))
    names = series.pop(pattern)
    others = [members for other, members in series.items() if not role_of(other, pattern)]
    described = None if hints.raw else ome_tiff.open_series(folder / names[0])
    if described is not None:
        others = [[name for name in members if name not in described.names] for members in (names, *others)]
    for members in others:
        if len(members) > max(1, len(names) // _STRAY_SHARE):
            raise InputError(
                f"{folder} holds two series of images, {len(names)} like {names[0]} and {len(members)} like "
                f"{members[0]}. Move one away, or put 'flat' or 'dark' in the names of those fields."
            )
    if described is None:
        names = in_numeric_order(str(folder), names)
        contents = Contents(pictures.stack(folder, names), "a folder of images")
        _read_names(contents, names)
        contents.warnings += unused_tags(folder / names[0])
    else:
        contents = Contents(described.images, ome_tiff.FORMAT)
    if pictures.raw is not None and pictures.raw.shape[0] not in (1, len(names)):
        raise InputError(
            f"{folder} has {len(names)} files like {names[0]}, but the raw layout has {pictures.raw.shape[0]} views. "
            "Each file must be one view."
        )
    if strays := [name for members in others for name in members]:
        contents.notes.append(f"left out {len(strays)} images whose names are unlike the views': {some(strays)}")
    if not hints.raw:
        _note_other_kinds(contents, folder, names[0])
    pictures.add_fields(contents, folder, names)
    return contents


def _read_names(contents: Contents, names: list[str]) -> None:
    angles = angles_in(names)
    if angles is None:
        angles = whole_angles_in(names)
    if angles is not None:
        contents.assume("angles", angles)
        contents.notes.append(f"the views are in the order of the angles in their names, from {np.min(angles):g}")


def _note_other_kinds(contents: Contents, folder: Location, first_view: str) -> None:
    kinds = names_by_kind(folder)
    kind = main_kind(kinds)
    if kind == "JPEG":
        contents.notes.append("JPEG has 8 bits and loses detail; the detector's own files would give a truer volume")
    for other, names in kinds.items():
        if other == kind:
            continue
        if fields := [name for name in names if role_of(name, first_view)]:
            contents.warnings.append(
                f"{some(fields)} may be flat or dark fields, but the views are {kind}, so they are not used. Name "
                "them with --flats or --darks if they are."
            )
        contents.notes.append(f"left out {len(names)} {other} images")


def open_field_folder(folder: Location, hints: Hints) -> Images | None:
    """All the images of a folder that the user has named as flats or darks, in the order of their taking."""
    pictures = Pictures(parse_layout(hints.raw) if hints.raw and names_by_kind(folder, is_raw=True) else None)
    groups = in_order_of_time(pictures.groups_of("", folder))
    return joined([pictures.stack(group.folder, group.names) for group in groups]) if groups else None


def _nothing_to_read(folder: Location) -> InputError:
    names = visible_names(folder)
    endings = Counter(f".{name.rpartition('.')[2].lower()}" for name in names if "." in name)
    held = [f"{count} {ending} file{'s' * (count > 1)}" for ending, count in endings.most_common()]
    plain = [name for name in names if "." not in name]
    found = f"it holds {some(held + plain)}" if names else "it is empty"
    if endings.keys() & set(RAW_KINDS["raw"]):
        remedy = "For raw binary, state the layout with --raw TYPE,VIEWS,ROWS,COLUMNS."
    else:
        remedy = "Name the scan's file, or the folder of its views."
    return InputError(f"{folder} holds no scan that volrecon reads ({found}). {remedy}")
