"""Nikon (X-Tek) folders: a .xtekct header and flat-corrected TIFF images. The signs follow CIL's reader."""

import math
from dataclasses import dataclass

import numpy as np

from volrecon._errors import InputError
from volrecon._formats.contents import Contents
from volrecon._formats.location import Location
from volrecon._formats.readers.headers import Header, has_section
from volrecon._formats.readers.reader import Hints, Reader, stem_of
from volrecon._formats.tables import read_numbers

_SCAN = "XTekCT"
_RECONSTRUCTION = "_recon"  # ends the name of the copy in which Nikon's software keeps the axis that it found
_EVEN = 0.25  # of a step, by which a listed angle may differ from even steps and count as the same
_NO_CORRECTION = {"Scattering": 0, "CoefX0": 0, "CoefX1": 1, "CoefX2": 0, "CoefX3": 0, "CoefX4": 0}


@dataclass(frozen=True)
class _Axis:
    shift: float  # mm at the detector
    roll: float  # degrees
    source: str


def open_nikon(location: Location, _: Hints) -> Contents:
    header = Header(location)
    if header.text(_SCAN, "Units", "mm").lower() != "mm":
        raise InputError(f"{location} has Units other than mm. Give the folder of images a geometry file.")
    if header.number(_SCAN, "ObjectTilt", 0.0):
        raise InputError(f"{location} has a tilted axis, ObjectTilt. Describe the scan with vectors.")
    shape = header.shape(_SCAN, "Projections", "DetectorPixelsY", "DetectorPixelsX")
    stem = header.stem.removesuffix(_RECONSTRUCTION)
    prefixes = header.text(_SCAN, "InputName"), header.text(_SCAN, "Name"), header.stem, stem
    contents = header.open_views("Nikon", prefixes, shape, header.text(_SCAN, "InputFolderName"))
    pitches = [header.positive(_SCAN, f"DetectorPixelSize{axis}") for axis in "YX"]
    contents.give("beam", "cone", "the format")
    contents.give("source_to_axis", header.positive(_SCAN, "SrcToObject"), "SrcToObject")
    contents.give("source_to_detector", header.positive(_SCAN, "SrcToDetector"), "SrcToDetector")
    contents.give("pixel_size", pitches, "DetectorPixelSizeY and X")
    _read_angles(header, stem, contents)
    contents.give("flip_rows", True, "the format")
    contents.give("flip_columns", True, "the format")
    contents.give("air_level", header.positive(_SCAN, "WhiteLevel"), "WhiteLevel")
    _read_axis(header, pitches[1], contents)
    if unused := [key for key, neutral in _NO_CORRECTION.items() if header.number(_SCAN, key, neutral) != neutral]:
        contents.warnings.append(
            f"the header's correction of scatter or beam hardening ({', '.join(unused)}) is not applied, so the values "
            "differ from Nikon's own. Give --beam-hardening if the volume is cupped."
        )
    return contents


def _read_angles(header: Header, stem: str, contents: Contents) -> None:
    start = header.number(_SCAN, "InitialAngle", 0.0) - 180
    step = header.number(_SCAN, "AngularStep")
    contents.give("angles", {"start": start, "step": step}, "InitialAngle and AngularStep")
    contents.unconfirmed.append("angles")
    table = header.beside(f"{stem}.ang", f"{stem}_ctdata.txt", "_ctdata.txt")
    if table is None:
        return
    views = contents.images.shape[0]
    try:
        listed = read_numbers(table, 1)[:, 0]
        if len(listed) - views not in (0, 1):  # it may list the closing angle
            raise InputError(f"it lists {len(listed)} angles for {views} views.")
    except InputError as problem:
        contents.warnings.append(f"{table.name} is not used, and the steps are taken as even: {problem}")
        return
    # Public readers disagree on the list's direction and zero, so those are the header's.
    turned = np.unwrap(listed[:views], period=360) - listed[0]
    turned *= -1 if turned[-1] * step < 0 else 1
    if np.abs(turned - step * np.arange(views)).max() > _EVEN * abs(step):
        contents.give("angles", start + turned, f"{table.name}, whose steps are not those of AngularStep")


def _axis_in(header: Header) -> _Axis | None:
    """None where all is zero, which stands for an axis that was not calibrated."""
    offset = header.number(_SCAN, "ObjectOffsetX", 0.0)
    roll = header.number(_SCAN, "ObjectRoll", 0.0)
    if offset or roll:
        magnification = header.positive(_SCAN, "SrcToDetector") / header.positive(_SCAN, "SrcToObject")
        return _Axis(offset * magnification, roll, f"ObjectOffsetX and ObjectRoll in {header.location.name}")
    top = header.number(_SCAN, "CentreOfRotationTop", 0.0)
    bottom = header.number(_SCAN, "CentreOfRotationBottom", 0.0)
    if top or bottom:
        height = header.count(_SCAN, "DetectorPixelsY") * header.positive(_SCAN, "DetectorPixelSizeY")
        roll = -math.degrees(math.atan2(top - bottom, height))
        return _Axis((top + bottom) / 2, roll, f"CentreOfRotation in {header.location.name}")
    return None


def _read_axis(header: Header, pitch: float, contents: Contents) -> None:
    later = header.beside(f"{header.stem}{_RECONSTRUCTION}.xtekct")
    axis = (_axis_in(Header(later)) if later else None) or _axis_in(header)
    above = header.number(_SCAN, "DetectorOffsetY", 0.0)
    aside = -header.number(_SCAN, "DetectorOffsetX", 0.0)
    if axis and axis.shift:
        contents.give("detector_offset", [above, axis.shift + aside], f"DetectorOffsetY and X, {axis.source}")
        contents.unconfirmed.append("detector_offset")
    else:
        contents.give("detector_offset", [above, 0.0], "DetectorOffsetY")
        middle = (contents.images.shape[2] - 1) / 2
        contents.assume("axis_column", middle - aside / pitch if aside else "auto")
    if axis and axis.roll:
        contents.give("detector_roll", axis.roll, axis.source)
        contents.unconfirmed.append("detector_roll")


def _one_for_each_scan(headers: list[Location]) -> list[Location]:
    copies = {f"{stem_of(header).lower()}{_RECONSTRUCTION}" for header in headers}
    return [header for header in headers if stem_of(header).lower() not in copies]


READER = Reader(
    recognises=lambda start: has_section(start, _SCAN),
    open=open_nikon,
    header_endings=(".xtekct",),
    one_for_each_scan=_one_for_each_scan,
)
