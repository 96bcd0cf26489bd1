"""A scan: projections, their geometry, and how they become line integrals."""

import copy
import os
from dataclasses import replace
from typing import Any

import numpy as np

from volrecon._errors import InputError
from volrecon._formats.contents import Contents
from volrecon._formats.geometry_file import GeometrySource, read_keys
from volrecon._formats.images import Images, digest
from volrecon._formats.location import Location, PathLike
from volrecon._formats.normalisation import choose_flat_field
from volrecon._formats.opening import Hints, is_rtk_geometry, open_field, open_input
from volrecon._formats.views import ViewSource
from volrecon._formats.zarr_scan import images_of
from volrecon._geometry import values
from volrecon._geometry.keys import Orientation, build_geometry, is_auto, merge

_OWN_GEOMETRY = "geometry.toml"


class Scan:
    """Projections [view, row, column] in a numpy, zarr or dask array, with their geometry.

    `geometry` is the path of a geometry file, or a mapping with the same keys. `flats` and `darks` are arrays or
    paths, each one image or a stack that is averaged, stored the same way round as the projections.
    The projections are not copied and never written to.
    """

    def __init__(self, projections: Any, geometry: GeometrySource = None, *, flats: Any = None, darks: Any = None):
        own = projections if isinstance(projections, Contents) else Contents(images_of(projections))
        (given_keys, source), images = read_keys(geometry), own.images
        given = {role: _field(field) for role, field in (("flats", flats), ("darks", darks)) if field is not None}
        keys = merge(own.keys, given_keys)
        if "air_level" not in given_keys and ("flats" in given or keys.get("values") == "line_integrals"):
            keys.pop("air_level", None)
        if "beam" not in keys and geometry is None:
            raise InputError(f"{images.label} carries no geometry. Give a geometry file with --geometry.")
        # The input's own word, with the user's on top.
        self._contents = replace(
            own, keys=keys, fields={**own.fields, **given}, flat_times=None if "flats" in given else own.flat_times,
            sources={key: source if key in given_keys else own.sources.get(key, "the input") for key in keys},
            assumed={key: warning for key, warning in own.assumed.items() if key in keys.keys() - given_keys.keys()},
        )  # fmt: skip
        try:
            orientation = Orientation.from_keys(keys)
            self._geometry = build_geometry(keys, orientation.shape(images.shape))
            flat_field, basis = choose_flat_field(self._contents, orientation, set(given))
        except InputError as problem:
            raise InputError(
                f"{source}, for {images.label}: {problem}" if geometry else f"{images.label}: {problem}"
            ) from None
        self._views, self._notes = ViewSource(images, orientation, flat_field), [*own.notes, basis]
        files = [field.location for field in (images, *self._contents.fields.values())]
        files.append(Location.of(geometry) if isinstance(geometry, str | os.PathLike) else None)
        self._files = [location for location in files if location is not None]

    @property
    def shape(self) -> tuple[int, int, int]:
        """(views, rows, columns), after `transpose`."""
        return self._views.shape

    def __repr__(self) -> str:
        return f"<volrecon.Scan: {self._summary()}; {self._geometry.describe()}>"

    @property
    def _keys(self) -> dict[str, Any]:
        return self._contents.keys

    @property
    def _unknown(self) -> list[str]:
        """The keys that are to be found from the data."""
        return [key for key, value in self._keys.items() if is_auto(value)]

    def _with(self, **keys: Any) -> "Scan":
        """The same views with some keys of the geometry changed."""
        changed = copy.copy(self)
        changed._contents = replace(self._contents, keys=merge(self._keys, keys))
        changed._geometry = build_geometry(changed._keys, self.shape)
        return changed

    def _summary(self) -> str:
        return "{} views of {} x {} pixels".format(*self.shape)

    def _identity(self) -> dict[str, str]:
        """Fingerprints of all that decides the line integrals."""
        flat_field = self._views.flat_field
        return {
            "the projections": digest([self._views.images.fingerprint(), self.shape]),
            "the geometry": digest(part for name, value in sorted(self._keys.items()) for part in (name, value)),
            "the flat or dark fields": digest([flat_field.flats, flat_field.dark] if flat_field else []),
        }


def _field(field: Any) -> Images:
    if isinstance(field, str | os.PathLike):
        return open_field(Location.of(field))
    return images_of(np.atleast_2d(field) if np.ndim(field) == 1 else field)


def open_contents(
    path: PathLike, geometry: GeometrySource, dataset: str | None, raw: str | None, sinograms: bool
) -> tuple[Contents, GeometrySource]:
    """What the input says, and the geometry that is still to be applied to it."""
    location, rtk_geometry = Location.of(path), None
    if isinstance(geometry, str | os.PathLike) and is_rtk_geometry(given := Location.of(geometry)):
        geometry, rtk_geometry = None, given
    contents = open_input(location, Hints(dataset, raw, values.flag("sinograms", sinograms), rtk_geometry))
    if (
        geometry is None
        and "beam" not in contents.keys
        and location.is_folder()
        and (location / _OWN_GEOMETRY).exists()
    ):
        geometry = (location / _OWN_GEOMETRY).address
    return contents, geometry


def open_scan(
    path: PathLike,
    geometry: GeometrySource = None,
    *,
    flats: Any = None,
    darks: Any = None,
    dataset: str | None = None,
    raw: str | None = None,
    sinograms: bool = False,
) -> Scan:
    """Open a scan in any format that volrecon reads. Pixels are read when they are needed.

    `geometry` may be left out where the input carries its own; otherwise its keys override the input's. `dataset`
    names the views in an HDF5 or MATLAB file, `raw` is the layout "TYPE,VIEWS,ROWS,COLUMNS[,HEADER BYTES]" of a raw
    file, and `sinograms` says that the input is stored [row, view, column].
    """
    scan = Scan(*open_contents(path, geometry, dataset, raw, sinograms), flats=flats, darks=darks)
    scan._files.append(Location.of(path))
    return scan
