"""Simulating a scan."""

import os
from collections.abc import Mapping
from typing import Any

import numpy as np

from volrecon._api.reconstruction import make_venue
from volrecon._errors import InputError
from volrecon._execution import executor
from volrecon._execution.executor import Destination, Reports, Venue
from volrecon._execution.plan import Work
from volrecon._execution.progress import Progress
from volrecon._formats.geometry_file import read_table, with_files_read
from volrecon._formats.images import check_size, digest
from volrecon._formats.location import Location, PathLike
from volrecon._formats.readers.raw import read_small_npy
from volrecon._formats.scan import Scan, open_scan
from volrecon._formats.text import read_toml
from volrecon._formats.volume import Volume, coordinates, open_volume
from volrecon._formats.zarr_scan import PROJECTIONS, VIEW_AXES, store_geometry
from volrecon._geometry import values
from volrecon._geometry.grid import Grid
from volrecon._geometry.keys import KEYS, build_geometry, is_auto
from volrecon._simulation.catalogue import build_phantom
from volrecon._simulation.phantoms import Phantom
from volrecon._simulation.projection import ProjectionStage
from volrecon._simulation.scanner import build_scanner
from volrecon._simulation.voxels import VoxelPhantom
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
    """Project an analytic phantom exactly, or a volume of voxels: in memory, or into a scan store at `output`.

    `description` is a TOML file, or a mapping like it, with `shape` (views, rows, columns), `geometry`, `phantom` and,
    for noise and other faults, `scanner`.
    """
    return Simulation(description).run(
        output, make_venue(client, workers, memory, scratch), overwrite, Progress(verbose)
    )


def _read_description(description: PathLike | Mapping[str, Any]) -> tuple[Mapping[str, Any], Location, str]:
    """Its tables, the folder that its file names start from, and what to call it."""
    if isinstance(description, Mapping):
        return description, Location.of("."), "the description"
    location = Location.of(description)
    return read_toml(location), location.parent, str(location)


def _phantom(table: Any, folder: Location) -> Phantom:
    """A table, or the name of a file that holds one."""
    if isinstance(table, str):
        table = read_toml(folder / table)
    return build_phantom(table.get("phantom", table) if isinstance(table, Mapping) else table)


def _voxel_phantom(table: Mapping[str, Any], folder: Location) -> VoxelPhantom:
    """A volume that volrecon made, or a .npy file or an array with its `voxel_size`."""
    values.table("a phantom of voxels", table, ("volume",), ("voxel_size", "center"))
    voxels, size, center = table["volume"], table.get("voxel_size"), table.get("center")
    if isinstance(voxels, str | os.PathLike):
        place = folder / os.fspath(voxels)
        voxels = read_small_npy(place) if place.exists() and not place.is_folder() else open_volume(place.address)
    if isinstance(voxels, Volume):
        if voxels.record["units"] != "1/mm":
            raise InputError("the phantom's volume is in Hounsfield units. Give one in 1/mm.")
        size = voxels.voxel_size if size is None else size
        center = [axis.mean() for axis in coordinates(voxels)] if center is None else center
    if np.ndim(voxels) != 3:
        raise InputError("the phantom's volume must have the axes [z, y, x].")
    size = values.numbers("the phantom's voxel_size", size, "z, y, x", positive=True, one_for_all=True)
    return VoxelPhantom(
        voxels,
        Grid(np.shape(voxels), size, values.numbers("center", (0, 0, 0) if center is None else center, "z, y, x")),
    )


def read_phantom(description: PathLike | Mapping[str, Any]) -> Phantom:
    table, folder, _ = _read_description(description)
    return _phantom(table.get("phantom", table), folder)


class Simulation:
    def __init__(self, description: PathLike | Mapping[str, Any]) -> None:
        table, folder, source = _read_description(description)
        self._files = [] if isinstance(description, Mapping) else [Location.of(description)]
        try:
            values.table("the description", table, ("shape", "geometry", "phantom"), ("scanner",))
            values.table(
                "geometry", table["geometry"], (), tuple(key for key in KEYS if key not in _ABOUT_STORED_IMAGES)
            )
            if any(map(is_auto, table["geometry"].values())):
                raise InputError('a simulation has no views in which to find a value. Give numbers in place of "auto".')
            sides = values.numbers("shape", table["shape"], "views, rows, columns")
            views, rows, columns = (values.count("shape", side) for side in sides)
            check_size("it", (views, rows, columns))
            self._keys = {**with_files_read(table["geometry"], folder, source), "values": "line_integrals"}
            self._geometry = build_geometry(self._keys, (views, rows, columns))
            has_voxels = isinstance(table["phantom"], Mapping) and "volume" in table["phantom"]
            self.phantom: Any = (_voxel_phantom if has_voxels else _phantom)(table["phantom"], folder)
            scanner = table.get("scanner", {})
            if isinstance(scanner, Mapping) and isinstance(scanner.get("spectrum"), str):
                scanner = {**scanner, "spectrum": read_table(folder / scanner["spectrum"], 2)}
            self._scanner = build_scanner(scanner, self._geometry)
        except InputError as problem:
            raise InputError(f"{source}: {problem}") from None

    def run(self, output: PathLike | None, venue: Venue, overwrite: bool, progress: Progress) -> Scan:
        stage = ProjectionStage(self.phantom, self._geometry, self._scanner)
        work = Work([stage], {stage.name: PROJECTIONS}, VIEW_AXES)
        heading = {
            "scan": "{} views of {} x {} pixels".format(*stage.shape),
            "geometry": self._geometry.describe(),
            "phantom": str(self.phantom),
        }
        if output is None:
            return Scan(executor.compute(work, venue, progress, heading)[0][stage.name], self._keys)
        location = Location.of(output)
        destination = Destination(location, "scan", overwrite, self._files, self._identity, self._conclude)
        executor.store(work, venue, progress, {**heading, "output": str(location)}, destination)
        return open_scan(output)

    def _identity(self) -> dict[str, Any]:
        geometry = digest([self._geometry.shape, *self._keys, *self._keys.values()])
        return {
            "the version": __version__,
            "the geometry": geometry,
            "the phantom or the scanner": digest([*self.phantom.contents(), self._scanner]),
        }

    def _conclude(self, folder: Location, _: Reports) -> tuple[dict[str, Any], dict[str, Any]]:
        return {"version": __version__, "geometry": store_geometry(folder, self._keys)}, {}
