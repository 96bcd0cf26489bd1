"""Reconstructing a scan."""

import math
import os
import time
import warnings
from collections.abc import Mapping
from dataclasses import asdict, replace
from functools import partial
from typing import Any

import numpy as np

from volrecon._api import records
from volrecon._api.calibration import Calibration
from volrecon._corrections import chain
from volrecon._corrections.findings import Findings
from volrecon._errors import InputError, ReconstructionWarning
from volrecon._execution import executor
from volrecon._execution.executor import ITERATIONS, Destination, Reports, Venue
from volrecon._execution.plan import Work
from volrecon._execution.progress import Progress, format_table
from volrecon._execution.pyramid import levels
from volrecon._formats.geometry_file import read_table
from volrecon._formats.images import AbsentImages
from volrecon._formats.location import Location, PathLike
from volrecon._formats.normalisation import over_time
from volrecon._formats.scan import Scan
from volrecon._formats.volume import AXES, Volume, describe_grid, ome_metadata, open_volume
from volrecon._formats.zarr_scan import plain_keys
from volrecon._geometry import values
from volrecon._geometry.boxes import Shape
from volrecon._geometry.grid import GridRequest
from volrecon._geometry.orbit import Orbit
from volrecon._methods import registry, selection
from volrecon._methods.surveys import surveys_for
from volrecon._options.declaration import checked, options_of
from volrecon._options.groups import GridOptions, Settings
from volrecon._stage import VOLUME
from volrecon._version import __version__

# What decides a volume, beside the scan: the same names in Python, on the command line and in a batch file.
OPTIONS = ("method", "shape", "voxel_size", "grid_center", *options_of(Settings), *chain.OPTIONS, "hounsfield")


