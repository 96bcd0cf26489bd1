"""The order of files, from the numbers in their names."""

import re
from collections.abc import Sequence
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from volrecon._errors import InputError

# A minus belongs to a number at the start of a name or after a separator.
_SIGN = r"(?:(?:^|(?<=[_ ]))[-+])?"
_WHOLE = re.compile(_SIGN + r"[0-9]+")
_DECIMAL = re.compile(_SIGN + r"[0-9]+(?:[.,p][0-9]+)?")
_ANGLE_WORD = re.compile(r"deg|angle|theta|\u00b0")
_BARE = re.compile(r"[-+]?[0-9]+(?:[.,p]0+)?")
_LEAST_BARE_SPAN = 120  # degrees, for whole numbers that no word calls angles
_LEAST_SPAN = 20  # degrees
_LARGEST_ANGLE = 36_000


def _stem(name: str) -> str:
    return name.lower().rpartition(".")[0] or name.lower()


def pattern_of(name: str) -> str:
    """What the names of one series have in common."""
    return _DECIMAL.sub("#", _stem(name))


def numbers_in(name: str) -> tuple[int, ...]:
    return tuple(int(number) for number in _WHOLE.findall(_stem(name)))


def some(items: Sequence[object]) -> str:
    return ", ".join(map(str, items[:5])) + (" and more" if len(items) > 5 else "")


def _decimals_in(name: str) -> list[float]:
    return [float(re.sub("[,p]", ".", number)) for number in _DECIMAL.findall(_stem(name))]


def angles_in(names: Sequence[str]) -> NDArray | None:
    """The angle in each name, if that is the only number that changes and it cannot be a count."""
    table = [_decimals_in(name) for name in names]
    if len({len(numbers) for numbers in table}) != 1:
        return None
    changing = [np.array(column) for column in zip(*table, strict=True) if len(set(column)) > 1]
    if len(changing) != 1:
        return None
    angles = changing[0]
    is_plausible = np.abs(angles).max() <= _LARGEST_ANGLE and np.ptp(angles) >= _LEAST_SPAN
    if not is_plausible or len(np.unique(angles)) < len(angles):
        return None
    is_count = not (angles % 1).any() and np.diff(np.sort(angles)).min() == 1
    is_called_angle = _ANGLE_WORD.search(pattern_of(names[0]))
    return angles if (angles % 1).any() or (is_called_angle and not is_count) else None


def whole_angles_in(names: Sequence[str]) -> NDArray | None:
    """Of names such as 0.tif, 5.tif, 10.tif or 001.0.tif: a whole number alone that spans a scan and is no count."""
    stems = list(map(_stem, names))
    if not all(map(_BARE.fullmatch, stems)):
        return None
    angles = np.array([_decimals_in(name)[0] for name in names])
    if not _LEAST_BARE_SPAN <= np.ptp(angles) <= 360 or np.abs(angles).max() > 360:
        return None
    has_fractions = not all(map(_WHOLE.fullmatch, stems))
    return angles if has_fractions or np.diff(np.sort(angles)).min() > 1 else None


def sort_by_number(place: str, names: Sequence[str]) -> tuple[list[str], list[float]]:
    """`names`, which differ only in their numbers, in order; and the numbers that decided, if one in each did."""
    if (angles := angles_in(names)) is not None:
        return [names[index] for index in np.argsort(angles)], sorted(angles.tolist())
    numbers = [numbers_in(name) for name in names]
    counters = [column for column in zip(*numbers, strict=False) if len(set(column)) == len(names)]
    if not counters:
        ranked = sorted(zip(numbers, names, strict=True))
        for (before, first), (after, second) in pairwise(ranked):
            if before == after:
                raise InputError(f"{place}: {first} and {second} have the same number. Move one of them away.")
        return [name for _, name in ranked], []
    # Where a name also has a time or an angle, the view's number is the one that counts most densely.
    least_range = min(max(column) - min(column) for column in counters)
    densest = [column for column in counters if max(column) - min(column) == least_range]
    orders = [[name for _, name in sorted(zip(column, names, strict=True))] for column in densest]
    if any(order != orders[0] for order in orders):
        raise InputError(
            f"{place}: two numbers in names like {names[0]} could each count the views, and they give different "
            "orders. Rename the files so that only one does."
        )
    return orders[0], sorted(densest[0])


def in_numeric_order(place: str, names: Sequence[str]) -> list[str]:
    """The views' names in order. A gap in their numbers is an error."""
    if len(names) == 1:
        return list(names)
    ordered, numbers = sort_by_number(place, names)
    steps = [after - before for before, after in pairwise(numbers)]
    if not steps:
        return ordered
    if angles_in(names) is None:
        step = min(steps)
        is_even = all(other % step == 0 for other in steps)
        gaps = [index for index, other in enumerate(steps) if other != step]
    else:  # angles are rounded, and may be uneven by design
        step = float(np.median(steps))
        gaps = [index for index, other in enumerate(steps) if other > 1.75 * step]
        is_even = np.mean(np.abs(np.array(steps) / step - 1) < 0.25) >= 0.9
    if gaps and is_even:
        missing = [
            round(numbers[gap] + count * step, 4)
            for gap in gaps[:6]
            for count in range(1, min(7, round(steps[gap] / step)))
        ]
        raise InputError(
            f"{place}: there is a gap in the numbering after {ordered[gaps[0]]}; missing: {some(missing)}. Restore "
            "those views, or renumber the rest and list their angles."
        )
    return ordered
