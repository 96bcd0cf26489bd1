"""DICOM-CT-PD: a file for each view of a clinical helical scan.

Its frame is left-handed. Turning y over gives volrecon's, with the angle negated, and that is also the patient frame.
"""

import re
import struct
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from volrecon._errors import InputError
from volrecon._formats.contents import Contents, optional
from volrecon._formats.images import Part
from volrecon._formats.location import Location
from volrecon._formats.readers.folder import FileImages
from volrecon._formats.readers.reader import Reader, start_of, visible_names
from volrecon._geometry.vectors import UP, frames

_PIXELS, _WATER_OLD, _WATER_NEW = 0x7FE00010, 0x00180061, 0x70411001
_PLACE = (0x70311001, 0x70311002, 0x70311003)  # angle, height, radius
_SHIFTS = (0x7033100B, 0x7033100C, 0x7033100D)  # angle and height in either order, radius


def is_dicom(start: bytes) -> bool:
    return start[128:132] == b"DICM"


class _Tags:
    """The raw values of a file. Private ones come as bytes anyway, and decoding the rest would be slow."""

    def __init__(self, location: Location, with_pixels: bool = False) -> None:
        reader = optional("pydicom.filereader", "dicom", f"reading {location}")
        self.location = location
        try:
            with location.open() as file:
                self.dataset = reader.read_partial(file, None if with_pixels else lambda tag, *_: tag == _PIXELS)
        except Exception as problem:  # a damaged file fails in many ways
            raise InputError(f"{location} is cut off or damaged ({problem}). Copy it again.") from None

    def raw(self, tag: int) -> bytes:
        value = getattr(self.dataset.get_item(tag), "value", None)
        return value if isinstance(value, bytes) else b"" if value is None else str(value).encode()

    def text(self, tag: int) -> str:
        return self.raw(tag).decode(errors="replace").strip(" \0").upper()

    def binary(self, tag: int, form: str = "<f", default: Any = None) -> Any:
        if len(content := self.raw(tag)) < struct.calcsize(form):
            return self._missing(tag) if default is None else default
        numbers = struct.unpack_from(form, content)
        return numbers if len(numbers) > 1 else numbers[0]

    def decimal(self, tag: int, default: float | None = None) -> float:
        try:
            return float(self.text(tag))
        except ValueError:
            return self._missing(tag) if default is None else default

    def _missing(self, tag: int) -> Any:
        raise InputError(
            f"{self.location} lacks the tag ({tag >> 16:04X},{tag & 0xFFFF:04X}). It is cut off, or is a reconstructed "
            "image and not a DICOM-CT-PD projection."
        )


class DicomImages(FileImages):
    def __init__(self, folder: Location, names: Sequence[str], shape: tuple[int, int], is_transposed: bool) -> None:
        super().__init__(folder, names, shape, np.float32)
        self._is_transposed = is_transposed

    def _read_run(self, views: slice, part: Part, images: NDArray) -> None:
        for image, name in zip(images, self._names[views], strict=True):
            tags = _Tags(self._folder / name, with_pixels=True)
            slope, intercept = tags.decimal(0x00281053, 1.0), tags.decimal(0x00281052, 0.0)
            try:
                stored = tags.dataset.pixel_array
            except Exception as problem:
                raise InputError(f"{tags.location} is cut off or damaged ({problem}). Copy it again.") from None
            stored = stored.T if self._is_transposed else stored
            if stored.shape != self.shape[1:]:
                raise InputError(
                    f"{tags.location} has {stored.shape} pixels, and the others {self.shape[1:]}. Move it away."
                )
            image[:] = stored[part] * slope + intercept


