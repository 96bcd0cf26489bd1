"""Checks of the numbers and words that users give, in files and in Python alike."""

import math
from collections.abc import Collection, Mapping
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import NDArray

from volrecon._errors import InputError, unknown_name


def number(name: str, value: Any, *, positive: bool = False) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not math.isfinite(value):
        raise InputError(f"{name} must be a finite number, not {value!r}.")
    if positive and value <= 0:
        raise InputError(f"{name} must be greater than 0, not {value!r}.")
    return float(value)


def count(name: str, value: Any) -> int:
    if number(name, value, positive=True) % 1:
        raise InputError(f"{name} must be a whole number, not {value!r}.")
    return int(value)


def numbers(
    name: str, value: Any, axes: str, *, positive: bool = False, one_for_all: bool = False
) -> tuple[float, ...]:
    """One number for each of the comma-separated `axes`."""
    wanted = axes.count(",") + 1
    items = value.tolist() if isinstance(value, np.ndarray) else value
    if one_for_all and not isinstance(items, list | tuple):
        items = [items] * wanted
    if not isinstance(items, list | tuple) or len(items) != wanted:
        single = "one number or " if one_for_all else ""
        raise InputError(f"{name} must be {single}{wanted} numbers ({axes}), not {value!r}.")
    return tuple(number(name, item, positive=positive) for item in items)


def word(name: str, value: Any, choices: Collection[str]) -> str:
    if not isinstance(value, str) or value.strip().lower() not in choices:
        raise unknown_name(name, value, choices)
    return value.strip().lower()


def flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise InputError(f"{name} must be true or false, not {value!r}.")
    return bool(value)


def table(name: str, given: Any, required: tuple[str, ...], optional: tuple[str, ...] = ()) -> None:
    if not isinstance(given, Mapping):
        raise InputError(f"{name} must be a table with the keys {', '.join(required + optional)}.")
    for key in given:
        if key not in required + optional:
            raise unknown_name(f"key in {name}", key, required + optional)
    for key in required:
        if key not in given:
            raise InputError(f"{name} lacks the key '{key}'. Add it.")


def finite_array(given: Any) -> NDArray:
    """The numbers given; an array with no axes if they are anything else."""
    try:
        array = np.asarray(given)
    except ValueError:
        return np.zeros(())
    return array.astype(np.float64) if array.dtype.kind in "iuf" and np.isfinite(array).all() else np.zeros(())
