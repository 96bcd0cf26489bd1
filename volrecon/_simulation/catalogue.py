"""The named phantoms, and the [phantom] table of a description."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any, cast

import numpy as np

from volrecon._errors import InputError
from volrecon._geometry import values
from volrecon._simulation.phantoms import Ellipsoid, Phantom

Table = Mapping[str, Any]  # as TOML or a caller gave it; each value is checked where it is read
_WATER = 0.02  # 1/mm
_HIGHEST_ORDER = 50
_ENDLESS = 1e6  # the half length that makes an ellipsoid a cylinder
# Centre (x, y, z), half axes (x, y, z) and turn of the head of Shepp and Logan (1974), in its usual 3D form.
_HEAD = (
    (0, 0, 0, 0.69, 0.92, 0.81, 0),
    (0, -0.0184, 0, 0.6624, 0.874, 0.78, 0),
    (0.22, 0, 0, 0.11, 0.31, 0.22, -18),
    (-0.22, 0, 0, 0.16, 0.41, 0.28, 18),
    (0, 0.35, -0.15, 0.21, 0.25, 0.41, 0),
    (0, 0.1, 0.25, 0.046, 0.046, 0.05, 0),
    (0, -0.1, 0.25, 0.046, 0.046, 0.05, 0),
    (-0.08, -0.605, 0, 0.046, 0.023, 0.05, 0),
    (0, -0.605, 0, 0.023, 0.023, 0.02, 0),
    (0.06, -0.605, 0, 0.023, 0.046, 0.02, 0),
)
# The contrast is raised, so that the inner features show in one window with the skull.
_HEAD_VALUES = (2.0, -1.0, -0.4, -0.4, 0.2, 0.2, 0.2, 0.2, 0.2, 0.2)


def _head(is_flat: bool = False, order: float = 0) -> list[Ellipsoid]:
    return [
        Ellipsoid((0 if is_flat else z, y, x), (_ENDLESS if is_flat else c, b, a), value, turn, order)
        for (x, y, z, a, b, c, turn), value in zip(_HEAD, _HEAD_VALUES, strict=True)
    ]


def _rod(radius: float, value: float, x: float = 0, y: float = 0) -> Ellipsoid:
    return Ellipsoid((0, y, x), (_ENDLESS, radius, radius), value)


def _resolution_pattern() -> list[Ellipsoid]:
    """Rows of five rods, each as wide as the gap to the next, from 1/8 to 1/64 of the radius."""
    widths = 2.0 ** -np.arange(3, 6.1, 0.5)
    ys = np.linspace(-0.45, 0.6, len(widths))
    rods = [_rod(0.95, 1)]
    for width, y in zip(widths.tolist(), ys.tolist(), strict=True):
        rods += [_rod(width / 2, 1, 2 * place * width, y) for place in range(-2, 3)]
    return rods


# Within the unit ball or cylinder, with 1 for the main material.
NAMED: dict[str, Callable[[], list[Ellipsoid]]] = {
    "shepp-logan": _head,
    "shepp-logan-2d": partial(_head, is_flat=True),
    "smooth-shepp-logan": partial(_head, order=3),
    "smooth-shepp-logan-2d": partial(_head, is_flat=True, order=3),
    "crescent": lambda: [_rod(1 / 2, 1), _rod(3 / 8, -1 / 2, 1 / 8)],
    "bulls-eye": lambda: [_rod(3 / 4, 1 / 2), _rod(1 / 2, -1 / 4), _rod(1 / 4, 3 / 4)],
    "disc-stack": lambda: [Ellipsoid((z / 4.5, 0, 0), (0.07, 0.7, 0.7), 1) for z in range(-3, 4)],
    "resolution": _resolution_pattern,
}


def build_phantom(given: object) -> Phantom:
    """A named phantom, a list of ellipsoids, or their sum."""
    values.table("phantom", given, (), ("name", "radius", "value", "ellipsoids"))
    table = cast(Table, given)
    ellipsoids = []
    if table.keys() - {"ellipsoids"}:
        values.table("a named phantom", table, ("name", "radius"), ("value", "ellipsoids"))
        radius = values.number("radius", table["radius"], positive=True)
        value = values.number("value", table.get("value", _WATER))
        for part in NAMED[values.word("phantom", table["name"], NAMED)]():
            center = tuple(radius * place for place in part.center)
            half_axes = tuple(radius * side for side in part.half_axes)
            ellipsoids.append(replace(part, center=center, half_axes=half_axes, value=part.value * value))
    if not isinstance(listed := table.get("ellipsoids", []), list | tuple):
        raise InputError("ellipsoids must be a list of tables, each under [[phantom.ellipsoids]].")
    ellipsoids += [_ellipsoid(entry) for entry in listed]
    if not ellipsoids:
        raise InputError("the phantom is empty. Give it a name and a radius, or a list of ellipsoids.")
    return Phantom(tuple(ellipsoids))


def _ellipsoid(entry: Table) -> Ellipsoid:
    values.table("an ellipsoid", entry, ("half_axes", "value"), ("center", "turn", "order"))
    turn = values.number("turn", entry.get("turn", 0))
    order = values.number("order", entry.get("order", 0))
    if not 0 <= order <= _HIGHEST_ORDER:
        raise InputError(f"an ellipsoid's order must be from 0 to {_HIGHEST_ORDER}, not {order:g}.")
    center = values.numbers("center", entry.get("center", (0, 0, 0)), "z, y, x")
    half_axes = values.numbers("half_axes", entry["half_axes"], "z, y, x", positive=True, one_for_all=True)
    return Ellipsoid(center, half_axes, values.number("value", entry["value"]), turn, order)
