"""Bruker SkyScan folders: a .log header and flat-corrected TIFF images."""

import re

from volrecon._errors import InputError
from volrecon._formats.contents import Contents
from volrecon._formats.location import Location
from volrecon._formats.readers.headers import Header, has_section
from volrecon._formats.readers.reader import Reader

_SCAN = "Acquisition"


def open_bruker(location: Location) -> Contents:
    header = Header(location)
    if header.text(_SCAN, "Scanning Trajectory", "round").lower() != "round":
        raise InputError(f"{location} is not a round scan. Give the folder of images a geometry file for its helix.")
    views, rows, columns = (header.count(_SCAN, f"Number of {name}") for name in ("Files", "Rows", "Columns"))
    contents = header.open_views(
        "Bruker SkyScan", (header.text(_SCAN, "Filename Prefix"), header.stem), (views, rows, columns)
    )
    to_axis, to_detector = (
        header.number(_SCAN, f"{name} to Source (mm)", positive=True) for name in ("Object", "Camera")
    )
    pitch = header.number(_SCAN, "Image Pixel Size (um)", positive=True) / 1000 * to_detector / to_axis
    contents.give("beam", "cone", "the format")
    contents.give("source_to_axis", to_axis, "Object to Source")
    contents.give("source_to_detector", to_detector, "Camera to Source")
    contents.give("pixel_size", pitch, "Image Pixel Size times the magnification")
    binning = re.match(r"[0-9]{1,2}", header.text(_SCAN, "Camera binning", "1"))
    camera = header.number("System", "Camera Pixel Size (um)", 0.0) / 1000 * int(binning[0] if binning else 1)
    if camera and abs(pitch / camera - 1) > 0.005:
        contents.notes.append(
            f"Image Pixel Size, which is used, differs by {pitch / camera - 1:+.1%} from the camera's pitch over "
            "the magnification"
        )
    # The source goes round an object that turns anticlockwise the other way.
    direction = 1 if header.text(_SCAN, "Rotation Direction").lower() == "cw" else -1
    step = direction * header.number(_SCAN, "Rotation Step (deg)", positive=True)
    contents.give("angles", {"start": 0.0, "step": step}, "Rotation Step and Rotation Direction")
    contents.give("flip_rows", True, "the format")
    axis_line = header.number(_SCAN, "Optical Axis (line)", (rows - 1) / 2)
    contents.give("detector_offset", [(axis_line - (rows - 1) / 2) * pitch, 0.0], "Optical Axis")
    contents.assume("axis_column", "auto")
    if header.text(_SCAN, "Reference Intensity"):
        contents.give("air_level", header.number(_SCAN, "Reference Intensity", positive=True), "Reference Intensity")
    else:
        contents.assume("air_level", "auto")
    return contents


READER = Reader(
    recognises=lambda start: has_section(start, _SCAN),
    open=lambda location, _: open_bruker(location),
    header_endings=(".log",),
    one_for_each_scan=lambda logs: [log for log in logs if not log.name.lower().endswith("_rec.log")],
)
