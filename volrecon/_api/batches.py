"""Many scans on one cluster."""

import glob
import json
import time
from collections import Counter
from collections.abc import Iterator, Mapping
from contextlib import ExitStack
from dataclasses import replace
from pathlib import PurePath
from typing import Any

from volrecon._api.reconstruction import OPTIONS, Reconstruction, make_venue
from volrecon._errors import InputError, JobError
from volrecon._execution.executor import Venue
from volrecon._execution.local_cluster import local_cluster
from volrecon._execution.progress import Progress, format_time
from volrecon._execution.resources import local_resources
from volrecon._execution.workspace import differences
from volrecon._formats.location import Location, PathLike, without_secrets
from volrecon._formats.scan import open_scan
from volrecon._formats.stores import read_record
from volrecon._formats.text import read_toml
from volrecon._geometry import values
from volrecon._version import __version__

SCAN_OPTIONS = ("geometry", "flats", "darks", "dataset", "raw", "sinograms")
_PATHS = ("output", "geometry", "flats", "darks", "spectrum")
_KEYS = ("input", "output", *SCAN_OPTIONS, *OPTIONS)
_REPORT_VERSION = 1
_USUAL_TASK = 1e8  # bytes, for choosing the number of workers before any job is known


def batch(
    jobs: PathLike,
    *,
    report: PathLike | None = None,
    client: Any = None,
    workers: int | None = None,
    memory: str | float | None = None,
    scratch: PathLike | None = None,
    overwrite: bool = False,
    verbose: bool = False,
) -> list[dict[str, Any]]:
    """Reconstruct the scans that the TOML file `jobs` lists, one after the other on one cluster.

    Returns, and writes to the JSON `report`, each job's input, output, status ("done", "skipped" or "failed"),
    seconds, warnings and error. A job that fails does not stop the rest. One whose volume is finished and up to date
    is skipped; one whose input or settings have changed fails, unless `overwrite`.
    """
    venue = make_venue(client, workers, memory, scratch, prefer_processes=True)
    return run_batch(jobs, report, venue, overwrite, Progress(verbose))


def run_batch(
    jobs: PathLike, report: PathLike | None, venue: Venue, overwrite: bool, progress: Progress
) -> list[dict[str, Any]]:
    location = Location.of(jobs)
    entries = read_jobs(location)
    target = Location.of(report) if report else location.parent / f"{PurePath(location.name).stem}.report.json"
    if target.exists() and (target.is_folder() or b'"volrecon_batch_report"' not in target.read_bytes()[:100]):
        raise InputError(f"{target} exists and is not a batch report. Choose another name with --report.")
    results = [{"input": str(entry["input"]), "output": str(entry["output"]), "status": "waiting"} for entry in entries]
    _write_report(target, results)
    with ExitStack() as stack:
        if venue.client is None:
            count = local_resources(venue.workers, venue.memory, _USUAL_TASK, processes=True).slots
            venue = replace(venue, cluster=stack.enter_context(local_cluster(count)))
        for number, (entry, result) in enumerate(zip(entries, results, strict=True), 1):
            progress.say(f"[{number}/{len(entries)}] {time.strftime('%Y-%m-%d %H:%M:%S')} {entry['input']}")
            result.update(_attempt(entry, venue, overwrite, progress))
            _write_report(target, results)
    progress.say(f"{_table(results)}\nreport: {target}")
    return results


def _attempt(entry: dict[str, Any], venue: Venue, overwrite: bool, progress: Progress) -> dict[str, Any]:
    started, outcome = time.perf_counter(), dict[str, Any](status="failed", warnings=[], error=None)
    try:
        given = {name: getattr(value, "address", value) for name, value in entry.items()}
        scan = open_scan(given["input"], **{name: given[name] for name in SCAN_OPTIONS if name in given})
        job = Reconstruction(scan, **{name: given[name] for name in OPTIONS if name in given})
        record = read_record(entry["output"])
        is_volume = record.get("finished") and record["kind"] == "volume"
        changed = differences(record["identity"], job.identity()) if is_volume else []
        if is_volume and changed in ([], ["the version"]):
            outcome.update(status="skipped", warnings=record["warnings"])
        elif is_volume and not overwrite:
            raise InputError(
                f"since {entry['output']} was made, this has changed: {', '.join(changed)}. Add --overwrite."
            )
        else:
            volume = job.run(entry["output"].address, venue, overwrite, progress)
            outcome.update(status="done", warnings=volume.record["warnings"])
    except (InputError, JobError) as problem:
        outcome["error"] = str(problem)
    except Exception as problem:  # whatever one scan does, the others must still run
        outcome["error"] = without_secrets(f"{type(problem).__name__}: {problem}")
    for message in outcome["warnings"]:
        progress.say(f"warning: {message}")
    progress.say(outcome["status"] + (f": {outcome['error']}" if outcome["error"] else "") + "\n")
    return {**outcome, "seconds": round(time.perf_counter() - started, 2)}


