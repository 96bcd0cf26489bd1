"""TESCAN XRE and FleX-ray folders: `data settings XRE.txt`, with views scan_*, flats io* and darks di*."""

import math
import re

from volrecon._errors import InputError
from volrecon._formats.contents import Contents
from volrecon._formats.images import check_size
from volrecon._formats.location import Location
from volrecon._formats.readers.fields import Pictures, add_groups, named_groups
from volrecon._formats.readers.files import PictureImages
from volrecon._formats.readers.headers import Header, has_section
from volrecon._formats.readers.reader import Hints, Reader

_SCAN = "CT-parameters IN"
_DATA = "Data set settings"
_SAME_SCALE = 0.02
_SQUARE = 0.3  # degrees by which the detector may be turned from facing the axis


def open_xre(location: Location, _: Hints) -> Contents:
    header = Header(location)
    contents = _open_views(header)
    views, rows, _columns = contents.images.shape
    to_axis = header.positive(_SCAN, "SOD")
    to_detector = header.positive(_SCAN, "SDD")
    pitch = header.positive(_SCAN, "Pixel size")
    at_axis = pitch * to_axis / to_detector
    contents.give("beam", "cone" if rows > 1 else "fan", "the number of rows")
    contents.give("source_to_axis", to_axis, "SOD")
    contents.give("source_to_detector", to_detector, "SDD")
    contents.give("pixel_size", pitch if rows > 1 else [at_axis, pitch], "Pixel size")
    start = header.number(_SCAN, "Start angle", 0.0)
    step = (header.number(_SCAN, "Last angle") - start) / max(1, views - 1)
    contents.give("angles", {"start": start, "step": step}, "Start angle and Last angle")
    contents.unconfirmed.append("angles")
    if direction := header.text(_SCAN, "Direction"):
        contents.notes.append(f"Direction is {direction}; its meaning is not published, so the views decide")
    contents.give("flip_rows", True, "the format")
    contents.assume("transpose", False)  # a detector may stand on its side
    _read_detector(header, pitch, to_detector, contents)
    voxel = header.number(_SCAN, "Voxel size", 0.0)
    if voxel and not any(abs(voxel / at_axis / unit - 1) < _SAME_SCALE for unit in (1, 1000)):  # mm or micrometres
        contents.warnings.append(
            f"Voxel size is {voxel:g}, but Pixel size over the magnification, which is used, is {at_axis:.5g} mm. "
            "Give pixel_size in a geometry file if the images are binned."
        )
    return contents


def _open_views(header: Header) -> Contents:
    folder = header.location.parent
    views = header.count(_DATA, "number projections")
    check_size(str(header.location), (views,))
    names = header.view_names(["scan"])
    if len(names) != views:
        raise InputError(
            f"{header.location} promises {views} views, but there are {len(names)} named like scan_000000.tif. Copy "
            "the whole folder."
        )
    contents = Contents(PictureImages(folder, names), "TESCAN XRE")
    pictures = Pictures()
    add_groups(contents, named_groups(folder, pictures.names(folder)), pictures.stack, names)
    if "flats" not in contents.fields:
        warning = "the folder has no flat fields io*.tif, so expect rings and shading. Give them with --flats."
        contents.assume("air_level", "auto", warning)
    if "darks" not in contents.fields:
        contents.warnings.append("the folder has no dark fields di*.tif, so the values are too low. Give --darks.")
    return contents


def _counts_stored_pixels(header: Header, contents: Contents) -> bool:
    """Whether the vendor's software read the images whole, so that its positions are in their pixels."""
    _, rows, columns = contents.images.shape
    binning = header.number(_DATA, "import binning", 1)
    if binning > 1:
        contents.warnings.append(
            f"import binning is {binning:g}. Pixel size is taken as that of the stored images, and COR, HC and VC are "
            "not used. Give pixel_size and detector_offset in a geometry file if that is wrong."
        )
        return False
    region = header.text(_DATA, "import ROI")
    corners = [int(number) for number in re.findall(r"[0-9]{1,9}", region)]
    if len(corners) != 4 or not any(corners):
        return True
    left, top, right, bottom = corners
    if abs(right - left - columns) <= 1 and abs(bottom - top - rows) <= 1:
        return True
    contents.warnings.append(
        f"import ROI is {region}, but the images have {rows} x {columns} pixels and are read whole, so COR, HC and VC "
        "are not used. Give detector_offset in a geometry file if the central ray is far from the middle row."
    )
    return False


def _read_detector(header: Header, pitch: float, to_detector: float, contents: Contents) -> None:
    _, rows, columns = contents.images.shape
    middle_row = (rows - 1) / 2
    middle_column = (columns - 1) / 2
    axis = middle_column
    if _counts_stored_pixels(header, contents):
        axis = header.number(_SCAN, "COR", 0.0) or middle_column
        if rows > 1 and (central_row := header.number(_SCAN, "VC", 0.0)):
            contents.give("detector_offset", [(central_row - middle_row) * pitch, 0.0], "VC")
            contents.unconfirmed.append("detector_offset")
        facing = header.number(_SCAN, "HC", 0.0) or axis
        slant = math.degrees(math.atan2((axis - facing) * pitch, to_detector))
        if abs(slant) > _SQUARE:
            contents.warnings.append(
                f"HC and COR differ, as if the detector were turned by {abs(slant):.2g} degrees, which is not used. "
                "Let volrecon calibrate find detector_slant."
            )
    # On measured scans the axis lies a few pixels from COR.
    is_offset_detector = columns / 10 < abs(axis - middle_column) < columns / 2
    contents.assume("axis_column", axis if is_offset_detector else "auto")
    if rows > 1 and (roll := header.number(_SCAN, "Tilt", 0.0)):
        contents.give("detector_roll", roll, "Tilt")
        contents.unconfirmed.append("detector_roll")
    for key in ("Skew", "Slant"):
        if header.number(_SCAN, key, 0.0):
            contents.warnings.append(f"{key} is not used. Give detector_slant or detector_tilt in a geometry file.")


READER = Reader(
    recognises=lambda start: has_section(start, _SCAN),
    open=open_xre,
    header_endings=("data settings xre.txt", "data_settings_xre.txt"),
)
