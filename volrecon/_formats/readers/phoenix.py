"""GE and Waygate phoenix folders: a .pca header, a .pcp table of angles and flat-corrected TIFF images."""

import numpy as np

from volrecon._errors import InputError
from volrecon._formats.contents import Contents, ScanPart, of_parts
from volrecon._formats.location import Location
from volrecon._formats.readers.headers import Header, has_section
from volrecon._formats.readers.numbering import pattern_of
from volrecon._formats.readers.reader import Hints, Reader, partner_of, visible_names
from volrecon._formats.text import decode, read_text

_GEOMETRY = "Geometry"


def open_phoenix(location: Location, _: Hints) -> Contents:
    header = Header(location)
    contents = _open_circle(header)
    if _is_multiscan(header):
        contents.warn_of_other_parts("one circle of a Multiscan")
    return contents


def _is_multiscan(header: Header) -> bool:
    return bool(header.number("Multiscan", "Active", 0.0))


def _multiscan_headers(locations: list[Location]) -> list[Header]:
    """The headers, if they are the circles of one multiscan: of one geometry, each at its own height. Else none."""
    headers = [Header(location) for location in locations]
    if len(headers) < 2 or not all(_is_multiscan(header) and header.text("Axis", "YSample") for header in headers):
        return []
    heights = {header.number("Axis", "YSample") for header in headers}
    scales = {round(header.positive(_GEOMETRY, "VoxelSizeX"), 6) for header in headers}
    # Two objects may have been scanned alike, so the names too must differ only in their numbers.
    names = {pattern_of(location.name) for location in locations}
    return headers if len(heights) == len(headers) and len(scales) == len(names) == 1 else []


def _open_in_folder(location: Location, hints: Hints) -> Contents:
    folder = location.parent
    headers = _multiscan_headers([folder / name for name in visible_names(folder) if name.lower().endswith(".pca")])
    if not headers:
        return open_phoenix(location, hints)
    return of_parts(
        [ScanPart(part.location.name, _open_circle(part), part.number("Axis", "YSample")) for part in headers]
    )


def _open_circle(header: Header) -> Contents:
    for section in ("Helixscan", "Trajectory"):
        if header.number(section, "Active", 0.0):
            raise InputError(
                f"{header.location} has [{section}] active, so it is no circular scan. Give the folder of images a "
                "geometry file for its path."
            )
    for section, key in ((_GEOMETRY, "Tilt"), ("Image", "Rotation")):
        if header.number(section, key, 0.0):
            raise InputError(
                f"{header.location} has a tilted axis or rotated images ({key}). Describe the scan with vectors."
            )
    views = header.count("CT", "NumberImages")
    rows = header.count("Image", "DimY")
    columns = header.count("Image", "DimX")
    contents = header.open_views("phoenix", [header.stem], (views, rows, columns))
    to_axis = header.positive(_GEOMETRY, "FOD")
    to_detector = header.positive(_GEOMETRY, "FDD")
    # The voxel size has any binning in it.
    pitches = [header.positive(_GEOMETRY, f"VoxelSize{axis}") * to_detector / to_axis for axis in "YX"]
    contents.give("beam", "cone", "the format")
    contents.give("source_to_axis", to_axis, "FOD")
    contents.give("source_to_detector", to_detector, "FDD")
    contents.give("pixel_size", pitches, "VoxelSizeY and X times the magnification")
    if table := header.beside(f"{header.stem}.pcp"):
        _read_table(table, views, contents)
    else:
        step = header.number("CT", "RotationSector") / views
        contents.give("angles", {"start": 0.0, "step": step}, "RotationSector over NumberImages")
    contents.unconfirmed.append("angles")
    contents.give("flip_rows", True, "the format")
    axis_row = header.number(_GEOMETRY, "cy", (rows - 1) / 2)
    contents.give("detector_offset", [(axis_row - (rows - 1) / 2) * pitches[0], 0.0], "cy")
    contents.unconfirmed.append("detector_offset")
    _read_axis(header, columns, contents)
    contents.give("air_level", header.positive("Image", "FreeRay"), "FreeRay")
    if header.number("BHC_Values", "BHC_Param", 0.0):
        contents.warnings.append(
            "the header's correction of beam hardening (BHC_Param) is not applied, so the values differ from the "
            "scanner's own. Give --beam-hardening if the volume is cupped."
        )
    return contents


def _read_axis(header: Header, columns: int, contents: Contents) -> None:
    middle = (columns - 1) / 2
    centre = header.number(_GEOMETRY, "cx", middle)
    if calibration := header.number(_GEOMETRY, "CalibValue", 0.0):
        contents.give("axis_column", centre + calibration, "cx plus CalibValue")
        contents.unconfirmed.append("axis_column")
    else:  # not calibrated
        is_offset_detector = abs(centre - middle) > columns / 10
        contents.assume("axis_column", centre if is_offset_detector else "auto")
    if roll := header.number(_GEOMETRY, "DetectorRot", 0.0):
        contents.give("detector_roll", roll, "DetectorRot")
        contents.unconfirmed.append("detector_roll")


def _table_rows(table: Location) -> dict[int, dict[str, str]]:
    """The cells of each image by their headings, in lower case. An image that was taken again has a later line."""
    lines = [line for line in read_text(table).replace('"', "").lower().split("\n") if line.strip(" \t,;")]
    start = next(number for number, line in enumerate(lines) if "imgnr" in line and "rotpos" in line)
    # A cell may be empty, so spaces separate only where nothing else does.
    separator = next((mark for mark in "\t;," if mark in lines[start]), None)
    headings, *below = ([cell.strip() for cell in line.split(separator)] for line in lines[start:])
    rows = [dict(zip(headings, cells, strict=False)) for cells in below]
    return {int(row["imgnr"]): row for row in rows}


def _read_table(table: Location, views: int, contents: Contents) -> None:
    try:
        rows = _table_rows(table)
        angles = np.array([float(rows[number]["rotpos"].replace(",", ".")) for number in range(1, views + 1)])
        if not np.isfinite(angles).all():
            raise ValueError
    except (StopIteration, ValueError, LookupError):
        raise InputError(
            f"{table} does not give ImgNr and RotPos for each of {views} views. Copy it again, or move it away to use "
            "even steps."
        ) from None
    contents.give("angles", angles, f"RotPos in {table.name}")
    if unfit := [number for number in range(1, views + 1) if rows[number].get("use") == "0"]:
        contents.warnings.append(
            f"{table.name} has Use = 0 for {len(unfit)} images from number {unfit[0]} on, but they are used. Add "
            "--bad-views if they are faulty."
        )
    if len({rows[number].get("cvalue") for number in range(1, views + 1)}) > 1:
        contents.warnings.append(
            f"CValue in {table.name} changes from view to view, and is not used. Give detector_shifts in a geometry "
            "file if the axis drifted."
        )


def _open_from_table(location: Location, hints: Hints) -> Contents:
    header = partner_of(location, ".pca")
    if header is None:
        raise InputError(f"{location} has no .pca header beside it. Copy the whole folder.")
    return open_phoenix(header, hints)


READER = Reader(
    recognises=lambda start: has_section(start, _GEOMETRY),
    open=open_phoenix,
    open_in_folder=_open_in_folder,
    header_endings=(".pca",),
    one_for_each_scan=lambda headers: headers[:1] if _multiscan_headers(headers) else headers,
)
TABLE_READER = Reader(recognises=lambda start: "datos|x" in decode(start[:512]).lower(), open=_open_from_table)