def _write_report(target: Location, results: list[dict[str, Any]]) -> None:
    report = {"volrecon_batch_report": _REPORT_VERSION, "version": __version__, "jobs": results}
    try:
        target.write_bytes(json.dumps(report, indent=1).encode())
    except OSError as problem:
        if all(result["status"] == "waiting" for result in results):
            raise InputError(f"{target} cannot be written: {problem}. Choose another place with --report.") from None


def _table(results: list[dict[str, Any]]) -> str:
    lines = [f"{'status':<9}{'time':>8}{'warnings':>10}  input"]
    for result in results:
        figures = f"{format_time(result['seconds']):>8}{len(result['warnings']):>10}"
        lines.append(f"{result['status']:<9}{figures}  {result['input']}")
    counts = Counter(result["status"] for result in results)
    return "\n".join([*lines, ", ".join(f"{counts[status]} {status}" for status in ("done", "skipped", "failed"))])


def read_jobs(location: Location) -> list[dict[str, Any]]:
    """One entry for each scan, with its defaults filled in and its paths made absolute."""
    tables = read_toml(location)
    try:
        values.table("the file", tables, ("jobs",), ("defaults",))
        values.table("[defaults]", tables.get("defaults", {}), (), _KEYS)
        if not isinstance(tables["jobs"], list) or not tables["jobs"]:
            raise InputError("put each job under a heading [[jobs]].")
        entries: list[dict[str, Any]] = []
        for number, job in enumerate(tables["jobs"], 1):
            values.table(f"job {number}", job, (), _KEYS)
            job = {**tables.get("defaults", {}), **job}
            values.table(f"job {number}", job, ("input", "output"), _KEYS[2:])
            entries += _expanded(job, location.parent)
        # On a rerun a pattern such as *.zarr also matches the volumes of the first run.
        outputs = {entry["output"] for entry in entries}
        entries = [entry for entry in entries if entry["input"] not in outputs or entry["input"] == entry["output"]]
        for output, count in Counter(entry["output"] for entry in entries).items():
            if count > 1:
                raise InputError(f"{count} scans would be written to {output}. Put {{name}} or {{parent}} in output.")
    except InputError as problem:
        raise InputError(f"{location}: {problem}") from None
    return entries


def _expanded(job: Mapping[str, Any], folder: Location) -> Iterator[dict[str, Any]]:
    for name in ("input", "output"):
        if not isinstance(job[name], str) or not job[name].strip():
            raise InputError(f"{name} must be a path in quotes, not {job[name]!r}.")
    for source in _matches(job["input"].strip(), folder):
        names = {
            "name": source.name
            if source.is_folder() and not source.name.endswith(".zarr")
            else PurePath(source.name).stem
        }
        names.update(parent=source.parent.name, folder=source.parent.address, input=source.address)
        entry = {**job, "input": source}
        for key in _PATHS:
            if isinstance(text := job.get(key), str):
                for placeholder, value in names.items():
                    text = text.replace(f"{{{placeholder}}}", value)
                entry[key] = folder / text.strip()
        yield entry


def _matches(pattern: str, folder: Location) -> list[Location]:
    """A pattern that matches nothing stays, and fails as a missing input."""
    literal = folder / pattern
    if not glob.has_magic(pattern) or literal.exists():
        return [literal]
    if not literal.is_remote:
        return [folder / name for name in sorted(glob.glob(pattern, root_dir=folder.address, recursive=True))] or [
            literal
        ]
    filesystem, path = literal.remote()
    return [Location(filesystem.unstrip_protocol(name)) for name in sorted(filesystem.glob(path))] or [literal]
