"""Reconstructing a scan."""

import math
import time
import warnings
from collections.abc import Mapping
from dataclasses import asdict, replace
from typing import Any

from volrecon._corrections.findings import Findings
from volrecon._errors import InputError, ReconstructionWarning
from volrecon._execution import executor
from volrecon._execution.executor import Destination, Reports, Venue
from volrecon._execution.plan import Work
from volrecon._execution.progress import Progress, format_table, format_time
from volrecon._execution.pyramid import levels
from volrecon._formats.location import Location, PathLike
from volrecon._formats.scan import Scan
from volrecon._formats.volume import AXES, Volume, describe_grid, ome_metadata, open_volume
from volrecon._formats.zarr_scan import plain_keys
from volrecon._geometry.boxes import Shape
from volrecon._geometry.grid import GridRequest
from volrecon._methods import registry
from volrecon._methods.stage import VOLUME
from volrecon._version import __version__

# What decides a volume, beside the scan: the same names in Python, on the command line and in a batch file.
OPTIONS = ("method", "shape", "voxel_size", "grid_center", *registry.OPTIONS)


def reconstruct(
    scan: Scan,
    output: PathLike | None = None,
    *,
    method: str | None = None,
    filter: str | None = None,
    cutoff: float | None = None,
    interpolation: str | None = None,
    slice_thickness: float | None = None,
    iterations: int | None = None,
    shape: Any = None,
    voxel_size: Any = None,
    grid_center: Any = None,
    client: Any = None,
    workers: int | None = None,
    memory: str | float | None = None,
    scratch: PathLike | None = None,
    overwrite: bool = False,
    verbose: bool = False,
) -> Volume:
    """Reconstruct `scan` to linear attenuation in 1/mm: in memory, or as OME-Zarr at `output`.

    The options are those of `volrecon reconstruct`; `client` is a dask `Client` to run on, and `verbose` prints what
    the command prints. Voxels that the scan did not cover are 0, and are counted in the volume's record.

    Raises `InputError` for wrong input and `JobError` for a job that was cut short, and warns with
    `ReconstructionWarning`. Repeating a call that was cut short goes on from its finished tasks.
    """
    options = {
        "filter": filter, "cutoff": cutoff, "interpolation": interpolation, "slice_thickness": slice_thickness,
        "iterations": iterations,
    }  # fmt: skip
    job = Reconstruction(scan, method, shape=shape, voxel_size=voxel_size, grid_center=grid_center, **options)
    volume = job.run(output, make_venue(client, workers, memory, scratch), overwrite, Progress(verbose))
    for message in volume.record["warnings"]:
        warnings.warn(message, ReconstructionWarning, stacklevel=2)
    return volume


def estimate(
    scan: Scan, *, client: Any = None, workers: Any = None, memory: Any = None, **options: Any
) -> dict[str, float]:
    """What `volrecon reconstruct` would take with these options of `reconstruct`, without touching the data.

    The keys are tasks, bytes_read, bytes_written, scratch_bytes, peak_memory_bytes and seconds.
    """
    venue = make_venue(client, workers, memory, None, prefer_processes=True)
    return Reconstruction(scan, **options).dry_run(venue, Progress(False))


def make_venue(client: Any, workers: Any, memory: Any, scratch: Any, prefer_processes: bool = False) -> Venue:
    if client is not None and not hasattr(client, "scheduler_info"):
        raise InputError(f"client must be a dask.distributed Client, not {type(client).__name__}.")
    return Venue(client, workers, memory, None if scratch is None else Location.of(scratch), prefer_processes)


