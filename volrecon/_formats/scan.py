"""A scan: projections, their geometry, and how they become line integrals."""

import os
from typing import Any

import numpy as np
from numpy.typing import NDArray

from volrecon._corrections.intensities import FlatField, looks_like_line_integrals
from volrecon._errors import InputError
from volrecon._formats.geometry_file import GeometrySource, read_keys
from volrecon._formats.images import Images, digest
from volrecon._formats.location import Location, PathLike
from volrecon._formats.opening import Contents, open_field, open_input
from volrecon._formats.views import ViewSource
from volrecon._formats.zarr_scan import images_of
from volrecon._geometry import values
from volrecon._geometry.keys import Orientation, build_geometry, merge


class Scan:
    """Projections [view, row, column] in a numpy, zarr or dask array, with their geometry.

    `geometry` is the path of a geometry file, or a mapping with the same keys. `flats` and `darks` are arrays or
    paths, each one image or a stack that is averaged, stored the same way round as the projections.
    The projections are not copied and never written to.
    """

    def __init__(self, projections: Any, geometry: GeometrySource = None, *, flats: Any = None, darks: Any = None):
        contents = projections if isinstance(projections, Contents) else Contents(images_of(projections))
        given_keys, source = read_keys(geometry)
        images, self._notes = contents.images, list(contents.notes)
        self._keys = merge(contents.keys, given_keys)
        if not self._keys:
            raise InputError(f"{images.label} carries no geometry. Give a geometry file with --geometry.")
        given = {role: _field(field) for role, field in (("flats", flats), ("darks", darks)) if field is not None}
        try:
            orientation = Orientation.from_keys(self._keys)
            self._geometry = build_geometry(self._keys, orientation.shape(images.shape))
            flat_field = self._flat_field(images, orientation, contents.fields, given)
        except InputError as problem:
            raise InputError(
                f"{source}, for {images.label}: {problem}" if geometry else f"{images.label}: {problem}"
            ) from None
        self._views = ViewSource(images, orientation, flat_field)
        files = [field.location for field in (images, *given.values())]
        files.append(Location.of(geometry) if isinstance(geometry, str | os.PathLike) else None)
        self._files = [location for location in files if location is not None]

    @property
    def shape(self) -> tuple[int, int, int]:
        """(views, rows, columns), after `transpose`."""
        return self._views.shape

    def __repr__(self) -> str:
        return f"<volrecon.Scan: {self._summary()}; {self._geometry.describe()}>"

    def _summary(self) -> str:
        return "{} views of {} x {} pixels".format(*self.shape)

    def _identity(self) -> dict[str, str]:
        """Fingerprints of all that decides the line integrals."""
        flat_field = self._views.flat_field
        keys = [part for name, value in sorted(self._keys.items()) for part in (name, value)]
        return {
            "the projections": digest([self._views.images.fingerprint(), self.shape]),
            "the geometry": digest(keys),
            "the flat or dark fields": digest([flat_field.flat, flat_field.dark] if flat_field else []),
        }

    def _flat_field(
        self, images: Images, orientation: Orientation, found: dict[str, Images], given: dict[str, Images]
    ) -> FlatField | None:
        air_level, fields = self._keys.get("air_level"), {**found, **given}
        kind = self._keys.get("values")
        if kind is not None:
            kind = values.word("kind of values", kind, ("intensities", "line_integrals"))
        elif air_level is not None or fields:
            kind = "intensities"
        elif images.dtype.kind == "f" and looks_like_line_integrals(orientation.apply(_samples(images))):
            kind = "line_integrals"
        else:
            raise InputError(
                'it is not certain what the pixels hold. Add values = "line_integrals", or values = "intensities" '
                "with air_level or flat fields."
            )
        if kind == "line_integrals":
            if given or air_level is not None:
                raise InputError(
                    'line integrals take no air_level, flats or darks. Remove those, or set values = "intensities".'
                )
            self._notes.append("line integrals" + (", so the flat and dark fields are not used" if found else ""))
            return None
        dark = _mean_field(fields["darks"], images, orientation) if "darks" in fields else np.float32(0)
        flat: Any
        if air_level is not None:
            if "flats" in given:
                raise InputError("both air_level and flat fields are given. Keep one of them.")
            if isinstance(air_level, str) and air_level.lower() == "auto":
                raise InputError('this release cannot find the air level: air_level = "auto". Give it as a number.')
            flat, basis = np.float32(values.number("air_level", air_level, positive=True)), f"air level {air_level:g}"
        elif "flats" in fields:
            flat, basis = _mean_field(fields["flats"], images, orientation), "flat fields"
        else:
            raise InputError(
                "intensities need the unattenuated level. Add air_level, or give flat fields with --flats."
            )
        if np.mean(flat > dark) < 0.1:
            raise InputError(
                f"the {basis} must be brighter than the dark level. Check that flats and darks are not swapped."
            )
        self._notes.append(f"intensities, normalised by {basis}" + (" and dark fields" if "darks" in fields else ""))
        shape = orientation.shape(images.shape)[1:]
        return FlatField(np.broadcast_to(flat, shape), np.broadcast_to(dark, shape))


def _field(field: Any) -> Images:
    if isinstance(field, str | os.PathLike):
        return open_field(Location.of(field))
    return images_of(np.atleast_2d(field) if np.ndim(field) == 1 else field)


def _samples(images: Images) -> NDArray:
    return images.read(np.unique(np.linspace(0, images.shape[0] - 1, 5).astype(int)))


def _mean_field(field: Images, views: Images, orientation: Orientation) -> NDArray:
    # Two axes are one image, unless the views are single rows.
    is_one_image = field.is_sinogram and views.shape[1] > 1
    mean = field.read(np.arange(field.shape[0]))[:, 0] if is_one_image else field.mean()
    if mean.shape != views.shape[1:]:
        raise InputError(
            f"the flat or dark field in {field.label} has {mean.shape} pixels and the views have {views.shape[1:]}. "
            "Crop and bin them alike."
        )
    return np.ascontiguousarray(orientation.apply(mean))


def open_scan(path: PathLike, geometry: GeometrySource = None, *, flats: Any = None, darks: Any = None) -> Scan:
    """Open a zarr store, a .npy file, or a folder of TIFF or PNG images. Pixels are read when they are needed.

    `geometry` may be left out where the input carries its own; otherwise its keys override the input's.
    """
    location = Location.of(path)
    scan = Scan(open_input(location), geometry, flats=flats, darks=darks)
    scan._files.append(location)
    return scan
