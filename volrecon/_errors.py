"""What volrecon raises and warns."""

import difflib
from collections.abc import Iterable


class InputError(ValueError):
    """The input or the options are wrong. The message names the cause and the remedy."""


class JobError(RuntimeError):
    """A job with valid input stopped, as on a full disk. The same call goes on from the finished tasks."""


class ReconstructionWarning(UserWarning):
    """The volume was made, but part of it should not be trusted."""


def unknown_name(kind: str, name: object, known: Iterable[str]) -> InputError:
    """The error for a name that is not among `known`, with the nearest one."""
    names = list(known)
    nearest = difflib.get_close_matches(str(name).lower(), names, n=1, cutoff=0.5)
    hint = f"Did you mean '{nearest[0]}'? " if nearest else ""
    return InputError(f"unknown {kind} {name!r}. {hint}Choose from: {', '.join(names)}.")
