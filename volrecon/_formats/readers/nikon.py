"""Nikon (X-Tek) folders: a .xtekct header and flat-corrected TIFF images. The signs follow CIL's reader."""

import math

from volrecon._errors import InputError
from volrecon._formats.contents import Contents
from volrecon._formats.location import Location
from volrecon._formats.readers.headers import Header, has_section
from volrecon._formats.readers.reader import Reader


def open_nikon(location: Location) -> Contents:
    header = Header(location)

    def number(key: str, default: float | None = 0.0) -> float:
        return header.number("XTekCT", key, default, positive=default is None)

    if header.text("XTekCT", "Units", "mm").lower() != "mm" or number("ObjectTilt"):
        raise InputError(f"{location} has a tilted axis or units other than mm. Describe the scan with vectors.")
    views, rows, columns = (
        header.count("XTekCT", key) for key in ("Projections", "DetectorPixelsY", "DetectorPixelsX")
    )
    prefixes = header.text("XTekCT", "InputName"), header.text("XTekCT", "Name"), header.stem
    contents = header.open_views("Nikon", prefixes, (views, rows, columns), header.text("XTekCT", "InputFolderName"))
    to_axis, to_detector = number("SrcToObject", None), number("SrcToDetector", None)
    pitches = [number("DetectorPixelSizeY", None), number("DetectorPixelSizeX", None)]
    contents.give("beam", "cone", "the format")
    contents.give("source_to_axis", to_axis, "SrcToObject")
    contents.give("source_to_detector", to_detector, "SrcToDetector")
    contents.give("pixel_size", pitches, "DetectorPixelSizeY and X")
    angles = {"start": number("InitialAngle") - 180, "step": header.number("XTekCT", "AngularStep")}
    contents.give("angles", angles, "InitialAngle and AngularStep")
    contents.give("flip_rows", True, "the format")
    contents.give("flip_columns", True, "the format")
    contents.give("air_level", number("WhiteLevel", None), "WhiteLevel")

    top, bottom = number("CentreOfRotationTop"), number("CentreOfRotationBottom")
    shift, roll, source = (
        (top + bottom) / 2,
        -math.degrees(math.atan2(top - bottom, rows * pitches[0])),
        "CentreOfRotation",
    )
    if header.text("XTekCT", "ObjectOffsetX"):
        shift, roll, source = (
            number("ObjectOffsetX") * to_detector / to_axis,
            number("ObjectRoll"),
            "ObjectOffsetX, ObjectRoll",
        )
    offset = [number("DetectorOffsetY"), shift - number("DetectorOffsetX")]
    contents.give("detector_offset", offset, f"DetectorOffsetY and X, {source}")
    if roll:
        contents.give("detector_roll", roll, source)
    if header.beside(f"{header.stem}.ang", "_ctdata.txt"):
        contents.notes.append(
            'the list of angles beside the header is not used; to use a .ang file, set angles = "NAME"'
        )
    return contents


READER = Reader(
    recognises=lambda start: has_section(start, "XTekCT"),
    open=lambda location, _: open_nikon(location),
    header_endings=(".xtekct",),
)
