"""RTK's geometry XML with projections in MetaImage (.mha or .mhd). RTK's axes are (x, z, -y)."""

import numpy as np
from numpy.typing import NDArray

from volrecon._errors import InputError
from volrecon._formats.contents import Contents
from volrecon._formats.location import Location
from volrecon._formats.readers.headers import LARGEST_HEADER
from volrecon._formats.readers.raw import RawImages
from volrecon._formats.readers.reader import Hints, Reader, partner_of, start_of
from volrecon._formats.text import decode, read_text

_TYPES = {
    "uchar": "u1",
    "char": "i1",
    "ushort": "u2",
    "short": "i2",
    "uint": "u4",
    "int": "i4",
    "float": "f4",
    "double": "f8",
}
_PARAMETERS = (
    "GantryAngle", "OutOfPlaneAngle", "InPlaneAngle", "SourceToIsocenterDistance", "SourceToDetectorDistance",
    "SourceOffsetX", "SourceOffsetY", "ProjectionOffsetX", "ProjectionOffsetY", "RadiusCylindricalDetector",
)  # fmt: skip


def is_metaimage(start: bytes) -> bool:
    return b"ndims" in start.lower() and b"=" in start


def open_metaimage(location: Location) -> tuple[RawImages, NDArray]:
    """The stack, and the detector's middle, column step and row step, each as (u, v)."""
    entries: dict[str, str] = {}
    with location.open() as file:
        while "elementdatafile" not in entries and file.tell() < LARGEST_HEADER and (line := file.readline(4096)):
            key, _, value = line.decode(errors="replace").partition("=")
            entries[key.strip().lower()] = value.strip()
        end = file.tell()
    try:
        shape = [int(side) for side in entries["dimsize"].split()][::-1]
        origin = entries.get("offset") or entries.get("origin") or entries.get("position") or "0 0 0"
        spacing, start = (
            np.array(text.split(), float)[:2] for text in (entries.get("elementspacing", "1 1 1"), origin)
        )
        steps = (
            np.array(entries.get("transformmatrix", "1 0 0 0 1 0 0 0 1").split(), float).reshape(3, 3)[:2, :2]
            * spacing[:, None]
        )
        middle = start + (np.array([shape[2], shape[1]]) - 1) / 2 @ steps
        is_big = "true" in (entries.get(key, "").lower() for key in ("binarydatabyteordermsb", "elementbyteordermsb"))
        dtype = np.dtype("<>"[is_big] + _TYPES[entries["elementtype"].lower().removeprefix("met_")])
        name, skipped = entries["elementdatafile"], int(entries.get("headersize", 0))
    except (LookupError, ValueError) as problem:
        raise InputError(f"{location} is not the header of a 3D MetaImage ({problem!r}). Save it again.") from None
    if (
        entries.get("compresseddata", "").lower() == "true"
        or entries.get("elementnumberofchannels", "1") != "1"
        or skipped < 0
    ):
        raise InputError(f"{location} is compressed or has channels, so it cannot be read in parts. Save it plain.")
    data, offset = (location, end) if name.upper() == "LOCAL" else (location.parent / name, skipped)
    return RawImages(data, tuple(shape), dtype, offset), np.vstack([middle, steps])


def read_parameters(location: Location) -> NDArray:
    """`_PARAMETERS` for each view. A value outside the projections holds for all that follow."""
    from defusedxml import DefusedXmlException, ElementTree

    try:
        root = ElementTree.fromstring(read_text(location).strip())
        shared, views = dict[str, str](), []
        for element in root:
            if element.tag.lower() == "projection":
                own = {**shared, **{part.tag.lower(): part.text for part in element}}
                views.append([float((own.get(name.lower()) or "0").replace(",", ".")) for name in _PARAMETERS])
            else:
                shared[element.tag.lower()] = element.text
    except DefusedXmlException:
        raise InputError(f"{location} declares XML entities, which are never expanded. Remove them.") from None
    except (ElementTree.ParseError, ValueError) as problem:
        raise InputError(f"{location} is not a sound RTK geometry file ({problem}). Write it again.") from None
    if not views or not np.isfinite(views).all():
        raise InputError(f"{location} holds no projections with finite values. Give RTK's geometry file.")
    return np.array(views)


def open_rtk(projections: Location, geometry: Location | None) -> Contents:
    from scipy.spatial.transform import Rotation

    images, (middle, column_step, row_step) = open_metaimage(projections)
    contents = Contents(images, "MetaImage")
    if geometry is None:
        contents.give("pixel_size", [float(np.hypot(*row_step)), float(np.hypot(*column_step))], "ElementSpacing")
        return contents
    table, source = read_parameters(geometry), f"{geometry.name} and the image header"
    contents.format = "RTK geometry with MetaImage"
    if len(table) != images.shape[0]:
        raise InputError(
            f"{geometry} has {len(table)} projections and {projections} has {images.shape[0]}. Pair them up."
        )
    if table[:, 9].any():
        raise InputError(
            f'{geometry} has a cylindrical detector. Give a geometry file with detector = "curved" instead.'
        )
    if images.dtype.kind == "f":
        contents.give("values", "line_integrals", "RTK's convention for floats")
    if not table[:, 4].any():
        if table[:, [1, 2, 5, 6]].any() or np.ptp(table[:, 7:9], axis=0).any() or min(column_step[0], row_step[1]) <= 0:
            raise InputError(f"{geometry} is a parallel beam with a tilted or moving detector, which is not supported.")
        contents.give("beam", "parallel", "SourceToDetectorDistance of 0")
        contents.give("angles", table[:, 0], "GantryAngle")
        contents.give("pixel_size", [row_step[1], column_step[0]], "ElementSpacing")
        contents.give("detector_offset", (table[0, 7:9] + middle)[::-1].tolist(), source)
        return contents
    turns, zero = Rotation.from_euler("YXZ", table[:, :3], degrees=True), np.zeros((len(table), 1))
    parts = (
        table[:, [5, 6, 3]],
        np.column_stack([table[:, 7:9] + middle, table[:, 3] - table[:, 4]]),
        *(np.hstack([zero + step, zero]) for step in (column_step, row_step)),
    )
    contents.give("beam", "cone", "SourceToDetectorDistance")
    contents.give("vectors", np.hstack([turns.apply(part)[:, [0, 2, 1]] * [1, -1, 1] for part in parts]), source)
    return contents


def _starts_geometry(start: bytes) -> bool:
    return "<rtkthreed" in decode(start).lower()


def is_rtk_geometry(location: Location) -> bool:
    return location.exists() and not location.is_folder() and _starts_geometry(start_of(location))


def _open_from_geometry(location: Location, _: Hints) -> Contents:
    projections = partner_of(location, ".mha", ".mhd")
    if projections is None:
        raise InputError(f"{location} has no .mha file of its name. Give that as INPUT and this as --geometry.")
    return open_rtk(projections, location)


def _open_from_image(location: Location, hints: Hints) -> Contents:
    geometry = hints.rtk_geometry or partner_of(location, ".xml")
    return open_rtk(location, geometry if geometry and is_rtk_geometry(geometry) else None)


GEOMETRY_READER = Reader(recognises=_starts_geometry, open=_open_from_geometry, takes_rtk_geometry=True)
IMAGE_READER = Reader(
    recognises=lambda start: is_metaimage(start[:512]),
    open=_open_from_image,
    container_endings=(".mha", ".mhd"),
    takes_rtk_geometry=True,
)
