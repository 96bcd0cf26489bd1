"""A scan's views as line integrals on the upright detector, read on demand."""

from dataclasses import dataclass
from functools import partial

import numpy as np
from numpy.typing import NDArray

from volrecon._corrections.findings import Findings
from volrecon._corrections.intensities import FlatField, fill_along_rows, invalid, is_sound
from volrecon._corrections.upright import Upright
from volrecon._errors import InputError
from volrecon._formats.images import Images
from volrecon._geometry.boxes import runs
from volrecon._geometry.keys import Orientation

_PIECE = 2**20  # pixels that are converted at a time
_BAND = 16  # rows whose repairs are counted together


@dataclass(frozen=True)
class ViewSource:
    images: Images
    orientation: Orientation
    flat_field: FlatField | None
    upright: Upright | None = None

    @property
    def shape(self) -> tuple[int, int, int]:
        return self.orientation.shape(self.images.shape)

    @property
    def working_memory(self) -> int:
        image = self.shape[1] * self.shape[2]
        return self.images.working_memory + 4 * (
            3 * max(_PIECE, image) + (4 * bool(self.flat_field) + 10 * bool(self.upright)) * image
        )

    def line_integrals(self, views: NDArray, rows: slice) -> NDArray:
        """Before any repair."""
        stored = self.images.read(views, self.orientation.stored_part(rows, self.shape[1]))
        images = np.ascontiguousarray(self.orientation.apply(stored))
        return self.flat_field.line_integrals(images, rows) if self.flat_field else images


class Views:
    """One task's reader: views[numbers, rows] gives finite line integrals, and `findings` what it met."""

    def __init__(self, source: ViewSource) -> None:
        self._source, self.findings = source, Findings()

    def __getitem__(self, key: tuple[NDArray, slice]) -> NDArray:
        views, rows = key
        upright = self._source.upright
        _, row_count, columns = upright.orbit.shape if upright else self._source.shape
        result = np.empty((len(views), rows.stop - rows.start, columns), np.float32)
        for part in runs(0, len(views), max(1, _PIECE // result[0].size)):
            if upright:
                for image, view in zip(result[part], views[part].tolist(), strict=True):
                    image[:] = upright.resample(view, rows, partial(self._measured_view, view))
            else:
                result[part] = self._measured(views[part], rows)
            self.findings.note_levels(result[part], rows, row_count)
        return result

    def _measured_view(self, view: int, rows: slice) -> NDArray:
        return self._measured(np.array([view]), rows)[0]

    def _measured(self, views: NDArray, rows: slice) -> NDArray:
        images = self._source.line_integrals(views, rows)
        if not is_sound(images):
            for image, view in zip(images, views.tolist(), strict=True):
                if not is_sound(image):
                    image[:] = self._repaired(view, rows)
        return images

    def _repaired(self, view: int, rows: slice) -> NDArray:
        """Reads whole bands, and the whole view for a dead row, so that the chunking changes nothing."""
        row_count = self._source.shape[1]
        bands = slice(rows.start // _BAND * _BAND, min(row_count, -(-rows.stop // _BAND) * _BAND))
        image = self._source.line_integrals(np.array([view]), bands)[0]
        counts = np.add.reduceat(invalid(image).sum(axis=1), np.arange(0, len(image), _BAND))
        for band in np.flatnonzero(counts).tolist():
            self.findings.note_repairs(view, bands.start // _BAND + band, int(counts[band]))
        if not fill_along_rows(image).any():
            return image[rows.start - bands.start : rows.stop - bands.start]
        image = self._source.line_integrals(np.array([view]), slice(0, row_count))[0]
        if fill_along_rows(image).all():
            raise InputError(
                f"{self._source.images.name_of(view)} has no valid pixel: all are not finite, or at or below the dark "
                "level. Replace it, or remove it and its angle."
            )
        fill_along_rows(image.T)
        return image[rows]