class Reconstruction:
    """A checked request: the scan, the method, its settings and the grid."""

    def __init__(
        self, scan: Scan, method: str | None = None, shape: Any = None, voxel_size: Any = None, grid_center: Any = None,
        **options: Any,
    ) -> None:  # fmt: skip
        if not isinstance(scan, Scan):
            raise InputError(f"expected a Scan, not {type(scan).__name__}. Make one with open_scan or Scan.")
        self.scan, self._request = scan, GridRequest(shape, voxel_size, grid_center)
        self._label = scan._views.images.label
        try:
            self.method, self._reason = registry.choose(scan._geometry, method)
            settings = registry.check_settings(self.method, options)
            self.recipe = registry.make_recipe(self.method, scan._geometry, self._request, settings)
        except InputError as problem:
            raise InputError(f"{self._label}: {problem}") from None
        used = registry.METHODS[self.method].options
        self.settings = {name: value for name, value in asdict(settings).items() if name in used}
        self.tiles: Mapping[str, Shape] = {}
        self._started = time.perf_counter()

    def work(self, is_stored: bool) -> Work:
        coarser = levels(self.recipe.grid.shape) if is_stored else []
        kept = {name: str(number) for number, name in enumerate([VOLUME, *(level.name for level in coarser)])}
        views = replace(self.scan._views, upright=self.recipe.upright)
        return Work([*self.recipe.stages, *coarser], kept, AXES, views, self.tiles)

    def heading(self) -> dict[str, Any]:
        grid, scan = self.recipe.grid, self.scan
        ranges = (
            f"{name} {axis[0]:.5g} to {axis[-1]:.5g}" for name, axis in zip(AXES, grid.coordinates(), strict=True)
        )
        settings = ", ".join(f"{name} {value}" for name, value in self.settings.items() if name != "slice_thickness")
        return {
            "scan": [f"{self._label}: {scan._summary()}", *scan._notes],
            "geometry": scan._geometry.describe(),
            "method": [f"{self.method}: {self._reason}", *self.recipe.notes, *([settings] if settings else [])],
            "grid": [describe_grid(grid.shape, grid.voxel_size), f"{', '.join(ranges)} mm"],
            "caution": list(self.recipe.warnings),
        }

    def identity(self) -> dict[str, Any]:
        grid = {f"the grid's {name.replace('_', ' ')}": list(value) for name, value in asdict(self.recipe.grid).items()}
        settings = {f"the {name.replace('_', ' ')}": value for name, value in self.settings.items()}
        return {"the version": __version__, **self.scan._identity(), "the method": self.method, **settings, **grid}

    def dry_run(self, venue: Venue, progress: Progress) -> dict[str, float]:
        plan = executor.make_plan(self.work(True), venue, True, progress)
        progress.say(format_table({**self.heading(), **plan.describe()}))
        return plan.figures()

    def run(self, output: PathLike | None, venue: Venue, overwrite: bool, progress: Progress) -> Volume:
        grid = self.recipe.grid
        if output is None:
            arrays, reports = executor.compute(self.work(False), venue, progress, self.heading())
            volume = Volume(arrays[VOLUME], grid.voxel_size, grid.origin, self._record(reports))
        else:
            location = Location.of(output)
            destination = Destination(
                location, "volume", overwrite, self.scan._files, self.identity,
                lambda _, reports: (self._record(reports), {"ome": ome_metadata(grid)}),
            )  # fmt: skip
            executor.store(self.work(True), venue, progress, {**self.heading(), "output": str(location)}, destination)
            volume = open_volume(output)
        progress.say(format_table(summary(volume)))
        return volume

    def _record(self, reports: Reports) -> dict[str, Any]:
        findings, voxels = Findings(), math.prod(self.recipe.grid.shape)
        for report in reports.values():
            findings.merge(report.findings)
        found, uncovered = (
            [*self.recipe.warnings, *findings.warnings(self.recipe.outer_edges)],
            reports[VOLUME].uncovered,
        )
        if uncovered == voxels:
            raise InputError(
                f"{self._label}: the scan covers no voxel of this grid. Leave out the grid options, or move it."
            )
        if self._request.is_placed and reports[VOLUME].uncovered_in_core:
            found.append(f"the grid reaches beyond the scan: {_describe_uncovered(uncovered, voxels)}.")
        return {
            "version": __version__,
            "input": self._label,
            "input_shape": list(self.scan.shape),
            "geometry": plain_keys(self.scan._keys),
            "method": self.method,
            "settings": self.settings,
            "units": "1/mm",
            "notes": [*self.scan._notes, self.scan._geometry.describe(), *self.recipe.notes],
            "warnings": found,
            "uncovered_voxels": uncovered,
            "repaired_pixels": findings.repaired_pixels,
            "seconds": round(time.perf_counter() - self._started, 3),
            "stages": {
                name: {"computed": report.computed, "resumed": report.resumed, "task_seconds": round(report.seconds, 3)}
                for name, report in reports.items()
            },
        }


def _describe_uncovered(uncovered: int, voxels: int) -> str:
    return f"{uncovered:,} voxels ({uncovered / voxels:.1%}) are not covered by the scan and are set to 0"


def summary(volume: Volume) -> dict[str, Any]:
    record = volume.record
    computed, resumed = (sum(stage[name] for stage in record["stages"].values()) for name in ("computed", "resumed"))
    tasks = f"{computed:,} tasks" + (f", and {resumed:,} resumed from an earlier run" if resumed else "")
    uncovered = record["uncovered_voxels"]
    return {
        "done": f"{describe_grid(volume.shape, volume.voxel_size)} in {format_time(record['seconds'])}, {tasks}",
        "coverage": _describe_uncovered(uncovered, math.prod(volume.shape)) if uncovered else "every voxel",
    }