def reconstruct(
    scan: Scan,
    output: PathLike | None = None,
    *,
    method: str | None = None,
    filter: str | None = None,
    cutoff: float | None = None,
    interpolation: str | None = None,
    slice_thickness: float | None = None,
    oversampling: float | None = None,
    iterations: int | None = None,
    tolerance: float | None = None,
    start: str | None = None,
    relaxation: float | None = None,
    non_negative: bool | None = None,
    subsets: int | None = None,
    regularization: float | None = None,
    kernel: str | None = None,
    kernel_window: str | None = None,
    kernel_shape: float | None = None,
    shape: Any = None,
    voxel_size: Any = None,
    grid_center: Any = None,
    interpolate_flats: bool = False,
    outliers: bool = False,
    bad_views: bool = False,
    rings: bool | int = False,
    paganin: Any = None,
    beam_hardening: Any = None,
    spectrum: Any = None,
    crop: Any = None,
    binning: Any = None,
    extend_views: float | None = None,
    hounsfield: bool | float = False,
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
    options = {name: value for name, value in locals().items() if name in OPTIONS}
    venue = make_venue(client, workers, memory, scratch)
    volume = Reconstruction(scan, **options).run(output, venue, overwrite, Progress(verbose))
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
    return Reconstruction(scan, is_dry=True, **options).dry_run(venue, Progress(False))


def make_venue(client: Any, workers: Any, memory: Any, scratch: Any, prefer_processes: bool = False) -> Venue:
    if client is not None and not hasattr(client, "scheduler_info"):
        raise InputError(f"client must be a dask.distributed Client, not {type(client).__name__}.")
    return Venue(client, workers, memory, None if scratch is None else Location.of(scratch), prefer_processes)


def require_scan(scan: Any, may_be_absent: bool = False) -> Scan:
    if not isinstance(scan, Scan):
        raise InputError(f"expected a Scan, not {type(scan).__name__}. Make one with open_scan or Scan.")
    if isinstance(scan._views.images, AbsentImages) and not may_be_absent:
        raise InputError(scan._views.images.problem)
    return scan


class Reconstruction:
    """A checked request: the scan, its corrections, the method and the grid. A dry one never looks at the views."""

    def __init__(
        self, scan: Scan, method: str | None = None, shape: Any = None, voxel_size: Any = None, grid_center: Any = None,
        *, is_dry: bool = False, **options: Any,
    ) -> None:  # fmt: skip
        self._started, self.scan = time.perf_counter(), require_scan(scan, may_be_absent=is_dry)
        grid = checked(GridOptions, {"shape": shape, "voxel_size": voxel_size, "grid_center": grid_center})
        self._request, self._label = (
            GridRequest(grid.shape, grid.voxel_size, grid.grid_center),
            scan._views.images.label,
        )
        self.tiles: Mapping[str, Shape] = {}
        if isinstance(spectrum := options.get("spectrum"), str | os.PathLike):
            options["spectrum"] = read_table(Location.of(spectrum), 2)
        try:
            self.corrections = chain.check_corrections(
                {name: options.pop(name, None) for name in chain.OPTIONS}, scan._geometry
            )
            self._water = self.corrections.spectrum.water if self.corrections.spectrum else scan._contents.water
            self._hounsfield = self._check_hounsfield(options.pop("hounsfield", None))
            self.method, self._reason = selection.choose(
                self.corrections.geometry(scan._geometry), checked(registry.MethodOptions, {"method": method}).method
            )
            settings = registry.check_settings(self.method, options)
            self._calibration = Calibration(scan)
            if self.corrections.interpolate_flats:
                flat_field = over_time(scan._views.flat_field, scan._contents, scan._views.orientation)
                self._calibration.source = replace(scan._views, flat_field=flat_field)
            self._settled = scan if is_dry else self._calibration.settle()
            self._geometry = self.corrections.geometry(self._settled._geometry)
            request = replace(self._request, look=None if is_dry else partial(self._calibration.look, self.corrections))
            self.recipe = selection.plan_method(self.method, self._geometry, request, settings)
        except InputError as problem:
            raise (problem if self._label in str(problem) else InputError(f"{self._label}: {problem}")) from None
        used = registry.METHODS[self.method].options
        self.settings = {name: value for name, value in asdict(settings).items() if name in used and value}
        guesses = [warning for warning in scan._contents.assumed.values() if warning]
        self._warnings = [*guesses, *self._calibration.warnings, *self.recipe.warnings]

    def _check_hounsfield(self, given: Any) -> float:
        """The attenuation of water, or 0 for a volume in 1/mm."""
        if given is True and self._water is None:
            raise InputError(
                "Hounsfield units need the attenuation of water. Give it in 1/mm, as in --hounsfield 0.0192."
            )
        if given is None or given is False:
            return 0.0
        return values.number("the attenuation of water", self._water if given is True else given, positive=True)

    def _applied(self) -> dict[str, Any]:
        return {**self.corrections.asked(), **({"hounsfield": self._hounsfield} if self._hounsfield else {})}

    def work(self, is_stored: bool) -> Work:
        coarser = levels(self.recipe.grid.shape) if is_stored else []
        kept = {name: str(number) for number, name in enumerate([VOLUME, *(level.name for level in coarser)])}
        places = self._geometry.angles if isinstance(self._geometry, Orbit) else np.arange(self.scan.shape[0])
        views = replace(
            self._calibration.source, corrections=self.corrections, places=places, upright=self.recipe.upright
        )
        stages = [*surveys_for(self.corrections, self.scan.shape), *self.recipe.stages, *coarser]
        return Work(stages, kept, AXES, views, self.tiles, self._hounsfield, self.recipe.loop)

    def heading(self) -> dict[str, Any]:
        grid, scan = self.recipe.grid, self.scan
        ranges = (
            f"{name} {axis[0]:.5g} to {axis[-1]:.5g}" for name, axis in zip(AXES, grid.coordinates(), strict=True)
        )
        return {
            "scan": [f"{self._label}: {scan._summary()}", *scan._notes],
            "geometry": [self._geometry.describe(), *self._calibration.notes],
            "corrections": records.listed(self._applied()),
            "method": [f"{self.method}: {self._reason}", *self.recipe.notes, *records.listed(self.settings)],
            "grid": [describe_grid(grid.shape, grid.voxel_size), f"{', '.join(ranges)} mm"],
            "caution": self._warnings,
        }

    def identity(self) -> dict[str, Any]:
        grid = {f"the grid's {name.replace('_', ' ')}": list(value) for name, value in asdict(self.recipe.grid).items()}
        settings = {f"the {name.replace('_', ' ')}": value for name, value in self.settings.items()}
        method = {"the method": self.method, "the corrections": self._applied(), **settings}
        return {"the version": __version__, **self.scan._identity(), **method, **grid}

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
                lambda _, reports: (self._record(reports), {"ome": ome_metadata(grid, self._units)}),
            )  # fmt: skip
            executor.store(self.work(True), venue, progress, {**self.heading(), "output": str(location)}, destination)
            volume = open_volume(output)
        progress.say(format_table(records.summary(volume)))
        return volume

    @property
    def _units(self) -> str:
        return "HU" if self._hounsfield else "1/mm"

    def _record(self, reports: Reports) -> dict[str, Any]:
        findings, voxels, uncovered = Findings(), math.prod(self.recipe.grid.shape), reports[VOLUME].uncovered
        for report in reports.values():
            findings.merge(report.findings)
        found = [*self._warnings, *findings.warnings(self.recipe.outer_edges)]
        if uncovered == voxels:
            raise InputError(
                f"{self._label}: the scan covers no voxel of this grid. Leave out the grid options, or move it."
            )
        if self._request.is_placed and reports[VOLUME].uncovered_in_core:
            found.append(
                f"the grid reaches beyond the scan: {records.describe_uncovered(uncovered, voxels, self._units)}."
            )
        return {
            "version": __version__,
            "input": self._label,
            "input_shape": list(self.scan.shape),
            "geometry": plain_keys(self._settled._keys),
            "method": self.method,
            "settings": self.settings,
            "corrections": self._applied(),
            "units": self._units,
            "water": self._hounsfield or self._water,
            "notes": [
                *self.scan._notes,
                self._geometry.describe(),
                *self._calibration.notes,
                *self.recipe.notes,
                *findings.remarks,
            ],
            "warnings": found,
            "uncovered_voxels": uncovered,
            "repaired_pixels": findings.repaired_pixels,
            "residuals": reports[ITERATIONS].residuals if ITERATIONS in reports else [],
            "bad_views": findings.bad_views,
            "seconds": round(time.perf_counter() - self._started, 3),
            "stages": {
                name: {"computed": report.computed, "resumed": report.resumed, "task_seconds": round(report.seconds, 3)}
                for name, report in reports.items()
            },
            "sketch": records.sketch(self._geometry, findings),
        }
