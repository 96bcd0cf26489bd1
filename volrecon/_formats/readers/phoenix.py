"""GE and Waygate phoenix folders: a .pca header, a .pcp table of angles and flat-corrected TIFF images."""

import numpy as np
from numpy.typing import NDArray

from volrecon._errors import InputError
from volrecon._formats.contents import Contents
from volrecon._formats.location import Location
from volrecon._formats.readers.headers import Header, has_section
from volrecon._formats.readers.reader import Hints, Reader, partner_of
from volrecon._formats.text import decode, read_text


def open_phoenix(location: Location) -> Contents:
    header = Header(location)
    for section in ("Helixscan", "Trajectory"):
        if header.number(section, "Active", 0.0):
            raise InputError(
                f"{location} is not a circular scan. Give the folder of images a geometry file for its path."
            )
    if header.number("Geometry", "Tilt", 0.0) or header.number("Image", "Rotation", 0.0):
        raise InputError(f"{location} has a tilted axis or rotated images. Describe the scan with vectors.")
    views, rows, columns = (
        header.count("CT", "NumberImages"),
        header.count("Image", "DimY"),
        header.count("Image", "DimX"),
    )
    contents = header.open_views("phoenix", (header.stem,), (views, rows, columns))
    to_axis, to_detector = (header.number("Geometry", key, positive=True) for key in ("FOD", "FDD"))
    # The voxel size has any binning in it.
    pitches = [header.number("Geometry", f"VoxelSize{axis}", positive=True) * to_detector / to_axis for axis in "YX"]
    contents.give("beam", "cone", "the format")
    contents.give("source_to_axis", to_axis, "FOD")
    contents.give("source_to_detector", to_detector, "FDD")
    contents.give("pixel_size", pitches, "VoxelSizeY and X times the magnification")
    if table := header.beside(f"{header.stem}.pcp"):
        contents.give("angles", _angles(table, views), f"RotPos in {table.name}")
    else:
        step = header.number("CT", "RotationSector") / views
        contents.give("angles", {"start": 0.0, "step": step}, "RotationSector over NumberImages")
    contents.give("flip_rows", True, "the format")
    axis_row = header.number("Geometry", "cy", (rows - 1) / 2)
    contents.give("detector_offset", [(axis_row - (rows - 1) / 2) * pitches[0], 0.0], "cy")
    axis = header.number("Geometry", "cx", (columns - 1) / 2) + header.number("Geometry", "CalibValue", 0.0)
    contents.give("axis_column", axis, "cx plus CalibValue")
    if roll := header.number("Geometry", "DetectorRot", 0.0):
        contents.give("detector_roll", roll, "DetectorRot")
    contents.give("air_level", header.number("Image", "FreeRay", positive=True), "FreeRay")
    return contents


def _angles(table: Location, views: int) -> NDArray:
    lines = [line.replace('"', "").replace(";", " ").lower().split() for line in read_text(table).split("\n")]
    try:
        start = next(number for number, cells in enumerate(lines) if cells[:2] == ["imgnr", "rotpos"])
        # An image that was taken again has a later line.
        angles = {int(cells[0]): float(cells[1].replace(",", ".")) for cells in lines[start + 1 :] if cells}
        return np.array([angles[number] for number in range(1, views + 1)])
    except (StopIteration, ValueError, LookupError):
        raise InputError(
            f"{table} does not give ImgNr and RotPos for each of {views} views. Copy it again, or move it away to use "
            "even steps."
        ) from None


def _open_from_table(location: Location, _: Hints) -> Contents:
    header = partner_of(location, ".pca")
    if header is None:
        raise InputError(f"{location} has no .pca header beside it. Copy the whole folder.")
    return open_phoenix(header)


READER = Reader(
    recognises=lambda start: has_section(start, "Geometry"),
    open=lambda location, _: open_phoenix(location),
    header_endings=(".pca",),
)
TABLE_READER = Reader(recognises=lambda start: "datos|x" in decode(start[:512]).lower(), open=_open_from_table)
