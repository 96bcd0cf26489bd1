"""Opening the arrays of a finished store, and checking all their chunks."""

import itertools
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import zarr

from volrecon._errors import InputError
from volrecon._formats.checked_store import ZARR_FAULTS, checked, codec_names, file_counts
from volrecon._formats.checksums import TAIL, Damaged, checked_body, placed, total
from volrecon._formats.location import Location
from volrecon._formats.stored_array import CHUNKS_IN_FLIGHT, METADATA, StoredArray
from volrecon._formats.stores import Record, array_names, is_as_written

_AT_A_TIME = 1024  # chunks that are handed to the threads


def array_entry(array: StoredArray, checksum: int) -> dict[str, object]:
    """What a finished store's record says of an array."""
    return {"shape": list(array.shape), "chunks": list(array.chunk), "dtype": array.dtype, "checksum": checksum}


def open_array(store: Location, record: Record, name: str) -> zarr.Array:
    """Its reads raise `Damaged`."""
    location = store / name
    try:
        array = zarr.open_array(location.store(read_only=True), mode="r", zarr_format=3)
        if record["format_version"] > 1:
            entry = record["arrays"][name]
            found = [list(array.shape), list(array.chunks), array.dtype.str, codec_names(array)[-1]]
            if found != [entry["shape"], entry["chunks"], entry["dtype"], "crc32c"]:
                raise ValueError("it is not what the store's record describes")
    except ZARR_FAULTS as problem:
        raise InputError(f"{location / METADATA} is missing or damaged ({problem}). Copy the store again.") from None
    # Version 1 left out those chunks of a scan's small arrays that were all zeros.
    is_complete = record["format_version"] > 1 or record["kind"] == "volume" or name == "projections"
    return checked(array, location, is_complete)


def faults(store: Location, record: Record) -> Iterator[str]:
    """Reads everything, and yields what is wrong."""
    has_checksums = record["format_version"] > 1
    if has_checksums and not is_as_written(store):
        yield f"{store / METADATA} does not match its checksum"
    for name in array_names(store):
        try:
            array = open_array(store, record, name)
        except InputError:
            yield f"{store / name / METADATA} is missing or damaged"
            continue
        check = partial(_checksum_term, store / name) if has_checksums else partial(_decode, store / name, array)
        places = itertools.product(*map(range, file_counts(array)))
        checksum = 0
        is_sound = True
        with ThreadPoolExecutor(CHUNKS_IN_FLIGHT) as pool:
            while batch := list(itertools.islice(places, _AT_A_TIME)):
                for result in pool.map(check, batch):
                    if isinstance(result, str):
                        is_sound = False
                        yield result
                    else:
                        checksum = total([checksum, result])
        if has_checksums and is_sound and checksum != record["arrays"][name].get("checksum"):
            yield f"{store / name} has a chunk that is sound but belongs elsewhere"


def _key(place: tuple[int, ...]) -> str:
    return "/".join(map(str, ("c", *place)))


def _checksum_term(array: Location, place: tuple[int, ...]) -> int | str:
    file = array / _key(place)
    try:
        content = file.read_bytes()
        checked_body(content, file)
    except FileNotFoundError:
        return f"the chunk {file} is missing"
    except (Damaged, OSError) as problem:
        return str(problem)
    return placed(content[-TAIL:], _key(place))


def _decode(location: Location, array: zarr.Array, place: tuple[int, ...]) -> int | str:
    try:
        array.blocks[place]
    except Damaged as problem:
        return str(problem)
    except (*ZARR_FAULTS, OSError) as problem:
        return f"the chunk {location / _key(place)} cannot be decoded ({problem})"
    return 0
