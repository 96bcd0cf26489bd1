"""One task: compute a tile, write it, and leave a record that it is done."""

import hashlib
import json
import pickle
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any

import google_crc32c
import numpy as np
from numpy.typing import NDArray

from volrecon._corrections.findings import Findings
from volrecon._errors import InputError, JobError
from volrecon._execution.plan import Step
from volrecon._formats.location import Location
from volrecon._formats.views import Views, ViewSource
from volrecon._geometry.boxes import Box, Shape
from volrecon._geometry.grid import centred
from volrecon._kernels.layout import clear_nans
from volrecon._stage import VOLUME, Inputs, Stage
from volrecon._version import __version__

_CORE = 0.95  # the share of the grid's width within which an uncovered voxel is not just a corner


@dataclass
class Report:
    """What one task, or several together, did."""

    computed: int = 0
    resumed: int = 0
    seconds: float = 0.0
    uncovered: int = 0
    uncovered_in_core: int = 0
    residuals: list[float] = field(default_factory=list)  # of a loop, whose "tasks" are its iterations
    findings: Findings = field(default_factory=Findings)

    def merge(self, other: "Report") -> None:
        for name in ("computed", "resumed", "seconds", "uncovered", "uncovered_in_core"):
            setattr(self, name, getattr(self, name) + getattr(other, name))
        self.findings.merge(other.findings)


@dataclass(frozen=True)
class Job:
    steps: list[Step]
    arrays: dict[str, Any]  # by stage: numpy arrays, or stored ones
    views: ViewSource | None
    records: Location | None = None  # the folder of completion records, for a job that can be resumed
    licence: Location | None = None  # a file that is there for as long as this run owns the output
    water: float = 0.0
    numbers: Mapping[str, float] = field(default_factory=dict)

    def run(self, step_number: int, task: int) -> Report:
        step, started = self.steps[step_number], time.perf_counter()
        parts, array = step.parts(task), self.arrays[step.stage.name]
        record = self.records / step.stage.name / f"{task}.json" if self.records else None
        if record and (earlier := _verified(record, array, parts)):
            return earlier
        views = Views(self.views, self.arrays) if self.views else None
        report, checksum = Report(computed=1, findings=views.findings if views else Findings()), 0
        for box in parts:
            values = self._compute(step.stage, box, views, report)
            check_licence(self.licence)
            array[box] = values
            checksum = _checksum(values, checksum) if record else 0
        report.seconds = time.perf_counter() - started
        if record:
            findings = vars(report.findings)
            record.write_bytes(json.dumps({"checksum": checksum, **vars(report), "findings": findings}).encode())
        return report

    def _compute(self, stage: Stage, box: Box, views: Views | None, report: Report) -> NDArray:
        values = stage.compute(box, Inputs(self.arrays, views, self.numbers))
        if stage.name == VOLUME:
            report.uncovered, report.uncovered_in_core = _clear_uncovered(values, box, stage.shape)
            if self.water:
                values *= 1000 / self.water
                values -= 1000
        if not stage.is_raw and not (np.isfinite(values.min()) and np.isfinite(values.max())):
            raise InputError(f"{stage.activity} overflowed. Check the scale of the values and that lengths are in mm.")
        return values


def _checksum(values: NDArray, earlier: int) -> int:
    for part in [values] if values.flags.c_contiguous else values:
        earlier = google_crc32c.extend(earlier, np.ascontiguousarray(part).reshape(-1))
    return earlier


def _verified(record: Location, array: Any, parts: list[Box]) -> Report | None:
    """An earlier run's report, if its tile is still there. Writes are not synced, so a record alone proves nothing."""
    try:
        saved, checksum = json.loads(record.read_bytes()), 0
        for box in parts:
            checksum = _checksum(array.read(box), checksum)
        if saved.pop("checksum") != checksum:
            return None
        return Report(**{**saved, "computed": 0, "resumed": 1, "findings": Findings(**saved["findings"])})
    except (FileNotFoundError, ValueError, KeyError, TypeError, JobError):
        return None


def _clear_uncovered(voxels: NDArray, box: Box, shape: Shape) -> tuple[int, int]:
    """Set the NaNs to zero; count them all, and those in the grid's core."""
    counts = clear_nans(voxels)
    ys, xs = (centred(shape[axis], 2 / shape[axis])[box[axis]] for axis in (1, 2))
    return int(counts.sum()), int(counts[np.hypot(ys[:, None], xs) < _CORE].sum())


def publish(function: Callable[[int], Any], location: Location) -> str:
    """Leave `function` where the workers find it, so that no array passes through the scheduler. Return its digest."""
    content = pickle.dumps(function)
    location.write_bytes(content)
    return hashlib.sha256(content).hexdigest()


def check_licence(licence: Location | None) -> None:
    """Before a write, so that a stray task of a killed run cannot touch the output of the next."""
    if licence and not licence.exists():
        raise JobError("the job was stopped, or another has taken its output.")


@lru_cache(maxsize=1)
def _load(address: str, digest: str) -> Any:
    location = Location(address)
    try:
        content = location.read_bytes()
    except FileNotFoundError:
        raise JobError(f"a worker cannot see {location}. All workers need the data at the same path.") from None
    # The digest comes from the client, so a file that someone else put there is never unpickled.
    if hashlib.sha256(content).hexdigest() != digest:
        raise JobError(f"{location} was changed while the job ran.")
    return pickle.loads(content)


def run_published(version: str, address: str, digest: str, task: int) -> Any:
    """The function that dask calls."""
    if version != __version__:
        raise JobError(f"a worker runs volrecon {__version__} and the client {version}. Install the same on all.")
    return _load(address, digest)(task)
