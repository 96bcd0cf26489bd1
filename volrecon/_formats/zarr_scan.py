"""Projections in zarr: a plain array, or a group such as volrecon's scan store."""

import math
import os
from collections.abc import Mapping
from typing import Any

import numpy as np
import zarr
from numpy.typing import NDArray
from zarr.storage import FsspecStore, LocalStore

from volrecon._errors import InputError
from volrecon._formats.contents import Contents
from volrecon._formats.images import ArrayImages, Images, Part
from volrecon._formats.location import Location
from volrecon._formats.stores import finished_record, read_record
from volrecon._geometry.boxes import runs
from volrecon._geometry.selection import PER_VIEW_KEYS

PROJECTIONS = "projections"
_OBJECT_STORES = {"s3", "gs", "abfs"}
VIEW_AXES = ("view", "row", "column")
ZARR_MARKS = ("zarr.json", ".zarray", ".zgroup")


class ZarrImages(ArrayImages):
    @property
    def working_memory(self) -> int:
        # zarr decodes whole chunks, several at a time.
        together = min(zarr.config.get("async.concurrency"), self.array.nchunks)
        return (2 + together) * math.prod(self.array.chunks) * self.dtype.itemsize

    def _read_run(self, views: slice, part: Part, images: NDArray) -> None:
        try:
            super()._read_run(views, part, images)
        except (ValueError, RuntimeError) as problem:
            raise InputError(
                f"{self.label} has a damaged chunk among views {views.start} to {views.stop - 1} ({problem}). "
                "Copy it again."
            ) from None


def zarr_images(array: zarr.Array) -> Images:
    """An array from a user. One that zarr keeps on a disk or at a plain URL can be read by the workers themselves."""
    root = _root_of(array.store)
    if root is None:
        return ZarrImages(array)
    reopened = zarr.open_array(root.store(read_only=True), path=array.path, mode="r")
    return ZarrImages(reopened, root / array.path if array.path else root)


def _root_of(store: object) -> Location | None:
    """None where an address is not enough to open the store again, as with credentials that were typed in."""
    if isinstance(store, LocalStore):
        return Location.of(os.fspath(store.root))
    if not isinstance(store, FsspecStore):
        return None
    filesystem = getattr(store.fs, "sync_fs", store.fs)
    protocols = {filesystem.protocol} if isinstance(filesystem.protocol, str) else set(filesystem.protocol)
    if "file" in protocols:
        return Location.of(store.path)
    has_own_settings = filesystem.storage_options.keys() - {"asynchronous", "use_listings_cache"}
    if has_own_settings or not protocols & _OBJECT_STORES:
        return None
    return Location.of(filesystem.unstrip_protocol(store.path))


def open_zarr(location: Location) -> Contents:
    record = finished_record(location, "scan") if read_record(location) else {}
    try:
        node = zarr.open(location.store(read_only=True), mode="r")
        if isinstance(node, zarr.Array):
            return Contents(ZarrImages(node, location), "a zarr array")
        arrays = dict(node.arrays())
    except (ValueError, KeyError, TypeError, FileNotFoundError) as problem:
        raise InputError(f"{location} is not a sound zarr store: {problem}") from None
    if PROJECTIONS not in arrays:
        raise InputError(
            f"{location} is a zarr group with no array '{PROJECTIONS}'; it has: {', '.join(arrays) or 'none'}. "
            "Give the path of the array itself."
        )
    fields: dict[str, Images] = {
        role: ZarrImages(arrays[role], location / role) for role in ("flats", "darks") if role in arrays
    }
    stored = {name: np.asarray(arrays[name][...]) for name in PER_VIEW_KEYS if record and name in arrays}
    times = record.get("flat_times")
    return Contents(
        images=ZarrImages(arrays[PROJECTIONS], location / PROJECTIONS),
        format="a scan store" if record else "a zarr group",
        fields=fields,
        flat_times=None if times is None else np.array(times),
        keys={**record.get("geometry", {}), **stored},
        sources=record.get("sources", {}),
        assumed=record.get("assumed", {}),
        notes=record.get("notes", []),
        water=record.get("water"),
        unconfirmed=record.get("unconfirmed", []),
        warnings=record.get("input_warnings", []),
    )


def plain_keys(keys: Mapping[str, Any]) -> dict[str, Any]:
    """Geometry keys as JSON holds them, less those that have an entry for each view."""
    return {
        name: plain_keys(value) if isinstance(value, Mapping) else np.asarray(value).tolist()
        for name, value in keys.items()
        if name not in PER_VIEW_KEYS or isinstance(value, Mapping)
    }


def store_geometry(location: Location, keys: Mapping[str, Any]) -> dict[str, Any]:
    """Write the per-view keys as arrays of a scan store, and return the others for its record."""
    plain = plain_keys(keys)
    for name in keys.keys() - plain.keys():
        zarr.create_array((location / name).store(), data=np.asarray(keys[name], np.float64), overwrite=True)
    return plain


def store_description(location: Location, contents: Contents) -> dict[str, Any]:
    """Write all of `contents` but the views to a scan store, and return the part that goes in its record."""
    for role, field in contents.fields.items():
        shape = field.shape[::2] if field.is_sinogram else field.shape
        chunk = shape if field.is_sinogram else (1, *shape[1:])
        dtype = field.dtype.newbyteorder("<")
        array = zarr.create_array((location / role).store(), shape=shape, chunks=chunk, dtype=dtype, overwrite=True)
        for part in runs(0, shape[0], chunk[0]):
            array[part] = field.read(np.arange(part.start, part.stop), dtype=dtype).reshape(-1, *shape[1:])
    return {
        "geometry": store_geometry(location, contents.keys),
        "flat_times": None if contents.flat_times is None else contents.flat_times.tolist(),
        "sources": contents.sources,
        "assumed": contents.assumed,
        "notes": [f"imported from {contents.images.label}, {contents.format}", *contents.notes],
        "water": contents.water,
        "unconfirmed": contents.unconfirmed,
        "input_warnings": contents.warnings,
    }
