"""A file or folder, on a local disk or behind an fsspec URL."""

import os
import re
import shutil
import uuid
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

from volrecon._errors import InputError

_URL = re.compile(r"[a-z][a-z0-9+]+(://|::[a-z].*://)", re.IGNORECASE)
PathLike = str | os.PathLike[str]


def without_secrets(text: str) -> str:
    """`text` with the user, password and query of every URL taken out."""
    return re.sub(r"(://[^\s?]*)\?[^\s'\"]*", r"\1", re.sub(r"://[^\s@]*@", "://", text))


@dataclass(frozen=True, repr=False)
class Location:
    """An absolute address that means the same to every worker. It prints without credentials."""

    address: str

    @classmethod
    def of(cls, path: "PathLike | Location") -> "Location":
        if isinstance(path, Location):
            return path
        if not isinstance(path, str | os.PathLike) or not os.fspath(path):
            raise InputError(f"expected a path or a URL, not {path!r}.")
        text = os.fspath(path).removeprefix("file://")
        return cls(text.rstrip("/") if _URL.match(text) else os.path.abspath(os.path.expanduser(text)))

    def __str__(self) -> str:
        return without_secrets(self.address) if self.is_remote else self.address

    __repr__ = __str__

    def __truediv__(self, name: str) -> "Location":
        if _URL.match(name):
            return Location.of(name)
        return Location(
            f"{self.address}/{name}" if self.is_remote else os.path.normpath(os.path.join(self.address, name))
        )

    @property
    def is_remote(self) -> bool:
        return bool(_URL.match(self.address))

    @property
    def path(self) -> Path:
        return Path(self.address)

    @property
    def name(self) -> str:
        return Path(str(self)).name

    @property
    def parent(self) -> "Location":
        return Location(self.address.rpartition("/")[0] if self.is_remote else str(self.path.parent))

    def with_suffix_added(self, suffix: str) -> "Location":
        return Location(self.address + suffix)

    def resolved(self) -> "Location":
        return self if self.is_remote else Location(os.path.realpath(self.address))

    def contains(self, other: "Location") -> bool:
        return Path(other.resolved().address).is_relative_to(self.resolved().address)

    def remote(self) -> tuple[Any, str]:
        """The fsspec file system and the path within it."""
        import fsspec

        try:
            # Other processes write here too, so a remembered listing would be stale.
            filesystem, path = fsspec.core.url_to_fs(self.address, use_listings_cache=False)
        except (ImportError, ValueError) as problem:
            raise InputError(f"{self}: {problem}. For s3:// install volrecon's extra 's3'.") from None
        return filesystem, path

    def _ask(self, method: str, *arguments: Any, **options: Any) -> Any:
        filesystem, path = self.remote()
        return getattr(filesystem, method)(path, *arguments, **options)

    def exists(self) -> bool:
        return bool(self._ask("exists")) if self.is_remote else os.path.lexists(self.address)

    def is_folder(self) -> bool:
        return bool(self._ask("isdir")) if self.is_remote else self.path.is_dir()

    def names(self) -> list[str]:
        if not self.is_folder():
            return []
        if self.is_remote:
            return sorted(entry.rstrip("/").rpartition("/")[2] for entry in self._ask("ls", detail=False))
        return sorted(os.listdir(self.address))

    def size(self) -> int:
        return int(self._ask("size")) if self.is_remote else self.path.stat().st_size

    def stamps(self) -> Iterator[tuple[str, int, str]]:
        """The name, size and version of this file, or of every file below this folder."""
        if self.is_remote:
            for name, entry in sorted(self._ask("find", detail=True).items()):
                version = next((entry[key] for key in ("ETag", "etag", "mtime", "created") if key in entry), "")
                yield name, int(entry["size"]), str(version)
            return
        below = sorted(os.path.join(folder, name) for folder, _, names in os.walk(self.address) for name in names)
        for name in below if self.is_folder() else [self.address] if self.exists() else []:
            status = os.stat(name)
            yield name.removeprefix(self.address), status.st_size, str(status.st_mtime_ns)

    def open(self) -> IO[bytes]:
        return self._ask("open", "rb", block_size=2**18) if self.is_remote else open(self.address, "rb")

    def read_bytes(self) -> bytes:
        if self.is_remote:
            return bytes(self._ask("cat_file"))
        with open(self.address, "rb", buffering=0) as file:
            return file.readall()

    def write_bytes(self, content: bytes | memoryview) -> None:
        """Replace the file in one step, so that no reader meets half of it."""
        if self.is_remote:
            self._ask("pipe_file", content)
            return
        os.makedirs(os.path.dirname(self.address), exist_ok=True)
        partial = f"{self.address}.{uuid.uuid4().hex}.partial"
        try:
            with open(partial, "wb") as file:
                file.write(content)
            os.replace(partial, self.address)
        except BaseException:
            Path(partial).unlink(missing_ok=True)
            raise

    def remove(self) -> None:
        if not self.exists():
            return
        if self.is_remote:
            self._ask("rm", recursive=True)
        elif self.path.is_dir() and not self.path.is_symlink():
            shutil.rmtree(self.address)
        else:
            self.path.unlink()

    def store(self, read_only: bool = False) -> Any:
        """A zarr store here."""
        from zarr.storage import FsspecStore, LocalStore

        if not self.is_remote:
            return LocalStore(self.path, read_only=read_only)
        self.remote()
        return FsspecStore.from_url(self.address, {"use_listings_cache": False}, read_only=read_only)
