"""Where a job writes: its output and its scratch folder, and what an earlier run left in them."""

import os
import shutil
from collections.abc import Mapping, Sequence
from typing import Any

from volrecon._errors import InputError
from volrecon._execution.arrays import StoredArray
from volrecon._execution.plan import Computation, Step
from volrecon._execution.resources import format_size
from volrecon._fingerprints import Identity, digest, names_of
from volrecon._formats.location import Location
from volrecon._formats.stores import METADATA, read_record, write_record

_SCRATCH = ".scratch"
_OWN_NAMES = {METADATA, _SCRATCH, "projections", "angles", "vectors", "detector_shifts", "flats", "darks"}
_LITTER = {".ds_store", "thumbs.db", "desktop.ini"}


def _foreign_names(folder: Location) -> list[str]:
    names = (name for name in folder.names() if not (name.isdigit() or name.endswith(".partial")))
    return [name for name in names if name not in _OWN_NAMES and name.lower() not in _LITTER]


def _remove_store(folder: Location) -> None:
    """The record goes last and is first marked unfinished, so that a half-removed store is still known for ours."""
    if record := read_record(folder):
        write_record(folder, record["kind"], {"finished": False})
        for name in set(folder.names()) - {METADATA}:
            (folder / name).remove()
    folder.remove()


class Workspace:
    """A store is built in place, except that a finished local one stays whole until its replacement is ready."""

    def __init__(self, output: Location, kind: str, scratch_root: Location | None) -> None:
        self.output = self.folder = output.resolved()
        self._kind, self._scratch_root = kind, scratch_root
        self._earlier: dict[str, Any] = {}
        self._identity: dict[str, Any] = {}

    @property
    def scratch(self) -> Location:
        if self._scratch_root is None:
            return self.folder / _SCRATCH
        return self._scratch_root / f"volrecon-{digest([str(self.output)])}"

    @property
    def records(self) -> Location:
        return self.scratch / "done"

    @property
    def earlier_tiles(self) -> dict[str, list[int]]:
        return dict(self._earlier.get("tiles", {}))

    def check(self, overwrite: bool, inputs: Sequence[Location]) -> None:
        """Refuse an output that would destroy something. Nothing is written."""
        written = [self.output, self.output.with_suffix_added(".new"), self.scratch]
        for source in inputs:
            is_store = any((source / name).exists() for name in (METADATA, ".zarray", ".zgroup"))
            for target in written:
                if target.contains(source) or (is_store and source.contains(target)):
                    raise InputError(f"the output {target} and the input {source} overlap. Choose another output.")
        is_finished = self._own_record(self.output).get("finished")
        if is_finished and not overwrite:
            raise InputError(f"{self.output} exists. Choose another output, or add --overwrite to replace it.")
        replacement = self.output.with_suffix_added(".new")
        # The second case is a run that died between removing the old store and moving the new one in.
        if not self.output.is_remote and (is_finished or "replaces" in read_record(replacement)):
            self.folder = replacement
            self._own_record(replacement)

    def _own_record(self, folder: Location) -> dict[str, Any]:
        if not folder.exists() or (folder.is_folder() and all(name.endswith(".partial") for name in folder.names())):
            return {}
        record = read_record(folder)
        if record.get("kind") != self._kind:
            raise InputError(
                f"{folder} exists and is not a volrecon {self._kind}, so not even --overwrite replaces it. Choose "
                "another output."
            )
        if foreign := _foreign_names(folder):
            raise InputError(
                f"{folder} holds {', '.join(foreign[:3])}, which volrecon did not write. Move that out first."
            )
        return record

    def adopt(self, identity: Identity, overwrite: bool) -> None:
        """Go on from an unfinished run with the same `identity`; never from another."""
        record, self._identity = read_record(self.folder), identity.as_record()
        earlier = record.get("identity", {})
        changed = [fact for fact in identity.changes(earlier) if fact.stops_resuming]
        if not changed and not record.get("finished"):
            self._earlier = record
        elif earlier and changed and not overwrite:
            raise InputError(
                f"{self.folder} is unfinished, and since it was started this has changed: {names_of(changed)}. Repeat "
                "the first command to finish it, or add --overwrite to start again."
            )

    def check_space(self, steps: Sequence[Step], computation: Computation, extra_scratch: int) -> None:
        kept = sum(step.stored_bytes for step in steps if step.stage.name in computation.kept)
        passing = sum(step.stored_bytes for step in steps) - kept + extra_scratch
        needs: dict[int, tuple[str, int]] = {}
        for place, size in ((self.folder, kept), (self.scratch, passing)):
            if place.is_remote:
                continue
            existing = next(str(path) for path in (place.path, *place.path.parents) if path.exists())
            if place is self.folder or self._scratch_root:
                size -= sum(length for _, length, _ in place.stamps())
            device = os.stat(existing).st_dev
            needs[device] = existing, needs.get(device, ("", 0))[1] + size
        for folder, size in needs.values():
            if size > (free := shutil.disk_usage(folder).free):
                raise InputError(
                    f"the disk of {folder} has {format_size(free)} free, and this job needs {format_size(size)} there. "
                    "Free some space, or move the output or --scratch."
                )

    def prepare(self, steps: Sequence[Step], computation: Computation) -> dict[str, StoredArray]:
        """Create the arrays, keeping those of the earlier run that are cut the same way."""
        if not self._earlier:
            self.discard()
        arrays, tiles = {}, {step.stage.name: list(step.tiling.tile) for step in steps}
        for name in (name for name, tile in self.earlier_tiles.items() if tiles.get(name) != tile):
            (self.records / name).remove()
        replaces = {"replaces": True} if self.folder != self.output else {}
        write_record(
            self.folder, self._kind, {"finished": False, "identity": self._identity, "tiles": tiles, **replaces}
        )
        for step in steps:
            name = step.stage.name
            place, axes = (
                (self.folder / computation.kept[name], computation.axes)
                if name in computation.kept
                else (self.scratch / name, None)
            )
            arrays[name] = StoredArray(
                place,
                step.stage.shape,
                step.chunk,
                axes,
                step.stage.dtype.str,
                bool(axes) and step.stage.is_worth_compressing,
            )
            if not arrays[name].exists():
                arrays[name].create()
        (self.scratch / "jobs").remove()  # which stops the stray tasks of a run that was killed
        return arrays

    def finish(self, record: Mapping[str, object], attributes: Mapping[str, object]) -> None:
        self.scratch.remove()
        for name, _, _ in list(self.folder.stamps()) if self._earlier and not self.folder.is_remote else ():
            if name.endswith(".partial"):  # a chunk that was being written when a run was killed
                (self.folder / name.lstrip(os.sep)).remove()
        if self.folder != self.output:
            _remove_store(self.output)
            self.folder.path.rename(self.output.path)
        write_record(self.output, self._kind, {"finished": True, **record, "identity": self._identity}, **attributes)

    def discard(self) -> None:
        self.scratch.remove()
        _remove_store(self.folder)
