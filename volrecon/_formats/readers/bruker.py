"""Bruker SkyScan folders: a .log header and flat-corrected TIFF images."""

import re

import numpy as np

from volrecon._errors import InputError
from volrecon._formats.contents import Contents, ScanPart, of_parts
from volrecon._formats.images import AbsentImages
from volrecon._formats.location import Location
from volrecon._formats.readers.headers import Header, has_section
from volrecon._formats.readers.reader import Hints, Reader, stem_of
from volrecon._formats.tables import read_numbers

_SCAN = "Acquisition"
_PART = re.compile(r"(.*)~[0-9]{2}")  # the stem of a connected scan's part
_FIRST_EXACT_MODEL = 1200  # earlier scanners count their preview, NAME_arc.tif, among the files
_SAME_PITCH = 0.005
_MOST_DEGREES = 400  # of a round scan from one camera position


def open_bruker(location: Location, hints: Hints) -> Contents:
    """A part's own log stands for that part alone, and a connected scan's log for all of it."""
    is_part = _PART.fullmatch(stem_of(location))
    return _open_one(Header(location)) if is_part else _open_all(location, hints)


def _open_one(header: Header) -> Contents:
    contents = _open_circle(header)
    if (count := _part_count(header)) > 1:
        number = header.number(_SCAN, "Current scan number", 1)
        contents.warn_of_other_parts(f"part {number:g} of {count} connected scans")
    return contents


def _open_all(location: Location, _: Hints) -> Contents:
    header = Header(location)
    parts = _connected_parts(header)
    if len(parts) < 2:
        return _open_one(header)
    if len(parts) < _part_count(header):
        parts[0].contents.warn_of_other_parts(f"only {len(parts)} of {_part_count(header)} connected scans")
    return of_parts(parts)


def _part_count(header: Header) -> int:
    return max(1, int(header.number(_SCAN, "Number of connected scans", 1)))


def _scan_name(log: Location) -> str:
    part = _PART.fullmatch(stem_of(log))
    return part[1] if part else stem_of(log)


def _connected_parts(header: Header) -> list[ScanPart]:
    """Those parts of the scan that `header` belongs to whose images are there, with their heights."""
    pattern = re.compile(re.escape(_scan_name(header.location)) + r"~[0-9]{2}\.log", re.IGNORECASE)
    folder = header.location.parent
    logs = [Header(folder / name) for name in folder.names() if pattern.fullmatch(name)]
    if _prefix(header) not in map(_prefix, logs):  # the scan's own log is a copy of the first part's
        logs.insert(0, header)
    if len(logs) < 2:
        return []
    parts = [ScanPart(log.location.name, _open_circle(log), _position(log)) for log in logs]
    return [part for part in parts if not isinstance(part.contents.images, AbsentImages)]


def _position(header: Header) -> float:
    if header.text(_SCAN, "Vertical Object Position (mm)"):
        return header.number(_SCAN, "Vertical Object Position (mm)")
    if not header.text(_SCAN, "Scanning position"):
        raise InputError(f"{header.location} lacks its Scanning position, so it cannot be joined. Name one part's log.")
    return header.number(_SCAN, "Scanning position", unit="mm")


def _open_circle(header: Header) -> Contents:
    trajectory = header.text(_SCAN, "Scanning Trajectory", "round")
    if trajectory.lower() != "round":
        raise InputError(
            f"{header.location} has the Scanning Trajectory {trajectory}, not a round one. Give the folder of images "
            "a geometry file for its helix."
        )
    step = header.positive(_SCAN, "Rotation Step (deg)")
    contents = _open_views(header, step)
    _, rows, _ = contents.images.shape
    to_axis = header.positive(_SCAN, "Object to Source (mm)")
    to_detector = header.positive(_SCAN, "Camera to Source (mm)")
    pitch = header.positive(_SCAN, "Image Pixel Size (um)") / 1000 * to_detector / to_axis
    contents.give("beam", "cone", "the format")
    contents.give("source_to_axis", to_axis, "Object to Source")
    contents.give("source_to_detector", to_detector, "Camera to Source")
    contents.give("pixel_size", pitch, "Image Pixel Size times the magnification")
    direction = -1 if header.text(_SCAN, "Rotation Direction").lower() == "cw" else 1
    contents.give("angles", {"start": 0.0, "step": direction * step}, "Rotation Step and Rotation Direction")
    contents.unconfirmed.append("angles")
    contents.give("flip_rows", True, "the format")
    axis_line = header.number(_SCAN, "Optical Axis (line)", (rows - 1) / 2)
    contents.give("detector_offset", [(axis_line - (rows - 1) / 2) * pitch, 0.0], "Optical Axis")
    contents.unconfirmed.append("detector_offset")
    contents.assume("axis_column", "auto")
    if header.text(_SCAN, "Reference Intensity"):
        contents.give("air_level", header.positive(_SCAN, "Reference Intensity"), "Reference Intensity")
    else:
        contents.assume("air_level", "auto")
    _read_shifts(header, pitch, contents)
    _remark_on_camera(header, pitch, contents)
    return contents


def _prefix(header: Header) -> str:
    return header.text(_SCAN, "Filename Prefix") or header.stem


