"""Simulating a scan."""

from collections.abc import Mapping
from typing import Any

from volrecon._api.reconstruction import make_venue
from volrecon._errors import InputError
from volrecon._execution import executor
from volrecon._execution.executor import Destination, Reports, Venue
from volrecon._execution.plan import Work
from volrecon._execution.progress import Progress
from volrecon._formats.geometry_file import with_files_read
from volrecon._formats.images import digest
from volrecon._formats.location import Location, PathLike
from volrecon._formats.scan import Scan, open_scan
from volrecon._formats.text import read_toml
from volrecon._formats.zarr_scan import PROJECTIONS, store_geometry
from volrecon._geometry import values
from volrecon._geometry.keys import KEYS, build_geometry
from volrecon._simulation.phantoms import build_phantom
from volrecon._simulation.projection import ProjectionStage
from volrecon._version import __version__

_ABOUT_STORED_IMAGES = ("transpose", "flip_rows", "flip_columns", "values", "air_level")


def simulate(
    description: PathLike | Mapping[str, Any],
    output: PathLike | None = None,
    *,
    client: Any = None,
    workers: int | None = None,
    memory: str | float | None = None,
    scratch: PathLike | None = None,
    overwrite: bool = False,
    verbose: bool = False,
) -> Scan:
    """Project an analytic phantom exactly: in memory, or into a scan store at `output`.

    `description` is a TOML file, or a mapping like it, with `shape` (views, rows, columns), `geometry` and `phantom`.
    """
    return Simulation(description).run(
        output, make_venue(client, workers, memory, scratch), overwrite, Progress(verbose)
    )


class Simulation:
    def __init__(self, description: PathLike | Mapping[str, Any]) -> None:
        if isinstance(description, Mapping):
            table, folder, source, self._files = description, Location.of("."), "the description", []
        else:
            location = Location.of(description)
            table, folder, source, self._files = read_toml(location), location.parent, str(location), [location]
        try:
            values.table("the description", table, ("shape", "geometry", "phantom"))
            values.table(
                "geometry", table["geometry"], (), tuple(key for key in KEYS if key not in _ABOUT_STORED_IMAGES)
            )
            sides = values.numbers("shape", table["shape"], "views, rows, columns")
            views, rows, columns = (values.count("shape", side) for side in sides)
            self._keys = {**with_files_read(table["geometry"], folder, source), "values": "line_integrals"}
            self._geometry = build_geometry(self._keys, (views, rows, columns))
            self.phantom = build_phantom(table["phantom"])
        except InputError as problem:
            raise InputError(f"{source}: {problem}") from None

    def run(self, output: PathLike | None, venue: Venue, overwrite: bool, progress: Progress) -> Scan:
        stage = ProjectionStage(self.phantom, self._geometry)
        work = Work([stage], {stage.name: PROJECTIONS}, ("view", "row", "column"))
        heading = {
            "scan": "{} views of {} x {} pixels".format(*stage.shape),
            "geometry": self._geometry.describe(),
            "phantom": f"{len(self.phantom.ellipsoids)} ellipsoids",
        }
        if output is None:
            return Scan(executor.compute(work, venue, progress, heading)[0][stage.name], self._keys)
        location = Location.of(output)
        destination = Destination(location, "scan", overwrite, self._files, self._identity, self._conclude)
        executor.store(work, venue, progress, {**heading, "output": str(location)}, destination)
        return open_scan(output)

    def _identity(self) -> dict[str, Any]:
        geometry = digest([self._geometry.shape, *self._keys, *self._keys.values()])
        return {"the version": __version__, "the geometry": geometry, "the phantom": digest([self.phantom])}

    def _conclude(self, folder: Location, _: Reports) -> tuple[dict[str, Any], dict[str, Any]]:
        return {"version": __version__, "geometry": store_geometry(folder, self._keys)}, {}
