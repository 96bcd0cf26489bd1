"""Faults of the storage, in the user's words."""

import errno
from collections.abc import Iterator
from contextlib import contextmanager

from volrecon._errors import JobError
from volrecon._formats.location import without_secrets


@contextmanager
def explained_failures() -> Iterator[None]:
    try:
        yield
    except OSError as problem:
        if problem.errno in (errno.ENOSPC, errno.EDQUOT):
            raise JobError("the disk is full. Free some space, and the same command goes on.") from None
        raise JobError(f"reading or writing failed: {without_secrets(str(problem))}") from None
