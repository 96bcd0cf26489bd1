"""HDF5: Data Exchange, NXtomo, beamline NeXus with image keys, or any dataset by name."""

import numpy as np

from volrecon._errors import InputError
from volrecon._formats.contents import Contents
from volrecon._formats.images import AXES, SINOGRAM_AXES, Images, Reordered, check_field_size
from volrecon._formats.location import Location
from volrecon._formats.readers.axes import Axes, in_order
from volrecon._formats.readers.hdf5_catalogue import DEGREES, Catalogue, catalogue_of
from volrecon._formats.readers.hdf5_images import DatasetImages, require_present
from volrecon._formats.readers.nexus import read_nexus
from volrecon._formats.readers.reader import Hints, Reader

_MARK = b"\x89HDF\r\n\x1a\n"
_MARK_PLACES = (0, 512, 1024, 2048, 4096)  # after a block of the user's
_NO_SCALING = {"scale_factor": 1, "add_offset": 0, "scaling_factor": 1}  # attributes of netCDF and NeXus
_EXCHANGE_AXES = {"theta": "view", "y": "row", "x": "column"}


def open_hdf5(location: Location, hints: Hints) -> Contents:
    with catalogue_of(location) as catalogue:
        path = "/" + hints.dataset.strip("/") if hints.dataset else _find_views(catalogue)
        stack, views = _in_order(catalogue, path, hints.order)
        contents = Contents(views, f"HDF5, dataset {path}")
        if path.endswith("/data") and path.rpartition("/")[0].rstrip("0123456789_").endswith("exchange"):
            require_present(stack, contents)
            _read_exchange(catalogue, path, contents)
        else:
            read_nexus(catalogue, path, stack, contents)
        _warn_of_scaling(catalogue, path, contents)
    if "angles" in contents.keys or contents.fields:
        if "beam" not in contents.keys:
            contents.assume("beam", "parallel")
        if "pixel_size" not in contents.keys:
            contents.assume_unit_pixels()
        contents.assume("axis_column", "auto")
    return contents


def _warn_of_scaling(catalogue: Catalogue, path: str, contents: Contents) -> None:
    attributes = catalogue.dataset(path).attrs
    if unused := [name for name, neutral in _NO_SCALING.items() if np.any(attributes.get(name, neutral) != neutral)]:
        contents.warnings.append(
            f"{path} has {' and '.join(unused)}, but its values are taken as stored. Save the values themselves."
        )


def _find_views(catalogue: Catalogue) -> str:
    known = {**catalogue.datasets, **catalogue.broken}
    if "/exchange/data" in known:
        return "/exchange/data"
    keyed = [path.removesuffix("image_key") + "data" for path in known if path.endswith("/image_key")]
    keyed = [path for path in keyed if path in catalogue.datasets] or [path for path in keyed if path in known]
    distinct = {known[path]: path for path in sorted(keyed, key=lambda path: "/instrument/" in path)}
    candidates = sorted(distinct.values()) or catalogue.stacks() or catalogue.stacks(axes=2)
    if len(candidates) != 1:
        found = f"several stacks of images: {', '.join(candidates[:8])}" if candidates else "no stack of images"
        raise InputError(f"{catalogue.location} holds {found}. Name the views with --dataset.")
    return candidates[0]


def _in_order(catalogue: Catalogue, path: str, axes: Axes = ()) -> tuple[DatasetImages, Images]:
    """A dataset as it is stored, and as [view, row, column] from the user's order of axes or else the file's."""
    axes = axes or _stated_axes(catalogue, path)
    stack = catalogue.frames(path, (axes or AXES).index("view"))
    return stack, in_order(stack, axes) if axes else stack


def _stated_axes(catalogue: Catalogue, path: str) -> Axes:
    if catalogue.dataset(path).ndim != len(AXES):
        return ()
    words = catalogue.attribute(path, "axes").split(":")
    axes = tuple(_EXCHANGE_AXES.get(word.partition("_")[0].strip(), "") for word in words)
    return axes if sorted(axes) == sorted(AXES) else ()


def _read_exchange(catalogue: Catalogue, path: str, contents: Contents) -> None:
    group = path.rpartition("/")[0]
    contents.format = "Data Exchange HDF5"
    for role, name in (("flats", f"{group}/data_white"), ("darks", f"{group}/data_dark")):
        if name in catalogue and catalogue.dataset(name).size:
            field = _exchange_field(catalogue, name, contents.images)
            if field is not None:
                contents.fields[role] = field
    if f"{group}/theta" in catalogue:
        contents.give("angles", catalogue.measures(f"{group}/theta", DEGREES, "deg"), f"{group}/theta")
    else:
        warning = "the file has no theta, so the views are taken to run from 0 to 180 degrees. Give angles if not."
        contents.assume("angles", np.linspace(0, 180, contents.images.shape[0]), warning)
    for name in ("detector/actual_pixel_size_x", "detection_system/objective/resolution"):
        if size := catalogue.length(f"/measurement/instrument/{name}"):
            contents.give("pixel_size", size, f"/measurement/instrument/{name}")


def _exchange_field(catalogue: Catalogue, path: str, views: Images) -> Images | None:
    """None for a placeholder, which is a single frame of zeros."""
    stack, field = _in_order(catalogue, path)
    if field.is_sinogram and field.shape[0] == views.shape[1] > 1:
        field = Reordered(field, SINOGRAM_AXES)  # a single image
    check_field_size(field)
    may_be_placeholder = field.shape[0] == 1
    if absence := stack.absence(only_lost=may_be_placeholder):
        raise InputError(absence)
    if may_be_placeholder and (stack.absence() or not field.mean().any()):
        return None
    return field


READER = Reader(
    recognises=lambda start: any(start.startswith(_MARK, place) for place in _MARK_PLACES),
    open=open_hdf5,
    container_endings=(".h5", ".hdf5", ".hdf", ".nxs", ".nx"),
    takes_dataset=True,
    applies_axes=True,
)