def _open_views(header: Header, step: float) -> Contents:
    files, rows, columns = header.shape(_SCAN, "Number of Files", "Number of Rows", "Number of Columns")
    prefixes = _prefix(header), header.stem
    model = re.search(r"[0-9]{4}", header.text("System", "Scanner"))
    counts_preview = int(model[0]) < _FIRST_EXACT_MODEL if model else header.beside(f"{prefixes[0]}_arc.tif")
    views = files - 1 if counts_preview and len(header.view_names(prefixes)) < files else files
    positions = header.number(_SCAN, "Number Of Horizontal Offset Positions", 1)
    is_offset = header.text(_SCAN, "Camera Offset").upper() == "ON"  # as earlier scanners say it
    if positions <= 1 and not is_offset:
        return header.open_views("Bruker SkyScan", prefixes, (views, rows, columns))
    field = "Camera Offset=ON" if is_offset else f"Number Of Horizontal Offset Positions={positions:g}"
    refusal = (
        f"{header.location} has {field}, and volrecon does not join camera positions that lie side by side. Join "
        "their images, and give the folder of those a geometry file."
    )
    if views * step > _MOST_DEGREES:
        raise InputError(refusal)
    try:
        contents = header.open_views("Bruker SkyScan", prefixes, (views, rows, columns))
    except InputError as problem:
        raise InputError(f"{refusal} ({problem})") from None
    contents.warnings.append(
        f"the log has {field}, and there is one image for each view, so the scanner is taken to have joined the "
        "camera positions. If the images show only one side of the object, join them first."
    )
    return contents


def _read_shifts(header: Header, pitch: float, contents: Contents) -> None:
    """NRecon's table of the pixels by which to move each image, to the right and down, against thermal drift."""
    prefix = _prefix(header)
    table = header.beside(f"{prefix}_TS.csv", f"{prefix}TS.csv", f"{prefix}.csv")
    if table is None:
        return
    if any(header.text(section, "TS modified at") for section in (_SCAN, "Reconstruction")):
        contents.notes.append(f"the log says that the shifts in {table.name} are in the images already")
        return
    views = contents.images.shape[0]
    try:
        shifts = read_numbers(table, 2, "image shifts")
        if len(shifts) - views not in (0, 1):
            raise InputError(f"it has {len(shifts)} lines for {views} views.")
    except InputError as problem:
        contents.warnings.append(f"the shifts in {table.name} are not used: {problem} Or give detector_shifts.")
        return
    right, down = shifts[:views].T
    if shifts.any():
        contents.give("detector_shifts", pitch * np.column_stack([-down, right]), table.name)
        contents.unconfirmed.append("detector_shifts")


def _remark_on_camera(header: Header, pitch: float, contents: Contents) -> None:
    binning = re.match(r"[0-9]{1,2}", header.text(_SCAN, "Camera binning", "1"))
    camera = header.number("System", "Camera Pixel Size (um)", 0.0) / 1000 * int(binning[0] if binning else 1)
    if camera and abs(pitch / camera - 1) > _SAME_PITCH:
        contents.notes.append(
            f"Image Pixel Size, which is used, differs by {pitch / camera - 1:+.1%} from the camera's pitch over "
            "the magnification"
        )
    scaled = header.number(_SCAN, "Scaled Image Pixel Size (um)", 0.0)
    if scaled and abs(scaled / header.positive(_SCAN, "Image Pixel Size (um)") - 1) > _SAME_PITCH:
        contents.warnings.append(
            f"Scaled Image Pixel Size is {scaled:g} um, but Image Pixel Size is used. If the former is right, give it "
            "times the magnification as pixel_size in a geometry file."
        )
    if top := header.number(_SCAN, "Image crop origin Y", 0.0):
        contents.warnings.append(
            f"Image crop origin Y is {top:g}, and is not used: Optical Axis is taken to count the stored rows. Give "
            "detector_offset in a geometry file if it counts the camera's."
        )
    if header.text(_SCAN, "Geometrical Correction").upper() == "OFF":
        contents.warnings.append(
            "Geometrical Correction is OFF, so Image Rotation and the camera's X/Y ratio are not in the images, and "
            "they are not used. Give detector_roll and pixel_size in a geometry file."
        )
    if header.text(_SCAN, "Flat Field Correction").upper() == "OFF":
        contents.warnings.append("Flat Field Correction is OFF, so expect rings and shading. Give flats with --flats.")


def _one_for_each_scan(logs: list[Location]) -> list[Location]:
    """Without NRecon's copies, and with one log for a connected scan."""
    own = [log for log in logs if not log.name.lower().endswith("_rec.log")]
    scans = sorted({_scan_name(log): log for log in reversed(own)}.values(), key=stem_of)
    stems = set(map(stem_of, scans))
    # A reference scan against drift has a log of its own, with the prefix of the scan that it serves.
    return [log for log in scans if _prefix(Header(log)) not in stems - {stem_of(log)}]


READER = Reader(
    recognises=lambda start: has_section(start, _SCAN),
    open=open_bruker,
    open_in_folder=_open_all,
    header_endings=(".log",),
    one_for_each_scan=_one_for_each_scan,
)
