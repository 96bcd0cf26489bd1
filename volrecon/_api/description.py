"""Describing a scan or a volume."""

from typing import Any

from volrecon._api.reconstruction import Reconstruction, summary
from volrecon._errors import InputError
from volrecon._execution.progress import format_table
from volrecon._formats.geometry_file import GeometrySource
from volrecon._formats.location import Location, PathLike
from volrecon._formats.opening import open_input
from volrecon._formats.scan import Scan
from volrecon._formats.stores import read_record
from volrecon._formats.volume import Volume, describe_grid, open_volume


def info(
    subject: Scan | Volume | PathLike, geometry: GeometrySource = None, *, flats: Any = None, darks: Any = None
) -> str:
    """What volrecon understands of a scan and would do with it, or how a volume was made, as text for people."""
    if not isinstance(subject, Scan | Volume):
        location = Location.of(subject)
        if read_record(location).get("kind") == "volume":
            return _volume(open_volume(subject))
        contents = open_input(location)
        if geometry is None and not contents.keys:
            size = "{} images of {} x {} pixels".format(*contents.images.shape)
            found = [f"{field.shape[0]} {role}" for role, field in contents.fields.items()]
            scan = [f"{location}: {size}, {contents.images.dtype}", *found, *contents.notes]
            return format_table({"scan": scan, "geometry": "none; give a geometry file with --geometry"})
        subject = Scan(contents, geometry, flats=flats, darks=darks)
    return _volume(subject) if isinstance(subject, Volume) else _scan(subject)


def _scan(scan: Scan) -> str:
    try:
        return format_table(Reconstruction(scan).heading())
    except InputError as problem:
        rows = {"scan": scan._summary(), "geometry": scan._geometry.describe(), "method": f"none: {problem}"}
        return format_table(rows)


def _volume(volume: Volume) -> str:
    record = volume.record
    settings = ", ".join(f"{name} {value}" for name, value in record["settings"].items())
    return format_table({
        "volume": f"{describe_grid(volume.shape, volume.voxel_size)}, attenuation in {record['units']}",
        "origin": "z {:.6g}, y {:.6g}, x {:.6g} mm".format(*volume.origin),
        "scan": [record["input"], *record["notes"]],
        "method": f"{record['method']} of volrecon {record['version']}: {settings}",
        **summary(volume),
        "warning": record["warnings"],
    })  # fmt: skip
