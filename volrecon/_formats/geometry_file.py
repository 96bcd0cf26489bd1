"""The geometry file, and the same keys given in Python."""

import os
from collections.abc import Mapping
from typing import Any

from numpy.typing import NDArray

from volrecon._errors import InputError
from volrecon._formats.location import Location, PathLike
from volrecon._formats.readers.raw import read_small_npy
from volrecon._formats.tables import read_numbers
from volrecon._formats.text import read_toml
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
    for name, per_view in (("angles", 1), ("vectors", 12), ("detector_shifts", 2)):
        if isinstance(keys.get(name), str | os.PathLike):
            numbers = read_table(folder / os.fspath(keys[name]).strip(), per_view, name)
            read[name] = numbers.reshape(-1) if per_view == 1 and numbers.shape[1:] == (1,) else numbers
    return read


def read_table(location: Location, per_view: int, quantity: str) -> NDArray:
    if not (location.name.lower().endswith(".npy") and location.exists()):
        return read_numbers(location, per_view, quantity)
    return read_small_npy(location)
