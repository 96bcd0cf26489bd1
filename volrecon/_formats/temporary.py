"""Temporary folders."""

import tempfile
import uuid
from collections.abc import Iterator
from contextlib import contextmanager

from volrecon._formats.location import Location


@contextmanager
def temporary_folder(root: Location | None = None) -> Iterator[Location]:
    """A new folder below `root`, or below the system's temporary folder."""
    folder = (root or Location.of(tempfile.gettempdir())) / f"volrecon-{uuid.uuid4().hex}"
    if not folder.is_remote:
        folder.path.mkdir(parents=True)
    try:
        yield folder
    finally:
        folder.remove()
