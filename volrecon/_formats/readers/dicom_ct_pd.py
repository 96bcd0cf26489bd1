"""DICOM-CT-PD: a file for each view of a clinical helical scan.

Its frame is left-handed. Turning y over gives volrecon's, with the angle negated, and that is also the patient frame.
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from volrecon._errors import InputError
from volrecon._formats.contents import Contents
from volrecon._formats.images import Part
from volrecon._formats.location import Location
from volrecon._formats.readers.dicom_tags import INSTANCE, INTERCEPT, ROWS, SERIES, SLOPE, Tags
from volrecon._formats.readers.files import FileImages
from volrecon._formats.readers.reader import damaged
from volrecon._geometry.vectors import UP, frames

_COLUMN_PITCH = 0x70291002
_ROW_PITCH = 0x70291006
_DETECTOR_SHAPE = 0x7029100B
_DETECTOR_ROWS = 0x70291010
_DETECTOR_COLUMNS = 0x70291011
_PLACE = (0x70311001, 0x70311002, 0x70311003)  # angle, height, radius
_DISTANCE = 0x70311031
_CENTRAL_CELL = 0x70311033  # column and row, counted from 1
_SHIFTS = (0x7033100B, 0x7033100C, 0x7033100D)  # angle and height in either order, radius
_FOCAL_SPOT_MODE = 0x7033100E
_IS_LOGARITHM = 0x70391009
_WATER_OLD = 0x00180061
_WATER_NEW = 0x70411001
# No focal spot moves by this many radians, or by as little as this many mm.
_BETWEEN_SHIFTS = 0.02


def is_ct_pd(tags: Tags) -> bool:
    return _PLACE[0] in tags or _DETECTOR_ROWS in tags


class ProjectionFiles(FileImages):
    def __init__(self, folder: Location, names: Sequence[str], shape: tuple[int, int], is_transposed: bool) -> None:
        super().__init__(folder, names, shape, np.float32)
        self._is_transposed = is_transposed

    def _read_run(self, views: slice, part: Part, images: NDArray) -> None:
        for image, name in zip(images, self._names[views], strict=True):
            tags = Tags(self._folder / name, with_pixels=True)
            slope = tags.decimal(SLOPE, 1.0)
            intercept = tags.decimal(INTERCEPT, 0.0)
            try:
                stored = tags.dataset.pixel_array
            except Exception as problem:
                raise damaged(tags.location, problem) from None
            stored = stored.T if self._is_transposed else stored
            if stored.shape != self.shape[1:]:
                raise InputError(
                    f"{tags.location} has {stored.shape} pixels, and the others {self.shape[1:]}. Move it away."
                )
            image[:] = stored[part] * slope + intercept


def _read_views(folder: Location, names: Sequence[str]) -> tuple[list[str], NDArray]:
    """The names in order, and for each its `_PLACE` and `_SHIFTS`."""
    numbers = []
    table = []
    series = set()
    for name in names:
        tags = Tags(folder / name)
        numbers.append(tags.decimal(INSTANCE))
        table.append([*map(tags.single, _PLACE), *(tags.single(tag, 0.0) for tag in _SHIFTS)])
        series.add(tags.raw(SERIES))
    remedy = "Restore the missing views, and keep one series in a folder."
    order = np.argsort(numbers, kind="stable")
    for gap in np.flatnonzero(np.diff(np.sort(numbers)) != 1):
        before, after = order[gap : gap + 2]
        raise InputError(
            f"{folder}: after instance {numbers[before]:.0f}, {names[before]}, comes {numbers[after]:.0f}. {remedy}"
        )
    if 1 < len(series) < len(names):
        raise InputError(f"{folder}: there are several series. {remedy}")
    return [names[place] for place in order], np.array(table)[order]


def open_ct_pd(folder: Location, names: Sequence[str]) -> Contents:
    first = Tags(folder / names[0])
    ordered, table = _read_views(folder, names)
    rows = first.short(_DETECTOR_ROWS)
    columns = first.short(_DETECTOR_COLUMNS)
    images = ProjectionFiles(folder, ordered, (rows, columns), is_transposed=first.short(ROWS) == columns)
    shape = first.text(_DETECTOR_SHAPE)
    if shape not in ("CYLINDRICAL", "FLAT"):
        raise InputError(
            f"{first.location} has a {shape.lower() or 'nameless'} detector; only cylindrical and flat ones are read."
        )
    row_pitch = first.single(_ROW_PITCH)
    column_pitch = first.single(_COLUMN_PITCH)
    distance = first.single(_DISTANCE)
    if distance <= 0:
        raise damaged(first.location, f"its detector is {distance:g} mm from the source")

    angles, heights, radii, one, other, outwards = table.T
    # The two versions of the dictionary swap these tags.
    sizes = abs(one).max(), abs(other).max()
    is_angle_first = sizes[1] > sizes[0] if max(sizes) > _BETWEEN_SHIFTS else sizes[0] > sizes[1]
    turned, lifted = (one, other) if is_angle_first else (other, one)
    central_column, central_row = first.floats(_CENTRAL_CELL, 2)
    aside = ((columns + 1) / 2 - central_column) * column_pitch
    above = (central_row - (rows + 1) / 2) * row_pitch
    centres = heights[:, None] * UP - radii[:, None] * frames(-angles)[1]
    across, along = frames(-angles - (aside / distance if shape == "CYLINDRICAL" else 0))
    middles = centres + distance * along + above * UP + (aside * across if shape == "FLAT" else 0)
    sources = (heights + lifted)[:, None] * UP - (radii + outwards)[:, None] * frames(-angles - turned)[1]
    vectors = np.hstack([sources, middles, column_pitch * across, np.broadcast_to(row_pitch * UP, across.shape)])

    contents = Contents(images, "DICOM-CT-PD")
    contents.give("beam", "cone", "the format")
    contents.give("vectors", vectors, "groups 7029, 7031 and 7033 of every file")
    if shape == "CYLINDRICAL":
        contents.give("detector", "curved", "(7029,100B)")
        contents.give("detector_radius", distance, "(7031,1031)")
    contents.give("flip_rows", True, "the format")
    contents.give("values", "intensities" if first.text(_IS_LOGARITHM) == "NO" else "line_integrals", "(7039,1009)")
    contents.notes += [
        f"source to axis {radii[0]:g} mm, to detector {distance:g} mm, cells of {row_pitch:g} x {column_pitch:g} mm",
        f"focal spot {first.text(_FOCAL_SPOT_MODE) or 'fixed'}, angular shift read from "
        f"(7033,100{'B' if is_angle_first else 'C'})",
    ]
    contents.water = _water(first)
    return contents


def _water(tags: Tags) -> float | None:
    try:
        water = tags.decimal(_WATER_NEW, 0.0) or tags.decimal(_WATER_OLD, 0.0)
    except InputError:  # the older tag has other uses
        return None
    return (water / 10 if water > 0.1 else water) or None  # older files give it in 1/cm
