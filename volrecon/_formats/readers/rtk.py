"""RTK's geometry XML with projections in MetaImage (.mha or .mhd). RTK's axes are (x, z, -y)."""

from xml.etree.ElementTree import Element

import numpy as np
from numpy.typing import NDArray

from volrecon._errors import InputError
from volrecon._formats.contents import Contents
from volrecon._formats.location import Location
from volrecon._formats.readers.metaimage import MetaImage, is_metaimage, open_metaimage
from volrecon._formats.readers.numbering import some
from volrecon._formats.readers.reader import Hints, Reader, partner_of, start_of
from volrecon._formats.text import decode, parse_xml, read_text

_PARAMETERS = (
    "GantryAngle",
    "OutOfPlaneAngle",
    "InPlaneAngle",
    "SourceToIsocenterDistance",
    "SourceToDetectorDistance",
    "SourceOffsetX",
    "SourceOffsetY",
    "ProjectionOffsetX",
    "ProjectionOffsetY",
    "RadiusCylindricalDetector",
)
_LARGEST = 1e12
Parameters = dict[str, NDArray]  # a value for each view


def _unused_fields(root: Element) -> list[str]:
    """`Matrix` repeats the parameters, and RTK writes the largest float for a collimator that is open."""
    known = {name.lower() for name in (*_PARAMETERS, "Projection", "Matrix", root.tag)}
    others = (element for element in root.iter() if element.tag.lower() not in known)
    return sorted({element.tag for element in others if not (element.text or "").strip().endswith("e+308")})


def _read_parameters(root: Element, location: Location) -> Parameters:
    """A value outside the projections holds for all that follow."""
    shared: dict[str, str | None] = {}
    views = []
    for element in root:
        if element.tag.lower() == "projection":
            own = {**shared, **{part.tag.lower(): part.text for part in element}}
            views.append([(own.get(name.lower()) or "0").replace(",", ".") for name in _PARAMETERS])
        else:
            shared[element.tag.lower()] = element.text
    try:
        table = np.array(views, float)
    except ValueError as problem:
        raise InputError(f"{location} is not a sound RTK geometry file ({problem}). Write it again.") from None
    if not views or not (np.abs(table) < _LARGEST).all():
        raise InputError(f"{location} holds no projections with finite values. Give RTK's geometry file.")
    return dict(zip(_PARAMETERS, table.T, strict=True))


def _columns(parameters: Parameters, *names: str) -> NDArray:
    return np.column_stack([parameters[name] for name in names])


def open_rtk(projections: Location, geometry: Location | None) -> Contents:
    image = open_metaimage(projections)
    contents = Contents(image.images, "MetaImage", warnings=image.warnings)
    if geometry is None:
        _read_image_alone(image, contents)
        return contents
    contents.format = "RTK geometry with MetaImage"
    root = parse_xml(read_text(geometry), geometry)
    parameters = _read_parameters(root, geometry)
    if unused := _unused_fields(root):
        contents.warnings.append(
            f"{geometry.name} has {some(unused)}, which volrecon does not use. Correct a mistyped name; for a "
            "collimator, give --crop."
        )
    count = len(parameters["GantryAngle"])
    if count != image.images.shape[0]:
        raise InputError(
            f"{geometry} has {count} projections and {projections} has {image.images.shape[0]}. Pair them up."
        )
    if parameters["RadiusCylindricalDetector"].any():
        raise InputError(
            f'{geometry} has a cylindrical detector. Give a geometry file with detector = "curved" instead.'
        )
    if image.images.dtype.kind == "f":
        contents.give("values", "line_integrals", "RTK's convention for floats")
    if parameters["SourceToDetectorDistance"].any():
        contents.give("beam", "cone", "SourceToDetectorDistance")
        contents.give("vectors", _vectors(parameters, image), f"{geometry.name} and the image header")
    else:
        _read_parallel(geometry, parameters, image, contents)
    return contents


def _is_upright(image: MetaImage) -> bool:
    return bool(min(image.column_step[0], image.row_step[1]) > 0 and image.column_step[1] == image.row_step[0] == 0)


def _read_image_alone(image: MetaImage, contents: Contents) -> None:
    if image.has_spacing:
        pitches = [float(np.hypot(*step)) for step in (image.row_step, image.column_step)]
        contents.give("pixel_size", pitches, "ElementSpacing or ElementSize")
    else:
        contents.assume_unit_pixels()
    if not _is_upright(image):
        contents.warnings.append(
            "the image's TransformMatrix or Orientation turns or flips it, and is used only with RTK's geometry. Say "
            "the same with transpose, flip_rows and flip_columns in the geometry file."
        )


def _read_parallel(geometry: Location, parameters: Parameters, image: MetaImage, contents: Contents) -> None:
    offsets = _columns(parameters, "ProjectionOffsetX", "ProjectionOffsetY")
    is_tilted = _columns(parameters, "OutOfPlaneAngle", "InPlaneAngle", "SourceOffsetX", "SourceOffsetY").any()
    if is_tilted or np.ptp(offsets, axis=0).any() or not _is_upright(image):
        raise InputError(f"{geometry} is a parallel beam with a tilted or moving detector, which is not supported.")
    contents.give("beam", "parallel", "SourceToDetectorDistance of 0")
    contents.give("angles", parameters["GantryAngle"], "GantryAngle")
    contents.give("pixel_size", [image.row_step[1], image.column_step[0]], "ElementSpacing")
    across, up = offsets[0] + image.middle
    contents.give("detector_offset", [float(up), float(across)], f"{geometry.name} and the image header")


def _vectors(parameters: Parameters, image: MetaImage) -> NDArray:
    from scipy.spatial.transform import Rotation

    angles = _columns(parameters, "GantryAngle", "OutOfPlaneAngle", "InPlaneAngle")
    turns = Rotation.from_euler("YXZ", angles, degrees=True)
    depth = parameters["SourceToIsocenterDistance"] - parameters["SourceToDetectorDistance"]
    unturned = (
        _columns(parameters, "SourceOffsetX", "SourceOffsetY", "SourceToIsocenterDistance"),
        np.column_stack([_columns(parameters, "ProjectionOffsetX", "ProjectionOffsetY") + image.middle, depth]),
        np.tile([*image.column_step, 0], (len(depth), 1)),
        np.tile([*image.row_step, 0], (len(depth), 1)),
    )
    return np.hstack([turns.apply(part)[:, [0, 2, 1]] * [1, -1, 1] for part in unturned])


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
    recognises=is_metaimage,
    open=_open_from_image,
    container_endings=(".mha", ".mhd"),
    takes_rtk_geometry=True,
)