def open_dicom(folder: Location, names: Sequence[str]) -> Contents:
    first, table, series = _Tags(folder / names[0]), [], set()
    for name in names:
        tags = _Tags(folder / name)
        shifts = (tags.binary(tag, default=0.0) for tag in _SHIFTS)
        table.append([tags.decimal(0x00200013), *map(tags.binary, _PLACE), *shifts])
        series.add(tags.raw(0x0020000E))
    order = np.argsort([row[0] for row in table], kind="stable")
    numbers, angles, heights, radii, one, other, outwards = np.array(table)[order].T
    if (odd := np.flatnonzero(np.diff(numbers) != 1)).size or 1 < len(series) < len(names):
        where = (
            f"after instance {numbers[odd[0]]:.0f}, {names[order[odd[0]]]}, comes {numbers[odd[0] + 1]:.0f}"
            if odd.size
            else "there are several series"
        )
        raise InputError(f"{folder}: {where}. Restore the missing views, and keep one series in a folder.")
    rows, columns = first.binary(0x70291010, "<H"), first.binary(0x70291011, "<H")
    is_transposed = first.binary(0x00280010, "<H") == columns
    images = DicomImages(folder, [names[place] for place in order], (rows, columns), is_transposed)
    contents = Contents(images, "DICOM-CT-PD")

    # The two versions of the dictionary swap these tags. No focal spot moves by 0.02 rad, or by as little as 0.02 mm.
    largest = abs(one).max(), abs(other).max()
    angle_first = largest[1] > largest[0] if max(largest) > 0.02 else largest[0] > largest[1]
    turned, lifted = (one, other) if angle_first else (other, one)
    shape = first.text(0x7029100B)
    if shape not in ("CYLINDRICAL", "FLAT"):
        raise InputError(
            f"{first.location} has a {shape.lower() or 'nameless'} detector; only cylindrical and flat ones are read."
        )
    pitches, distance = (first.binary(0x70291006), first.binary(0x70291002)), first.binary(0x70311031)
    central_column, central_row = first.binary(0x70311033, "<2f")  # counted from 1
    aside, above = ((columns + 1) / 2 - central_column) * pitches[1], (central_row - (rows + 1) / 2) * pitches[0]
    centres = heights[:, None] * UP - radii[:, None] * frames(-angles)[1]
    across, along = frames(-angles - (aside / distance if shape == "CYLINDRICAL" else 0))
    middles = centres + distance * along + above * UP + (aside * across if shape == "FLAT" else 0)
    sources = (heights + lifted)[:, None] * UP - (radii + outwards)[:, None] * frames(-angles - turned)[1]
    vectors = np.hstack([sources, middles, pitches[1] * across, np.broadcast_to(pitches[0] * UP, across.shape)])
    contents.give("beam", "cone", "the format")
    contents.give("vectors", vectors, "groups 7029, 7031 and 7033 of every file")
    if shape == "CYLINDRICAL":
        contents.give("detector", "curved", "(7029,100B)")
        contents.give("detector_radius", distance, "(7031,1031)")
    contents.give("flip_rows", True, "the format")
    contents.give("values", "intensities" if first.text(0x70391009) == "NO" else "line_integrals", "(7039,1009)")
    contents.notes += [
        f"source to axis {radii[0]:g} mm, to detector {distance:g} mm, cells of {pitches[0]:g} x {pitches[1]:g} mm",
        f"focal spot {first.text(0x7033100E) or 'fixed'}, angular shift read from "
        f"(7033,100{'B' if angle_first else 'C'})",
    ]
    water = first.decimal(_WATER_NEW, 0.0) or first.decimal(_WATER_OLD, 0.0)
    contents.water = (water / 10 if water > 0.1 else water) or None  # older files give it in 1/cm
    return contents


def dicom_names(folder: Location) -> list[str]:
    names = visible_names(folder)
    if named := [name for name in names if name.lower().endswith((".dcm", ".ima"))]:
        return named
    bare = [name for name in names if re.fullmatch(r"[^.]*[0-9.]*", name) and name.upper() != "DICOMDIR"]
    return [name for name in bare if not (folder / name).is_folder() and is_dicom(start_of(folder / name))]


READER = Reader(recognises=is_dicom, open=lambda location, _: open_dicom(location.parent, [location.name]))
