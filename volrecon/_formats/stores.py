"""What volrecon's zarr groups, scans and volumes alike, say about themselves."""

import json
import re
from collections.abc import Mapping
from typing import Any, TypeAlias

from volrecon._errors import InputError
from volrecon._formats.checksums import seal_of
from volrecon._formats.location import Location
from volrecon._formats.stored_array import METADATA

FORMAT_VERSIONS = {"volume": 2, "scan": 2}
SCAN_ARRAYS = ("projections", "flats", "darks", "angles", "vectors", "detector_shifts")  # all that version 1 had
REPLACEMENT = ".volrecon-new"  # the folder within a store in which its successor is built
CHANGED_METADATA = (
    "the metadata of {} do not match their checksum. Unless you edited them, they are damaged: copy the store again."
)
Record: TypeAlias = dict[str, Any]  # JSON
_LARGEST_METADATA = 2**28  # bytes


def read_attributes(location: Location) -> Record:
    """The attributes of the zarr 3 group at `location`; none if there is no such group."""
    try:
        file = location / METADATA
        attributes = json.loads(file.read_bytes())["attributes"] if file.size() < _LARGEST_METADATA else {}
    except (FileNotFoundError, NotADirectoryError, IsADirectoryError, ValueError, KeyError, TypeError, RecursionError):
        return {}
    return attributes if isinstance(attributes, dict) else {}


def read_record(location: Location) -> Record:
    """What volrecon noted in a store of its own; nothing for anything else."""
    record = read_attributes(location).get("volrecon")
    return record if isinstance(record, dict) and record.get("kind") in tuple(FORMAT_VERSIONS) else {}


def write_record(
    location: Location,
    kind: str,
    record: Mapping[str, object],
    attributes: Mapping[str, object] | None = None,
    is_durable: bool = False,
) -> None:
    record = {**record, "kind": kind, "format_version": FORMAT_VERSIONS[kind]}
    sealed = json.loads(json.dumps({**(attributes or {}), "volrecon": record}, allow_nan=False))
    sealed["volrecon"]["seal"] = _seal(sealed)
    group = {"zarr_format": 3, "node_type": "group", "attributes": sealed}
    (location / METADATA).write_bytes(json.dumps(group, indent=1).encode(), is_durable=is_durable)


def _seal(attributes: Record) -> int:
    """Of what volrecon wrote. Other programs may add attributes of their own."""
    record = {name: value for name, value in attributes["volrecon"].items() if name != "seal"}
    return seal_of([record, attributes.get("ome", {}).get("multiscales")])


def is_as_written(location: Location) -> bool:
    """Whether the metadata of a store of version 2 or later match their checksum."""
    attributes = read_attributes(location)
    return isinstance(attributes.get("ome", {}), dict) and attributes["volrecon"].get("seal") == _seal(attributes)


def array_names(location: Location) -> list[str]:
    """The arrays that the record at `location` claims. Nothing else there is volrecon's to remove."""
    attributes = read_attributes(location)
    record = read_record(location)
    try:
        if "arrays" in record or not record:
            names = list(record.get("arrays", ()))
        elif record["kind"] == "scan":
            names = [name for name in SCAN_ARRAYS if (location / name / METADATA).exists()]
        elif record.get("finished"):
            names = [level["path"] for level in attributes["ome"]["multiscales"][0]["datasets"]]
        else:
            names = ["0", *(name.removeprefix("level") for name in record.get("tiles", ()) if name.startswith("level"))]
    except (LookupError, TypeError, AttributeError) as problem:
        raise InputError(f"{location / METADATA} is damaged ({problem!r}). Copy the store again.") from None
    return plain_names(names)


def plain_names(names: list[str]) -> list[str]:
    """A damaged record must not lead out of its store."""
    return [name for name in names if isinstance(name, str) and re.fullmatch(r"\w+", name)]


def whole_store(location: Location) -> Location:
    """Where the arrays of the store at `location` lie: there, except while they are being replaced."""
    return location / REPLACEMENT if "retired" in read_record(location) else location


def finished_record(location: Location, kind: str | None = None) -> Record:
    record = read_record(location)
    if not record:
        if (location / METADATA).exists() and not read_attributes(location):
            raise InputError(f"{location} is not a volrecon {kind or 'store'}, or its {METADATA} is damaged.")
        problem = f"is not a volrecon {kind or 'store'}" if location.exists() else "does not exist"
        raise InputError(f"{location} {problem}. Check the name.")
    if kind and record["kind"] != kind:
        raise InputError(f"{location} is a {record['kind']}, not a {kind}. Check the order of the arguments.")
    newest = FORMAT_VERSIONS[record["kind"]]
    if record.get("format_version") not in range(1, newest + 1):
        raise InputError(
            f"{location} has format version {record.get('format_version')}, and this release reads up to {newest}. "
            "Upgrade volrecon."
        )
    if not record.get("finished"):
        raise InputError(f"{location} is unfinished. Run the command that makes it again; it goes on where it stopped.")
    return record
