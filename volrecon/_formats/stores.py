"""What volrecon's zarr groups, scans and volumes alike, say about themselves."""

import json
from typing import Any

from volrecon._errors import InputError
from volrecon._formats.location import Location

FORMAT_VERSIONS = {"volume": 1, "scan": 1}
METADATA = "zarr.json"


def read_attributes(location: Location) -> dict[str, Any]:
    """The attributes of the zarr 3 group at `location`; none if there is no such group."""
    try:
        attributes = json.loads((location / METADATA).read_bytes())["attributes"]
    except (FileNotFoundError, NotADirectoryError, ValueError, KeyError, TypeError, RecursionError):
        return {}
    return attributes if isinstance(attributes, dict) else {}


def read_record(location: Location) -> dict[str, Any]:
    """What volrecon noted in a store of its own; nothing for anything else."""
    record = read_attributes(location).get("volrecon")
    return record if isinstance(record, dict) and record.get("kind") in tuple(FORMAT_VERSIONS) else {}


def write_record(location: Location, kind: str, record: dict[str, Any], **attributes: Any) -> None:
    record = {"kind": kind, "format_version": FORMAT_VERSIONS[kind], **record}
    group = {"zarr_format": 3, "node_type": "group", "attributes": {**attributes, "volrecon": record}}
    (location / METADATA).write_bytes(json.dumps(group, indent=1, allow_nan=False).encode())


def finished_record(location: Location, kind: str) -> dict[str, Any]:
    record = read_record(location)
    if not record:
        problem = f"is not a volrecon {kind}" if location.exists() else "does not exist"
        raise InputError(f"{location} {problem}. Check the name.")
    if record["kind"] != kind:
        raise InputError(f"{location} is a {record['kind']}, not a {kind}. Check the order of the arguments.")
    if record.get("format_version") not in range(1, FORMAT_VERSIONS[kind] + 1):
        raise InputError(
            f"{location} has format version {record.get('format_version')}, and this release reads up to "
            f"{FORMAT_VERSIONS[kind]}. Upgrade volrecon."
        )
    if not record.get("finished"):
        raise InputError(f"{location} is unfinished. Run the command that makes it again; it goes on where it stopped.")
    return record
