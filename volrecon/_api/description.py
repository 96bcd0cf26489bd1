"""Describing a scan or a volume."""

from typing import Any

import numpy as np

from volrecon._api import records
from volrecon._api.reconstruction import Reconstruction
from volrecon._errors import InputError
from volrecon._execution.progress import format_table
from volrecon._formats.contents import Contents
from volrecon._formats.geometry_file import GeometrySource
from volrecon._formats.location import Location, PathLike
from volrecon._formats.scan import Scan, open_contents
from volrecon._formats.stores import read_record
from volrecon._formats.volume import Volume, describe_grid, open_volume


def info(
    subject: Scan | Volume | PathLike,
    geometry: GeometrySource = None,
    *,
    flats: Any = None,
    darks: Any = None,
    dataset: str | None = None,
    raw: str | None = None,
    sinograms: bool = False,
) -> str:
    """What volrecon understands of a scan and where each value came from, or how a volume was made, as text for people.

    A scanner's header file is enough. The options are those of `open_scan`.
    """
    if isinstance(subject, Scan | Volume):
        return _volume(subject) if isinstance(subject, Volume) else _scan(subject)
    if read_record(Location.of(subject)).get("kind") == "volume":
        return _volume(open_volume(subject))
    contents, geometry = open_contents(subject, geometry, dataset, raw, sinograms)
    try:
        return _scan(Scan(contents, geometry, flats=flats, darks=darks))
    except InputError as problem:
        if geometry is not None:
            raise
        size = "{} images of {} x {} pixels".format(*contents.images.shape)
        return format_table(
            {
                "scan": [f"{contents.images.label}: {size}", *contents.notes],
                **_understood(contents),
                "lacking": str(problem),
            }
        )


def _understood(contents: Contents) -> dict[str, Any]:
    def shown(value: Any) -> str:
        if isinstance(value, dict):
            return ", ".join(f"{name} {shown(item)}" for name, item in value.items())
        if np.size(value) > 3:
            return f"{len(value)} views" + (f", {value[0]:.6g} to {value[-1]:.6g}" if np.ndim(value) == 1 else "")
        return ", ".join(f"{item:.7g}" if isinstance(item, float) else str(item) for item in np.ravel(value).tolist())

    fields = [f"{field.shape[0]} {role}" for role, field in contents.fields.items()]
    keys = [
        f"{key} = {shown(value)}  ({contents.sources.get(key, 'the input')})" for key, value in contents.keys.items()
    ]
    return {"format": ", ".join([contents.format, contents.images.dtype.name, *fields]), "keys": keys}


def _scan(scan: Scan) -> str:
    try:
        rows = Reconstruction(scan, is_dry=True).heading()
    except InputError as problem:
        rows = {
            "scan": [scan._summary(), *scan._notes],
            "geometry": scan._geometry.describe(),
            "method": f"none: {problem}",
        }
    return format_table({"scan": rows.pop("scan"), **_understood(scan._contents), **rows})


def volume_rows(volume: Volume) -> dict[str, Any]:
    record = volume.record
    return {
        "volume": f"{describe_grid(volume.shape, volume.voxel_size)}, in {record['units']}",
        "origin": "z {:.6g}, y {:.6g}, x {:.6g} mm".format(*volume.origin),
        "scan": [record["input"], *record["notes"]],
        "corrections": records.listed(record["corrections"]),
        "method": [f"{record['method']} of volrecon {record['version']}", *records.listed(record["settings"])],
        **records.summary(volume),
    }


def _volume(volume: Volume) -> str:
    return format_table({**volume_rows(volume), "warning": volume.record["warnings"]})
