"""Arrays whose axes are not in the order [view, row, column]."""

from collections.abc import Sequence

from volrecon._errors import InputError
from volrecon._formats.images import AXES, SINOGRAM_AXES, Images, Reordered

Axes = tuple[str, ...]
_OTHER_NAMES = {"angle": "view", "theta": "view", "projection": "view", "slice": "row", "col": "column"}


def parse_axes(axes: str | Sequence[str]) -> Axes:
    """Names such as "column,view" or ("row", "view", "column")."""
    given = axes.replace(",", " ").split() if isinstance(axes, str) else axes
    singular = [str(name).strip().lower().removesuffix("s") for name in given]
    names = tuple(_OTHER_NAMES.get(name, name) for name in singular)
    if sorted(names) not in (sorted(AXES), ["column", "view"]):
        raise InputError(
            f"the axes are view, row and column in the order in which they are stored, or view and column for a "
            f"single row, as in column,view; not {axes!r}."
        )
    return names


def in_order(stack: Images, axes: Axes) -> Images:
    """`stack`, which is stored in the order `axes`, as [view, row, column]."""
    if len(axes) == len(AXES):
        if stack.is_sinogram and axes != SINOGRAM_AXES:  # which makes one image of it
            raise InputError(f"{stack.label} has two axes. Name two with --axes: view,column or column,view.")
        stored = axes
    elif stack.shape[1] == 1:
        stored = (axes[0], "row", axes[1])
    elif stack.shape[0] == 1:  # one image
        stored = ("row", *axes)
    else:
        raise InputError(f"{stack.label} has the shape {stack.shape}. Name all three of its axes with --axes.")
    return stack if stored == AXES else Reordered(stack, stored)


def field_in_order(field: Images, axes: Axes, views: Images) -> Images:
    """Flats or darks that are stored as the views are, or are images with the views' other two axes."""
    across = tuple(axis for axis in axes if axis != "view")
    if len(across) == 1:
        orders = [(axes[0], "row", axes[1]), ("row", *axes)]
    elif field.is_sinogram:
        orders = [(across[0], "view", across[1])]
    else:
        orders = [axes, ("view", *across)]
    candidates = (Reordered(field, order) for order in orders)
    return next((stack for stack in candidates if stack.shape[1:] == views.shape[1:]), field)
