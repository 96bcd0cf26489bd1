"""The geometry file, and the same keys given in Python."""

import os
from collections.abc import Mapping
from typing import Any

from volrecon._errors import InputError
from volrecon._formats.location import Location, PathLike
from volrecon._formats.text import read_numbers, read_toml
from volrecon._geometry.keys import check_names

GeometrySource = PathLike | Mapping[str, Any] | None


def read_keys(geometry: GeometrySource) -> tuple[dict[str, Any], str]:
    """The keys, with the files that they name read in, and what to call their source in a message."""
    if geometry is None:
        return {}, "the geometry"
    if isinstance(geometry, Mapping):
        return with_files_read(geometry, Location.of("."), "the geometry"), "the geometry"
    location = Location.of(geometry)
    return with_files_read(read_toml(location), location.parent, str(location)), str(location)


def with_files_read(keys: Mapping[str, Any], folder: Location, source: str) -> dict[str, Any]:
    read = dict(keys)
    try:
        check_names(keys)
    except InputError as problem:
        raise InputError(f"{source}: {problem}") from None
    if isinstance(keys.get("angles"), str | os.PathLike):
        read["angles"] = read_numbers(folder / os.fspath(keys["angles"]).strip(), 1)[:, 0]
    return read
