"""Where an export is written, and how it takes the place of an earlier one. One of the two is always whole."""

import ctypes
import errno
import os
import re
import shutil
import sys
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

from volrecon._errors import InputError
from volrecon._formats.export_marks import is_export, other_members, own_members
from volrecon._formats.location import PARTIAL, Location
from volrecon._formats.locks import CLAIMS, exclusive

_STAGING = ".volrecon.partial"
_WHOLE = ".whole"  # in the staging folder: an export that is written, and only to be copied into place
_LITTER = {".ds_store", "thumbs.db", "desktop.ini", "lost+found", _STAGING}
_AT_FDCWD = -100
_RENAME_EXCHANGE = 2


class ExportTarget:
    def __init__(self, target: Location) -> None:
        self._label = target
        self._name = target.name  # which may say to compress
        self._path = target.resolved().path
        path = self._path
        is_cut_off = path.is_dir() and (path.is_mount() or not os.access(path.parent, os.W_OK))
        self._staging = path / _STAGING if is_cut_off else path.with_name(path.name + _STAGING)

    def write(self, writer: Callable[[Path], None], overwrite: bool) -> None:
        """`writer` makes a file or a folder at the path that it is given."""
        staging = Location.of(self._staging)
        is_marked = bool({*CLAIMS, _WHOLE}.intersection(staging.names()))
        if staging.exists() and (not staging.is_folder() or (staging.names() and not is_marked)):
            raise InputError(f"{staging} is in the way, and volrecon did not write it. Move it.")
        if not staging.exists():
            self._check(overwrite)  # so that a refusal creates nothing
        try:
            with exclusive(staging, self._label):
                try:
                    self._clear_staging()
                    self._check(overwrite)
                    writer(self._staging / self._name)
                    self._check(overwrite, may_hold_more=True)
                    self._install(self._staging / self._name)
                finally:
                    self._clear_staging()
        finally:
            staging.remove_if_empty()

    def _check(self, overwrite: bool, may_hold_more: bool = False) -> None:
        path = self._path
        if not os.path.lexists(path):
            return
        if path.is_dir():
            own = own_members(path)
            foreign = [name for name in other_members(path, own) if Path(name).name.lower() not in _LITTER]
            if foreign and not may_hold_more:
                examples = ", ".join(sorted(foreign)[:3])
                raise InputError(f"{self._label} is not a volrecon export: it holds {examples}. Choose another output.")
            if not own:
                return
        elif not is_export(path):
            raise InputError(f"{self._label} exists and is not a volrecon export. Choose another output.")
        if not overwrite:
            raise InputError(f"{self._label} exists. Choose another output, or add --overwrite to replace it.")

    def _install(self, new: Path) -> None:
        path = self._path
        if not os.path.lexists(path):
            new.rename(path)
            return
        if new.is_file() and path.is_dir() and other_members(path, own_members(path)):
            raise InputError(f"{self._label} is a folder, and this format is one file. Choose another output.")
        if path.is_file() or own_members(path):  # a power cut must not take both
            for file in new.rglob("*") if new.is_dir() else [new]:
                Location.of(file).flush()
        if new.is_file() and path.is_file() and _replaced_at_once(new, path):
            return
        if not (new.is_dir() and path.is_dir() and self._exchanged(new)):
            new.rename(self._staging / _WHOLE)

    def _exchanged(self, new: Path) -> bool:
        """Swap two folders in one step, where the system can and nothing but the old export would move."""
        path = self._path
        holds_more = other_members(path, own_members(path))
        if sys.platform != "linux" or holds_more or Path.cwd().is_relative_to(path):
            return False
        rename = getattr(ctypes.CDLL(None), "renameat2", None)
        shutil.copymode(path, new)
        return bool(rename and rename(_AT_FDCWD, bytes(new), _AT_FDCWD, bytes(path), _RENAME_EXCHANGE) == 0)

    def _clear_staging(self) -> None:
        """Finish what this run or a killed one began."""
        whole = self._staging / _WHOLE
        if whole.exists():
            self._copy_in(whole)
            with suppress(FileNotFoundError):
                whole.rename(self._staging / self._name)
        draft = self._staging / self._name
        if draft.is_dir():
            # After an exchange this is the old folder, into which a file may have been saved at the last moment.
            for name in other_members(draft, own_members(draft, trusts_names=True)):
                if self._path.is_dir() and not re.search(PARTIAL, name) and not os.path.lexists(self._path / name):
                    (self._path / name).parent.mkdir(parents=True, exist_ok=True)
                    (draft / name).rename(self._path / name)
        for name in set(os.listdir(self._staging)) - set(CLAIMS):
            Location.of(self._staging / name).remove()

    def _copy_in(self, whole: Path) -> None:
        """Old and new slices are never mixed, and the first slice is there only when all are."""
        if whole.is_file():
            if self._path.is_dir():
                self._remove_old()
                self._path.rmdir()
            if not _replaced_at_once(whole, self._path):
                shutil.copyfile(whole, self._path)
            return
        if is_export(self._path):
            self._path.unlink()
        names = own_members(whole)
        self._path.mkdir(exist_ok=True)
        self._remove_old()
        is_unfinished_copy = re.compile(f"(.*){PARTIAL}").fullmatch
        copies = (match for name in Location.of(self._path).files() if (match := is_unfinished_copy(name)))
        Location.of(self._path).remove_files([match[0] for match in copies if match[1] in names])
        if taken := [name for name in names if os.path.lexists(self._path / name)]:
            whole.rename(self._staging / self._name)
            raise InputError(f"{self._path / taken[0]} is in the way, and volrecon did not write it. Move it.")
        for name in reversed(names):
            Location.of(whole / name).duplicate(Location.of(self._path / name))

    def _remove_old(self) -> None:
        own = own_members(self._path)
        Location.of(self._path).remove_files(own)
        for folder in sorted({parent for name in own for parent in Path(name).parents[:-1]}, reverse=True):
            Location.of(self._path / folder).remove_if_empty()


def _replaced_at_once(new: Path, path: Path) -> bool:
    """False for a file that is itself a mount point."""
    try:
        new.replace(path)
    except OSError as problem:
        if problem.errno not in (errno.EBUSY, errno.EXDEV):
            raise
        return False
    return True
