"""Converting any input to a scan store."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from volrecon._api.reconstruction import make_venue, require_scan
from volrecon._execution import executor
from volrecon._execution.executor import Destination, Reports, Venue
from volrecon._execution.plan import Work
from volrecon._execution.progress import Progress
from volrecon._formats.images import Images
from volrecon._formats.location import Location, PathLike
from volrecon._formats.scan import Scan, open_scan
from volrecon._formats.zarr_scan import PROJECTIONS, VIEW_AXES, store_description
from volrecon._geometry.boxes import Box, Shape
from volrecon._stage import Cost, Inputs, Stage, halvings, view_chunk
from volrecon._version import __version__


def import_scan(
    scan: Scan,
    output: PathLike,
    *,
    client: Any = None,
    workers: int | None = None,
    memory: str | float | None = None,
    scratch: PathLike | None = None,
    overwrite: bool = False,
    verbose: bool = False,
) -> Scan:
    """Copy `scan`, with its geometry, flats and darks, to one zarr store that describes itself. No pixel changes."""
    return run_import(scan, output, make_venue(client, workers, memory, scratch), overwrite, Progress(verbose))


class _Copy(Stage):
    name, activity, reads_views, is_raw = PROJECTIONS, "copying", True, True
    is_worth_compressing = False  # noisy counts shrink little, and would be slower to write and to read

    def __init__(self, images: Images) -> None:
        self.shape, self.chunk, self.dtype = images.shape, view_chunk(images.shape), images.dtype.newbyteorder("<")

    def tiles(self) -> Iterator[Shape]:
        return halvings(self.shape, (8 * self.chunk[0], *self.shape[1:]), (self.chunk[0], *self.shape[1:]))

    def compute(self, box: Box, inputs: Inputs) -> NDArray:
        return inputs.views.source.images.read(np.arange(box[0].start, box[0].stop), box[1:], self.dtype)

    def cost(self, tile: Shape) -> Cost:
        size = math.prod(tile) * self.dtype.itemsize
        return Cost(2 * size, size, size / 1e9)


def run_import(scan: Scan, output: PathLike, venue: Venue, overwrite: bool, progress: Progress) -> Scan:
    contents, location = require_scan(scan)._contents, Location.of(output)

    def conclude(folder: Location, _: Reports) -> tuple[dict[str, Any], dict[str, Any]]:
        return {"version": __version__, **store_description(folder, contents)}, {}

    work = Work([_Copy(contents.images)], {PROJECTIONS: PROJECTIONS}, VIEW_AXES, scan._views)
    heading = {"scan": [f"{contents.images.label}: {scan._summary()}", contents.format], "output": str(location)}
    executor.store(
        work, venue, progress, heading, Destination(location, "scan", overwrite, scan._files, scan._identity, conclude)
    )
    return open_scan(output)
