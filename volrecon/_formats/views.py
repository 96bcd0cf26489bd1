"""A scan's views as corrected line integrals on the upright detector, read on demand."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from volrecon._corrections.chain import Corrections
from volrecon._corrections.defects import SIGNATURE, find_bad_views, remove_outliers
from volrecon._corrections.findings import Findings
from volrecon._corrections.intensities import FlatField, fill_along_rows, invalid, is_sound
from volrecon._corrections.upright import Upright
from volrecon._errors import InputError
from volrecon._formats.images import Images
from volrecon._geometry.boxes import runs
from volrecon._geometry.keys import Orientation
from volrecon._methods.surveys import RINGS, SIGNATURES

_PIECE = 2**20  # pixels that are converted at a time
_BAND = 16  # rows whose repairs are counted together


@dataclass(frozen=True)
class ViewSource:
    images: Images
    orientation: Orientation
    flat_field: FlatField | None
    corrections: Corrections = field(default_factory=Corrections)
    places: NDArray | None = None  # of the views along the path, for standing in for bad ones
    upright: Upright | None = None

    @property
    def shape(self) -> tuple[int, int, int]:
        """As measured."""
        return self.orientation.shape(self.images.shape)

    @property
    def needs_whole_views(self) -> bool:
        """Corrections see whole views, so that no result depends on which rows a task wants."""
        return bool(self.corrections.asked()) or (self.flat_field is not None and self.flat_field.air is not None)

    @property
    def reads_rows_alone(self) -> bool:
        return self.images.reads_rows_alone and not (
            self.needs_whole_views or self.upright or self.orientation.transpose
        )

    @property
    def working_memory(self) -> int:
        image, flats = self.shape[1] * self.shape[2], len(self.flat_field.flats) + 3 if self.flat_field else 0
        copies = flats + 10 * bool(self.upright) + 10 * self.needs_whole_views
        return self.images.working_memory + 4 * (3 * max(_PIECE, image) + copies * image)

    def line_integrals(self, views: NDArray, rows: slice) -> NDArray:
        """Before any repair."""
        stored = self.images.read(views, self.orientation.stored_part(rows, self.shape[1]))
        images = np.ascontiguousarray(self.orientation.apply(stored))
        return self.flat_field.line_integrals(images, views, rows) if self.flat_field else images


class Views:
    """One task's reader: views[numbers, rows] gives finite line integrals, and `findings` what it met.

    `surveys` holds the arrays of the stages that looked at all the views first.
    """

    def __init__(self, source: ViewSource, surveys: Mapping[str, Any] | None = None) -> None:
        self.source, self.findings, self._surveys = source, Findings(), surveys or {}
        self._all_rows, self._is_whole = slice(0, source.shape[1]), source.needs_whole_views

    def __getitem__(self, key: tuple[NDArray, slice]) -> NDArray:
        (views, rows), source = key, self.source
        row_count, columns = (
            source.upright.orbit.shape[1:] if source.upright else source.corrections.shape(*source.shape[1:])
        )
        shape = len(views), rows.stop - rows.start, columns
        parts = list(runs(0, len(views), max(1, _PIECE // (shape[1] * columns))))
        if len(parts) == 1:
            return self._piece(views, rows, shape[1:], row_count)
        result = np.empty(shape, np.float32)
        for part in parts:
            result[part] = self._piece(views[part], rows, shape[1:], row_count)
        return result

    def _piece(self, views: NDArray, rows: slice, shape: tuple[int, ...], row_count: int) -> NDArray:
        upright = self.source.upright
        if upright or self._is_whole:
            images = np.empty((len(views), *shape), np.float32)
            for image, view in zip(images, views.tolist(), strict=True):
                read = partial(self._corrected, view)
                image[:] = upright.resample(view, rows, read) if upright else read(rows)
        else:
            images = self._measured(views, rows)
        self.findings.note_levels(images, rows, row_count)
        self.findings.note_sinogram(images, views, self.source.shape[0], rows, row_count)
        return images

    def as_measured(self) -> "Views":
        """A reader with the same findings that leaves a rolled or tilted detector as it is."""
        reader = Views(replace(self.source, upright=None), self._surveys)
        reader.findings = self.findings
        return reader

    def remark(self, text: str) -> None:
        self.findings.remarks.append(text)

    def before(self, correction: str, view: int) -> NDArray | None:
        return self.repaired(view) if correction == "bad_views" else self.trusted(view)

    def refuse_repairs(self) -> None:
        """For a method that fits every value: line integrals that are not finite are a fault, unless the user knows."""
        if self.findings.repairs and self.source.flat_field is None and not self.source.corrections.outliers:
            view = int(next(iter(self.findings.repairs)).partition(":")[0])
            raise InputError(
                f"{self.source.images.name_of(view)} has values that are not finite. Mend them, or add --outliers to "
                "fill them from their neighbours."
            )

    def _corrected(self, view: int, rows: slice) -> NDArray:
        if not self._is_whole:
            return self._measured(np.array([view]), rows)[0]
        image = self.trusted(view)
        if self.source.corrections.rings:
            image -= self._ring_pattern
        return self.source.corrections.finish(image)[rows]

    @cached_property
    def _ring_pattern(self) -> NDArray:
        return self._surveys[RINGS][self._all_rows, 0 : self.source.shape[2]]

    @cached_property
    def _good_views(self) -> tuple[NDArray, set[int]]:
        """In the order of the path; and the others."""
        assert self.source.places is not None
        order = np.argsort(self.source.places, kind="stable")
        is_bad = find_bad_views(self._surveys[SIGNATURES][0 : len(order), 0:SIGNATURE][order])
        if is_bad.mean() > 0.25:
            raise InputError(
                f"{is_bad.sum()} of the {len(order)} views of {self.source.images.label} look bad. Check the angles."
            )
        return order[~is_bad], set(order[is_bad].tolist())

    def trusted(self, view: int) -> NDArray:
        """A whole repaired view or, in place of a bad one, what its nearest good neighbours suggest."""
        if not self.source.corrections.bad_views or view not in self._good_views[1]:
            return self._require(view, self.repaired(view))
        assert self.source.places is not None
        good, places = self._good_views[0], self.source.places
        self.findings.bad_views = sorted({*self.findings.bad_views, view})
        place = float(np.interp(places[view], places[good], np.arange(len(good))))
        before, after = (self.trusted(int(good[number])) for number in (int(place), int(np.ceil(place))))
        return before + place % 1 * (after - before)

    def repaired(self, view: int) -> NDArray | None:
        """A whole view; None if it has no valid pixel."""
        image = self.source.line_integrals(np.array([view]), self._all_rows)[0]
        if self.source.corrections.outliers:
            remove_outliers(image)
        if is_sound(image):
            return image
        if invalid(image).all():
            return None
        self._count_repairs(view, image, 0)
        if fill_along_rows(image).any():
            fill_along_rows(image.T)
        return image

    def _require(self, view: int, image: NDArray | None) -> NDArray:
        if image is None:
            raise InputError(
                f"{self.source.images.name_of(view)} has no valid pixel: all are not finite, or at or below the dark "
                "level. Replace it, or leave it out with --bad-views."
            )
        return image

    def _count_repairs(self, view: int, image: NDArray, first_row: int) -> None:
        counts = np.add.reduceat(invalid(image).sum(axis=1), np.arange(0, len(image), _BAND))
        for band in np.flatnonzero(counts).tolist():
            self.findings.note_repairs(view, first_row // _BAND + band, int(counts[band]))

    def _measured(self, views: NDArray, rows: slice) -> NDArray:
        images = self.source.line_integrals(views, rows)
        if not is_sound(images):
            for image, view in zip(images, views.tolist(), strict=True):
                if not is_sound(image):
                    image[:] = self._repaired_rows(view, rows, image)
        return images

    def _repaired_rows(self, view: int, rows: slice, image: NDArray) -> NDArray:
        """Reads whole bands, and the whole view for a dead row, so that the chunking changes nothing."""
        bands = slice(rows.start // _BAND * _BAND, min(self._all_rows.stop, -(-rows.stop // _BAND) * _BAND))
        image = image if bands == rows else self.source.line_integrals(np.array([view]), bands)[0]
        self._count_repairs(view, image, bands.start)
        if fill_along_rows(image).any():
            return self._require(view, self.repaired(view))[rows]
        return image[rows.start - bands.start : rows.stop - bands.start]
