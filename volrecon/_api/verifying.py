"""Checking a store."""

import itertools

from volrecon._errors import InputError
from volrecon._formats.location import Location, PathLike
from volrecon._formats.store_arrays import faults
from volrecon._formats.stores import array_names, finished_record, whole_store

_MOST_NAMED = 20


def verify(path: PathLike) -> str:
    """Read every chunk of a volume or a scan store, and check it. Returns a line for people.

    Raises `InputError`, with the names of the files, if anything is absent or damaged.

    Arguments:
      path: the store's folder or URL.
    """
    store = whole_store(Location.of(path))
    record = finished_record(store)
    found = faults(store, record)
    if named := list(itertools.islice(found, _MOST_NAMED)):
        if others := sum(1 for _ in found):
            named.append(f"and {others:,} more")
        listing = "".join(f"\n  {fault}" for fault in named)
        raise InputError(f"{store} is damaged. Copy these files again, or make it anew:{listing}")
    arrays = ", ".join(array_names(store))
    if record["format_version"] == 1:
        caveat = "Format version 1 has no checksums, so a changed value would pass."
        return f"{store}: every chunk of {arrays} decodes. {caveat}"
    return f"{store}: every chunk of {arrays} matches its checksum."
