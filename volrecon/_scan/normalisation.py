"""Deciding how a scan's pixels become line integrals."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from volrecon._corrections.intensities import FlatField, looks_like_line_integrals
from volrecon._errors import InputError
from volrecon._formats.contents import Contents
from volrecon._formats.images import SINOGRAM_AXES, Images, Reordered, Selection
from volrecon._geometry import values
from volrecon._geometry.keys import Orientation, is_auto
from volrecon._scan.lazy import LazyImages

_MOST_FLAT_TIMES = 64
_SAMPLED_VIEWS = 5
_SAMPLED_PIXELS = 2**27
_ASK_FOR_VALUES = 'Add values = "line_integrals", or values = "intensities" with air_level or flat fields.'
_LEAST_LIT_SHARE = 0.1  # of the pixels


def spread_views(count: int, wanted: int) -> NDArray:
    return np.unique(np.linspace(0, count - 1, wanted).round().astype(int))


def samples(images: Images) -> Iterator[NDArray]:
    """To tell what the pixels hold. The last is of whole views; before it may come one that is cheaper."""
    pixels = images.shape[1] * images.shape[2]
    if pixels > _SAMPLED_PIXELS:
        raise InputError(f"views of {pixels:,} pixels are too large to tell what they hold. {_ASK_FOR_VALUES}")
    views = spread_views(images.shape[0], min(_SAMPLED_VIEWS, _SAMPLED_PIXELS // pixels))
    if isinstance(images, LazyImages) and images.middle_rows != slice(0, images.shape[1]):
        yield images.read(views, (images.middle_rows, slice(None)))
    yield images.read(views)


def choose_flat_field(contents: Contents, orientation: Orientation, given: set[str]) -> tuple[FlatField | None, str]:
    """The flat field, if the pixels are intensities, and a note on it. The user has named the fields in `given`."""
    if _kind_of_values(contents, orientation) == "intensities":
        return _flat_field(contents, orientation, given)
    if given or "air_level" in contents.keys:
        raise InputError(
            'line integrals take no air_level, flats or darks. Remove those, or set values = "intensities".'
        )
    return None, "line integrals" + (", so the flat and dark fields are not used" if contents.fields else "")


def _kind_of_values(contents: Contents, orientation: Orientation) -> str:
    if "values" in contents.keys:
        return values.word("kind of values", contents.keys["values"], ("intensities", "line_integrals"))
    if contents.keys.get("air_level") is not None or contents.fields:
        return "intensities"
    images = contents.images
    if images.dtype.kind == "f" and any(looks_like_line_integrals(orientation.apply(part)) for part in samples(images)):
        return "line_integrals"
    raise InputError(f"it is not certain what the pixels hold. {_ASK_FOR_VALUES}")


def _flat_field(contents: Contents, orientation: Orientation, given: set[str]) -> tuple[FlatField, str]:
    fields = contents.fields
    air_level = contents.keys.get("air_level")
    dark = _mean(fields["darks"], contents.images, orientation) if "darks" in fields else np.zeros((), np.float32)
    if air_level is not None and not is_auto(air_level):
        if "flats" in given:
            raise InputError("both air_level and flat fields are given. Keep one of them.")
        level = values.number("air_level", air_level, positive=True)
        flat = np.array(level, np.float32)
        basis = f"air level {level:g}"
    elif "flats" in fields:
        flat = _mean(fields["flats"], contents.images, orientation)
        basis = f"flat fields from {fields['flats'].label}"
    elif air_level is not None:
        flat = dark + 1  # any level will do, since each view finds its own
        basis = "the air beside the object"
    else:
        raise InputError(
            'intensities need the unattenuated level. Add air_level, as a number or "auto", or give flat fields with '
            "--flats."
        )
    if np.mean(flat > dark) < _LEAST_LIT_SHARE:
        raise InputError(
            f"the {basis} must be brighter than the dark level. Check that flats and darks are not swapped."
        )
    shape = orientation.shape(contents.images.shape)[1:]
    flat_field = FlatField(np.broadcast_to(flat, (1, *shape)), np.broadcast_to(dark, shape))
    return flat_field, f"intensities, normalised by {basis}" + (" and dark fields" if "darks" in fields else "")


def as_stack(field: Images, views: Images) -> Images:
    """Flats or darks with two axes are one image, unless the views are single rows."""
    return Reordered(field, SINOGRAM_AXES) if field.is_sinogram and views.shape[1] > 1 else field


def flat_times(contents: Contents) -> NDArray:
    """For each flat, the number of views taken before it. By default half came before the scan and half after."""
    if contents.flat_times is not None:
        return contents.flat_times
    count = as_stack(contents.fields["flats"], contents.images).shape[0]
    return (np.arange(count) >= count / 2) * contents.images.shape[0]


def flats_over_time(contents: Contents, flat_field: FlatField | None) -> tuple[NDArray, NDArray]:
    """A mean flat for each time, and those times in views."""
    flats = contents.fields.get("flats")
    if flat_field is None or flats is None or as_stack(flats, contents.images).shape[0] < 2:
        raise InputError("interpolating flat fields needs at least two of them. Give them with --flats, in order.")
    times = flat_times(contents)
    distinct = np.unique(times)
    if not 2 <= len(distinct) <= _MOST_FLAT_TIMES:
        raise InputError(f"the flats were taken at {len(distinct)} times; interpolation takes 2 to {_MOST_FLAT_TIMES}.")
    orientation = Orientation.from_keys(contents.keys)
    means = [_mean(Selection(flats, np.flatnonzero(times == time)), contents.images, orientation) for time in distinct]
    return np.stack(means), distinct - 0.5


def _mean(field: Images, views: Images, orientation: Orientation) -> NDArray:
    stack = as_stack(field, views)
    if stack.shape[1:] != views.shape[1:]:
        raise InputError(
            f"the flat or dark field in {field.label} has {stack.shape[1:]} pixels and the views have "
            f"{views.shape[1:]}. Crop and bin them alike."
        )
    return np.ascontiguousarray(orientation.apply(stack.mean()))
