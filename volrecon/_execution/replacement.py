"""Putting a finished store in the place of an older one, so that one of them opens, whole, at every instant.

The new store is built in a folder within the old. One atomic write of the old one's metadata then makes it point
there. Only after that do the old arrays go, and the new ones are linked in one file at a time. No folder is renamed
and no file of the user's is touched, so this holds on a mount point and on an object store too. Any step can be
repeated, and so a later run can finish what a killed one began.
"""

import copy
from concurrent.futures import ThreadPoolExecutor

from volrecon._errors import InputError
from volrecon._formats.location import Location
from volrecon._formats.stored_array import CHUNKS_IN_FLIGHT, METADATA, own_files, remove_array
from volrecon._formats.stores import REPLACEMENT, array_names, plain_names, read_attributes, read_record, write_record


def check_names_are_free(store: Location, names: list[str]) -> None:
    """Refuse to put an array where the user keeps something."""
    for name in sorted(set(names) - set(array_names(store))):
        if (store / name).exists():
            raise InputError(f"{store / name} is in the way, and volrecon did not write it. Move that out first.")


def replace_store(store: Location) -> None:
    successor = store / REPLACEMENT
    check_names_are_free(store, array_names(successor))
    # After a power cut, the old store must not be gone while the new one is only in the cache.
    files = [successor / name / file for name in array_names(successor) for file in own_files(successor / name)]
    with ThreadPoolExecutor(CHUNKS_IN_FLIGHT) as pool:
        list(pool.map(Location.flush, [*files, successor / METADATA]))

    attributes = copy.deepcopy(read_attributes(successor))
    record = attributes.pop("volrecon")
    for multiscale in attributes.get("ome", {}).get("multiscales", []):
        for level in multiscale["datasets"]:
            level["path"] = f"{REPLACEMENT}/{level['path']}"
    write_record(store, record["kind"], {**record, "retired": array_names(store)}, attributes, is_durable=True)
    complete_replacement(store)


def complete_replacement(store: Location) -> None:
    """For a `store` whose record has "retired" arrays."""
    successor = store / REPLACEMENT
    names = array_names(successor)
    for name in plain_names([*read_record(store)["retired"], *names]):
        remove_array(store / name)
    for name in names:
        *chunks, metadata = own_files(successor / name)
        with ThreadPoolExecutor(CHUNKS_IN_FLIGHT) as pool:
            sources = [successor / name / file for file in chunks]
            list(pool.map(Location.duplicate, sources, [store / name / file for file in chunks]))
        (successor / name / metadata).duplicate(store / name / metadata)
    (store / METADATA).write_bytes((successor / METADATA).read_bytes(), is_durable=True)
    remove_store(successor)


def remove_store(store: Location) -> None:
    """Its own files only. The record goes last, and is first marked unfinished."""
    if record := read_record(store):
        names = array_names(store)
        if record.get("finished"):
            write_record(store, record["kind"], {"finished": False, "arrays": names})
        for name in names:
            remove_array(store / name)
        (store / METADATA).remove_file()
    (store / METADATA).remove_partials()
    store.remove_if_empty()
