"""Making views readable where the tasks run."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

import numpy as np
import zarr
from zarr.codecs import Crc32cCodec, ZstdCodec

from volrecon._execution import runners
from volrecon._execution.failures import explained_failures
from volrecon._execution.setup import RunSetup
from volrecon._formats.checked_store import checked
from volrecon._formats.images import Images
from volrecon._formats.location import Location
from volrecon._formats.temporary import temporary_folder
from volrecon._formats.zarr_scan import ZarrImages
from volrecon._geometry.boxes import runs
from volrecon._scan.lazy import MOST_IN_MEMORY, Copy, LazyImages, computed_here

if TYPE_CHECKING:
    from distributed import Client

_CHUNK_PIXELS = 2**19
_CHUNKS_AT_A_TIME = 8
_MEMORY_SHARE = 0.05  # of the budget, for a computed copy


@contextmanager
def computed_once(images: Images, output: Location | None, setup: RunSetup) -> Iterator[Images]:
    """Tasks read each view several times, so a dask array is computed first: to scratch, or beside the output."""
    if not isinstance(images, LazyImages):
        yield images
        return
    root = setup.scratch_root or (output.resolved().parent if output else None)
    setup.progress.say("computing the dask array")
    with explained_failures():
        if setup.client is not None:
            with temporary_folder(root) as folder:
                yield _computed_on_cluster(images, folder / "views", setup.client)
        else:
            most = min(MOST_IN_MEMORY, _MEMORY_SHARE * (setup.memory or math.inf))
            with computed_here(images, None if root is None or root.is_remote else root, setup.workers, most) as copy:
                yield copy


def _new_array(images: Images, location: Location) -> zarr.Array:
    views = min(images.shape[0], max(1, _CHUNK_PIXELS // math.prod(images.shape[1:])))
    location.remove()
    return zarr.create_array(
        location.store(),
        shape=images.shape,
        chunks=(views, *images.shape[1:]),
        dtype=images.dtype,
        compressors=[ZstdCodec(), Crc32cCodec()],
        config={"write_empty_chunks": True},
    )


def _computed_on_cluster(images: LazyImages, location: Location, client: "Client") -> Images:
    target = _new_array(images, location)
    runners.cluster_members(client, lambda _: None)
    runners.check_workers(client, [location])
    if images.owner is None or images.owner.scheduler.address == client.scheduler.address:
        images.array.rechunk(target.chunks).store(target, lock=False, scheduler=images.owner or client)
        return Copy(_opened(target, location))
    with computed_here(images) as copy:  # it lives on another cluster
        return Copy(copied_for_workers(copy, location))


def copied_for_workers(images: Images, location: Location) -> Images:
    """Views that only this process can read, chunked into zarr."""
    target = _new_array(images, location)
    for part in runs(0, images.shape[0], _CHUNKS_AT_A_TIME * target.chunks[0]):
        target[part] = images.read(np.arange(part.start, part.stop), dtype=images.dtype)
    return _opened(target, location)


def _opened(array: zarr.Array, location: Location) -> Images:
    return ZarrImages(checked(array, location, is_complete=True), location, is_complete=True)
