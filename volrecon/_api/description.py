"""Describing a scan or a volume."""

from collections.abc import Mapping, Sequence

import numpy as np

from volrecon._api import records
from volrecon._api.opening import open_contents, scan_from, select_views
from volrecon._api.reference import takes
from volrecon._api.request import check_request, plan_unseen
from volrecon._errors import InputError
from volrecon._execution.progress import Table, format_table
from volrecon._formats.contents import Contents
from volrecon._formats.location import Location, PathLike
from volrecon._formats.stores import read_record
from volrecon._formats.volume import Volume, describe_volume, length_unit, open_volume
from volrecon._options.declaration import checked
from volrecon._options.groups import OpenOptions, ViewOptions, ViewRange
from volrecon._scan.scan import FieldLike, GeometryLike, Scan, data_of


@takes(OpenOptions, ViewOptions)
def info(
    subject: Scan | Volume | PathLike,
    geometry: GeometryLike = None,
    *,
    flats: FieldLike = None,
    darks: FieldLike = None,
    dataset: str | None = None,
    raw: str | None = None,
    sinograms: bool = False,
    axes: str | Sequence[str] | None = None,
    views: ViewRange | None = None,
) -> str:
    """What volrecon understands of a scan and where each value came from, or how a volume was made, as text for people.

    Arguments:
      subject: a scan, a volume, or the path of either. A scanner's header file is enough.
    """
    return describe(subject, locals())


def describe(subject: Scan | Volume | PathLike, arguments: Mapping[str, object]) -> str:
    if isinstance(subject, Volume):
        return _volume(subject)
    if isinstance(subject, Scan):
        return _scan(select_views(subject, arguments))
    if read_record(Location.of(subject)).get("kind") == "volume":
        return _volume(open_volume(subject))
    options = checked(OpenOptions, arguments)
    contents, geometry = open_contents(subject, options)
    try:
        scan = scan_from(subject, contents, geometry, options)
    except InputError as problem:
        if geometry is not None:
            raise
        return _incomplete_scan(contents, problem)
    return _scan(select_views(scan, arguments))


def _incomplete_scan(contents: Contents, problem: InputError) -> str:
    size = "{} images of {} x {} pixels".format(*contents.images.shape)
    scan = [f"{contents.images.label}: {size}", *contents.notes]
    return format_table({"scan": scan, **_understood(contents), "lacking": str(problem)})


def _understood(contents: Contents) -> Table:
    fields = [f"{field.shape[0]} {role}" for role, field in contents.fields.items()]
    keys = [
        f"{key} = {_shown(value)}  ({contents.sources.get(key, 'the input')})" for key, value in contents.keys.items()
    ]
    return {"format": ", ".join([contents.format, contents.images.dtype.name, *fields]), "keys": keys}


def _shown(value: object) -> str:
    if isinstance(value, dict):
        return ", ".join(f"{name} {_shown(item)}" for name, item in value.items())
    array = np.asarray(value)
    if array.size > 3:
        return f"{len(array)} views" + (f", {array[0]:.6g} to {array[-1]:.6g}" if array.ndim == 1 else "")
    return ", ".join(f"{item:.7g}" if isinstance(item, float) else str(item) for item in array.ravel().tolist())


def _scan(scan: Scan) -> str:
    data = data_of(scan, may_be_absent=True)
    try:
        rows = dict(records.heading(plan_unseen(check_request(scan, {}, may_be_absent=True))))
    except InputError as problem:
        rows = {
            "scan": [data.summary(), *data.notes],
            "geometry": data.geometry.describe(),
            "method": f"none: {problem}",
        }
    return format_table({"scan": rows.pop("scan"), **_understood(data.contents), **rows})


def volume_rows(volume: Volume) -> Table:
    record = volume.record
    return {
        "volume": f"{describe_volume(volume)}, in {record['units']}",
        "origin": "z {:.6g}, y {:.6g}, x {:.6g} ".format(*volume.origin) + length_unit(volume),
        "scan": [record["input"], *record["notes"]],
        "corrections": records.listed(record["corrections"]),
        "method": [f"{record['method']} of volrecon {record['version']}", *records.listed(record["settings"])],
        **records.summary(volume),
    }


def _volume(volume: Volume) -> str:
    try:
        return format_table({**volume_rows(volume), "warning": volume.record["warnings"]})
    except (LookupError, TypeError, ValueError, AttributeError) as problem:  # a stored record may hold any JSON
        raise InputError(f"the volume's record is damaged ({problem!r}). Copy or reconstruct it again.") from None
