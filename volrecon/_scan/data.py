"""What lies behind a `Scan`: the input's contents, with the user's word on top, checked and ready to read."""

import copy
import dataclasses
import os
from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import NDArray

from volrecon._checks.search import Examination
from volrecon._checks.verdict import Verdict
from volrecon._corrections.intensities import FlatField
from volrecon._errors import InputError
from volrecon._fingerprints import Fact, digest
from volrecon._formats.contents import Contents
from volrecon._formats.geometry_file import GeometrySource, read_keys
from volrecon._formats.images import Images
from volrecon._formats.location import Location
from volrecon._geometry.keys import Orientation, build_geometry, is_auto, merge
from volrecon._geometry.orbit import Orbit
from volrecon._geometry.selection import ScanShape, Selection
from volrecon._geometry.vectors import Geometry
from volrecon._scan.arrays import select_images
from volrecon._scan.normalisation import as_stack, choose_flat_field, flat_times
from volrecon._scan.views import ViewSource

ORIENTATION_KEYS = ("transpose", "flip_rows", "flip_columns")


@dataclass(frozen=True, eq=False)
class Found:
    """What the views told of that which was left open."""

    keys: Mapping[str, object] = field(default_factory=dict)
    air: NDArray | None = None  # the pixels that see air in every view
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    examined: tuple[Examination, Verdict] | None = None  # the search that found them, for the check to go on from


@dataclass(frozen=True, eq=False)
class ScanData:
    """Until it is resolved, a key that is "auto" counts as its default."""

    contents: Contents
    geometry: Geometry
    source: ViewSource
    basis: str  # how the pixels become line integrals, in words
    files: tuple[Location, ...]  # that it was read from
    part_of: "tuple[ScanData, Selection] | None" = None
    found_notes: tuple[str, ...] = ()  # on what was found from the views
    found_warnings: tuple[str, ...] = ()
    # For resolution.py. Copies that differ only in where the pixels lie share it.
    memo: dict[str, Found] = field(default_factory=dict)

    @classmethod
    def make(cls, own: Contents, geometry: GeometrySource, fields: Mapping[str, Images]) -> "ScanData":
        """From the input's `own` word, and the `geometry` and the flat and dark `fields` that the user gave."""
        given_keys, origin = read_keys(geometry)
        label = own.images.label
        contents = _overridden(own, given_keys, origin, fields)
        if "beam" not in contents.keys and geometry is None:
            raise InputError(f"{label} carries no geometry. Give a geometry file with --geometry.")
        try:
            orientation = Orientation.from_keys(contents.keys)
            built = build_geometry(contents.keys, orientation.shape(own.images.shape))
            flat_field, basis = choose_flat_field(contents, orientation, set(fields))
        except InputError as problem:
            raise InputError(f"{origin}, for {label}: {problem}" if geometry else f"{label}: {problem}") from None
        files = [images.location for images in (own.images, *contents.fields.values()) if images.location]
        if isinstance(geometry, str | os.PathLike):
            files.append(Location.of(geometry))
        return cls(contents, built, ViewSource(own.images, orientation, flat_field), basis, tuple(files))

    @property
    def shape(self) -> ScanShape:
        return self.source.shape

    @property
    def keys(self) -> dict[str, object]:
        return self.contents.keys

    @property
    def label(self) -> str:
        return self.source.images.label

    @property
    def notes(self) -> list[str]:
        return [*self.contents.notes, self.basis]

    @property
    def warnings(self) -> list[str]:
        guesses = [warning for warning in self.contents.assumed.values() if warning]
        return [*guesses, *self.contents.warnings, *self.found_warnings]

    @property
    def unknown(self) -> list[str]:
        """The keys that are to be found from the views."""
        return [key for key, value in self.keys.items() if is_auto(value)]

    def summary(self) -> str:
        return "{} views of {} x {} pixels".format(*self.shape)

    def with_keys(self, **keys: object) -> "ScanData":
        """The same views with some keys of the geometry changed."""
        merged = merge(self.keys, keys)
        contents = replace(self.contents, keys=merged)
        return replace(self, contents=contents, geometry=build_geometry(merged, self.shape), memo={})

    def reoriented(self, keys: Mapping[str, object]) -> "ScanData":
        """The same stored pixels with other values of the `ORIENTATION_KEYS`."""
        turned = ScanData.make(replace(self.contents, keys={**self.keys, **keys}), None, {})
        return replace(turned, contents=replace(turned.contents, sources=self.contents.sources), files=self.files)

    def with_flat_field(self, flat_field: FlatField) -> "ScanData":
        if flat_field is self.source.flat_field:
            return self
        return replace(self, source=replace(self.source, flat_field=flat_field), memo={})

    def with_images(self, images: Images) -> "ScanData":
        """The same pixels, read from elsewhere."""
        return replace(self, contents=replace(self.contents, images=images), source=replace(self.source, images=images))

    def select(self, selection: Selection) -> "ScanData":
        """Those views and rows. Its images are stored the right way round."""
        contents = self.selected_contents(selection)
        flat_field = self.source.flat_field
        if flat_field is not None:
            rows = slice(selection.rows.start, selection.rows.stop, selection.rows.step)
            flat_field = FlatField(flat_field.flats[:, rows], flat_field.dark[rows])
        source = ViewSource(contents.images, Orientation(), flat_field)
        geometry = build_geometry(contents.keys, selection.shape)
        return ScanData(contents, geometry, source, self.basis, self.files, part_of=(self, selection))

    def selected_contents(self, selection: Selection) -> Contents:
        contents = self.contents
        orientation = self.source.orientation
        fields = {}
        for role, images in contents.fields.items():
            stack = as_stack(images, contents.images)
            if stack.shape[1:] == contents.images.shape[1:]:  # one of another size is not in use
                frames = Selection((stack.shape[0], *self.shape[1:]), np.arange(stack.shape[0]), selection.rows)
                fields[role] = select_images(stack, orientation, frames)
        return replace(
            contents,
            images=select_images(contents.images, orientation, selection),
            fields=fields,
            flat_times=_selected_times(contents, selection) if "flats" in fields else None,
            keys=selection.keys({**self.keys, **{name: False for name in ORIENTATION_KEYS if name in self.keys}}),
            notes=[*contents.notes, selection.describe()],
        )

    def facts(self) -> list[Fact]:
        """All that decides the line integrals and their rays."""
        flat_field = self.source.flat_field
        images = self.source.images
        left_open = sorted(self.keys), self.unknown, sorted(self.contents.assumed), self.contents.unconfirmed
        return [
            Fact(
                "the projections",
                digest([images.fingerprint(), self.shape]),
                in_first_release=lambda: digest([images.stamp(), self.shape]),
            ),
            Fact(
                "the geometry",
                digest([geometry_digest(self.geometry), self.source.orientation, *left_open]),
                in_first_release=lambda: digest(part for pair in sorted(self.keys.items()) for part in pair),
            ),
            Fact("the flat or dark fields", digest([flat_field.flats, flat_field.dark] if flat_field else [])),
        ]


