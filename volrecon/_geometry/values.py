"""Checks of the numbers and words that users give, in files and in Python alike."""

import math
from collections.abc import Collection, Mapping
from numbers import Real
from typing import TYPE_CHECKING

from volrecon._errors import InputError, unknown_name

if TYPE_CHECKING:
    from numpy.typing import NDArray


def plain(value: object) -> object:
    """A numpy array or scalar as Python's own lists and numbers; anything else as it is."""
    return value.tolist() if hasattr(value, "tolist") else value


def number(name: str, value: object, *, positive: bool = False) -> float:
    if isinstance(value, bool) or not isinstance(value, Real):
        raise InputError(f"{name} must be a finite number, not {value!r}.")
    try:
        result = float(value)
    except OverflowError:
        raise InputError(f"{name} is too large a number.") from None
    if not math.isfinite(result):
        raise InputError(f"{name} must be a finite number, not {value!r}.")
    if positive and result <= 0:
        raise InputError(f"{name} must be greater than 0, not {value!r}.")
    return result


def count(name: str, value: object) -> int:
    result = number(name, value, positive=True)
    if result % 1:
        raise InputError(f"{name} must be a whole number, not {value!r}.")
    return int(result)


def numbers(
    name: str, value: object, axes: str, *, positive: bool = False, one_for_all: bool = False
) -> tuple[float, ...]:
    """One number for each of the comma-separated `axes`."""
    wanted = axes.count(",") + 1
    items = plain(value)
    if one_for_all and not isinstance(items, list | tuple):
        items = [items] * wanted
    if not isinstance(items, list | tuple) or len(items) != wanted:
        single = "one number or " if one_for_all else ""
        raise InputError(f"{name} must be {single}{wanted} numbers ({axes}), not {value!r}.")
    return tuple(number(name, item, positive=positive) for item in items)


def word(name: str, value: object, choices: Collection[str]) -> str:
    if not isinstance(value, str) or value.strip().lower() not in choices:
        raise unknown_name(name, value, choices)
    return value.strip().lower()


def flag(name: str, value: object) -> bool:
    result = plain(value)
    if not isinstance(result, bool):
        raise InputError(f"{name} must be true or false, not {value!r}.")
    return result


def table(name: str, given: object, required: tuple[str, ...], optional: tuple[str, ...] = ()) -> None:
    if not isinstance(given, Mapping):
        raise InputError(f"{name} must be a table with the keys {', '.join(required + optional)}.")
    for key in given:
        if key not in required + optional:
            raise unknown_name(f"key in {name}", key, required + optional)
    for key in required:
        if key not in given:
            raise InputError(f"{name} lacks the key '{key}'. Add it.")


def finite_array(given: object) -> "NDArray":
    """The numbers given; an array with no axes if they are anything else."""
    import numpy as np  # only here, since `--help` loads this module

    try:
        array = np.asarray(given)
    except ValueError:
        return np.zeros(())
    if array.dtype.kind not in "iuf" or not np.isfinite(array).all():
        return np.zeros(())
    return array.astype(np.float64)
