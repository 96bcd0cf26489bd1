"""Deciding how a scan's pixels become line integrals."""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from volrecon._corrections.intensities import FlatField, looks_like_line_integrals
from volrecon._errors import InputError
from volrecon._formats.contents import Contents
from volrecon._formats.images import Images, Selection
from volrecon._geometry import values
from volrecon._geometry.keys import Orientation, is_auto

_MOST_FLAT_TIMES = 64


def spread_views(count: int, wanted: int) -> NDArray:
    return np.unique(np.linspace(0, count - 1, wanted).round().astype(int))


def choose_flat_field(contents: Contents, orientation: Orientation, given: set[str]) -> tuple[FlatField | None, str]:
    """The flat field, if the pixels are intensities, and a note on it. The user has named the fields in `given`."""
    images, fields, air_level = contents.images, contents.fields, contents.keys.get("air_level")
    if "values" in contents.keys:
        kind = values.word("kind of values", contents.keys["values"], ("intensities", "line_integrals"))
    elif air_level is not None or fields:
        kind = "intensities"
    elif images.dtype.kind == "f" and looks_like_line_integrals(
        orientation.apply(images.read(spread_views(images.shape[0], 5)))
    ):
        kind = "line_integrals"
    else:
        raise InputError(
            'it is not certain what the pixels hold. Add values = "line_integrals", or values = "intensities" with '
            "air_level or flat fields."
        )
    if kind == "line_integrals":
        if given or air_level is not None:
            raise InputError(
                'line integrals take no air_level, flats or darks. Remove those, or set values = "intensities".'
            )
        return None, "line integrals" + (", so the flat and dark fields are not used" if fields else "")
    flat: Any
    dark = _mean(fields["darks"], images, orientation) if "darks" in fields else np.float32(0)
    if air_level is not None and not is_auto(air_level):
        if "flats" in given:
            raise InputError("both air_level and flat fields are given. Keep one of them.")
        flat, basis = np.float32(values.number("air_level", air_level, positive=True)), f"air level {air_level:g}"
    elif "flats" in fields:
        flat, basis = _mean(fields["flats"], images, orientation), f"flat fields from {fields['flats'].label}"
    elif air_level is not None:
        flat, basis = dark + 1, "the air beside the object"
    else:
        raise InputError("intensities need the unattenuated level. Add air_level, or give flat fields with --flats.")
    if np.mean(flat > dark) < 0.1:
        raise InputError(
            f"the {basis} must be brighter than the dark level. Check that flats and darks are not swapped."
        )
    shape = orientation.shape(images.shape)[1:]
    flat_field = FlatField(np.broadcast_to(flat, (1, *shape)), np.broadcast_to(dark, shape))
    return flat_field, f"intensities, normalised by {basis}" + (" and dark fields" if "darks" in fields else "")


def over_time(flat_field: FlatField | None, contents: Contents, orientation: Orientation) -> FlatField:
    """With a mean flat for each time. Without times, half of the flats were taken before the scan and half after."""
    flats, views = contents.fields.get("flats"), contents.images.shape[0]
    if flat_field is None or flats is None or flats.shape[0] < 2 or _is_one_image(flats, contents.images):
        raise InputError("interpolating flat fields needs at least two of them. Give them with --flats, in order.")
    times = (
        contents.flat_times
        if contents.flat_times is not None
        else (np.arange(flats.shape[0]) >= flats.shape[0] / 2) * views
    )
    distinct = np.unique(times)
    if not 2 <= len(distinct) <= _MOST_FLAT_TIMES:
        raise InputError(f"the flats were taken at {len(distinct)} times; interpolation takes 2 to {_MOST_FLAT_TIMES}.")
    means = [_mean(Selection(flats, np.flatnonzero(times == time)), contents.images, orientation) for time in distinct]
    return replace(flat_field, flats=np.stack(means), times=distinct - 0.5)


def _is_one_image(field: Images, views: Images) -> bool:
    """Two axes are one image, unless the views are single rows."""
    return field.is_sinogram and views.shape[1] > 1


def _mean(field: Images, views: Images, orientation: Orientation) -> NDArray:
    mean = field.read(np.arange(field.shape[0]))[:, 0] if _is_one_image(field, views) else field.mean()
    if mean.shape != views.shape[1:]:
        raise InputError(
            f"the flat or dark field in {field.label} has {mean.shape} pixels and the views have {views.shape[1:]}. "
            "Crop and bin them alike."
        )
    return np.ascontiguousarray(orientation.apply(mean))