def geometry_digest(geometry: Geometry) -> str:
    """Of every ray, however the keys were spelt."""
    parts = {member.name: getattr(geometry, member.name) for member in dataclasses.fields(geometry)}
    if isinstance(geometry, Orbit) and geometry.is_upright:  # as release 0.1.0 recorded it
        del parts["roll"], parts["shifts"]
    return digest(geometry_digest(part) if isinstance(part, Orbit) else part for part in parts.values())


def _overridden(own: Contents, given: Mapping[str, object], origin: str, fields: Mapping[str, Images]) -> Contents:
    keys = merge(own.keys, copy.deepcopy(dict(given)))  # the caller may go on to change its arrays
    if "air_level" not in given and ("flats" in fields or keys.get("values") == "line_integrals"):
        keys.pop("air_level", None)
    kept = keys.keys() - given.keys()
    return replace(
        own,
        keys=keys,
        fields={**own.fields, **fields},
        flat_times=None if "flats" in fields else own.flat_times,
        sources={key: own.sources.get(key, "the input") if key in kept else origin for key in keys},
        assumed={key: warning for key, warning in own.assumed.items() if key in kept},
        unconfirmed=[key for key in own.unconfirmed if key in kept],
    )


def _selected_times(contents: Contents, selection: Selection) -> NDArray:
    """When each flat was taken, counted in the selected views. If those are shuffled, that is not known."""
    times = flat_times(contents)
    if (step := selection.view_step) is not None and step != 0:
        return (times - 0.5 - selection.views[0]) / step + 0.5
    if (np.diff(selection.views) > 0).all():
        return np.searchsorted(selection.views, times).astype(float)
    return np.zeros(len(times))
