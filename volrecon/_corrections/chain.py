"""The corrections that a user asks for, checked against the scan, and those of them that work on one view."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any

import numpy as np
from numpy.typing import NDArray

from volrecon._corrections.spectrum import Spectrum
from volrecon._errors import InputError
from volrecon._geometry import values
from volrecon._geometry.orbit import Orbit
from volrecon._geometry.vectors import Geometry, length

_RING_WIDTH = 21
_KEV_MM = 1.23984198e-6  # a photon's energy times its wavelength


@dataclass(frozen=True)
class Corrections:
    """In the order in which they apply."""

    interpolate_flats: bool = False
    outliers: bool = False
    bad_views: bool = False
    rings: int = 0  # the width of the smoothing, in pixels
    paganin: tuple[float, ...] = ()  # delta / beta, keV, mm from the object to the detector
    beam_hardening: tuple[float, ...] = ()  # of p, p^2, ...
    spectrum: Spectrum | None = None
    crop: tuple[int, ...] = ()  # first row, end row, first column, end column
    binning: tuple[int, ...] = ()
    phase_lengths: tuple[float, ...] = ()  # Paganin's smoothing, in rows and in columns

    def asked(self) -> dict[str, Any]:
        """For the record."""
        given = {name: getattr(self, name) for name in OPTIONS if getattr(self, name)}
        if self.spectrum:
            given["spectrum"] = [list(pair) for pair in zip(self.spectrum.energies, self.spectrum.shares, strict=True)]
        return {name: list(value) if isinstance(value, tuple) else value for name, value in given.items()}

    def _window(self, rows: int, columns: int) -> tuple[slice, slice, int, int]:
        """The pixels that are kept, a whole number of bins, and the size of a bin."""
        (top, bottom, left, right), (high, wide) = self.crop or (0, rows, 0, columns), self.binning or (1, 1)
        return slice(top, bottom - (bottom - top) % high), slice(left, right - (right - left) % wide), high, wide

    def shape(self, rows: int, columns: int) -> tuple[int, int]:
        kept_rows, kept_columns, high, wide = self._window(rows, columns)
        return (kept_rows.stop - kept_rows.start) // high, (kept_columns.stop - kept_columns.start) // wide

    def geometry(self, geometry: Geometry) -> Geometry:
        if not (self.crop or self.binning):
            return geometry
        rows, columns, high, wide = self._window(geometry.rows, geometry.columns)
        shift = (rows.start + rows.stop - geometry.rows) / 2, (columns.start + columns.stop - geometry.columns) / 2
        return geometry.regridded(self.shape(geometry.rows, geometry.columns), (high, wide), shift)

    def finish(self, image: NDArray) -> NDArray:
        """Apply all that follows the ring removal to a view's line integrals."""
        if self.paganin:
            image = _retrieve_phase(image, self.phase_lengths)
        if self.beam_hardening:
            image = np.polynomial.polynomial.polyval(image, np.array([0, *self.beam_hardening], np.float32))
        if self.spectrum:
            image = self.spectrum.soften(image)
        rows, columns, high, wide = self._window(*image.shape)
        image = image[rows, columns]
        return image.reshape(len(image) // high, high, -1, wide).mean(axis=(1, 3)) if self.binning else image


OPTIONS = tuple(field.name for field in fields(Corrections) if field.name != "phase_lengths")


def _retrieve_phase(image: NDArray, lengths: tuple[float, ...]) -> NDArray:
    """Paganin and others (2002): divide the transmission's spectrum by 1 + (2 pi length frequency)^2."""
    import scipy.fft

    # The cosine transform mirrors the view at its edges, so opposite edges do not bleed into each other.
    rows, columns = (
        (math.pi * size * np.arange(count) / count) ** 2 for size, count in zip(lengths, image.shape, strict=True)
    )
    transmission = scipy.fft.idctn(scipy.fft.dctn(np.exp(-image)) / (1 + rows[:, None] + columns).astype(np.float32))
    return -np.log(np.maximum(transmission, 1e-7))


def check_corrections(options: Mapping[str, Any], geometry: Geometry) -> Corrections:
    """From `OPTIONS`, where None and False are off; a spectrum has been read into a table."""
    given = {name: value for name, value in options.items() if value is not None and value is not False}
    checked: dict[str, Any] = {name: values.flag(name, given[name]) for name in given.keys() & set(OPTIONS[:3])}
    _, rows, columns = geometry.shape
    if "outliers" in given and columns < 5:
        raise InputError("finding outliers needs at least five columns.")
    if "rings" in given:
        checked["rings"] = _RING_WIDTH if given["rings"] is True else values.count("the ring width", given["rings"])
        if not 5 <= checked["rings"] <= min(columns, 201) or checked["rings"] % 2 == 0 or geometry.shape[0] < 16:
            raise InputError(f"ring removal needs 16 views and an odd width from 5 to {min(columns, 201)} pixels.")
    if "paganin" in given:
        checked["paganin"] = values.numbers("paganin", given["paganin"], "delta/beta, keV, mm", positive=True)
        checked["phase_lengths"] = _phase_lengths(geometry, *checked["paganin"])
    if "beam_hardening" in given:
        if "spectrum" in given:
            raise InputError("a polynomial and a spectrum would correct beam hardening twice. Give one of them.")
        terms = np.atleast_1d(np.asarray(given["beam_hardening"], object)).tolist()
        checked["beam_hardening"] = tuple(values.number("a coefficient of beam_hardening", term) for term in terms)
        if not terms or (np.diff(np.polynomial.polynomial.polyval(np.linspace(0, 3, 31), [0, *terms])) <= 0).any():
            raise InputError(
                "the beam-hardening polynomial must rise. Give the coefficients of p, p^2, ..., as in 1,0.1."
            )
    if "spectrum" in given:
        checked["spectrum"] = Spectrum.from_table(values.finite_array(given["spectrum"]))
    if "crop" in given:
        top, bottom, left, right = crop = values.numbers(
            "crop", given["crop"], "first row, end row, first column, end column"
        )
        if any(edge % 1 for edge in crop) or not (0 <= top < bottom <= rows and 0 <= left < right <= columns):
            raise InputError(
                f"the crop {given['crop']} is not a range of whole pixels within {rows} rows and {columns} columns."
            )
        checked["crop"] = tuple(map(int, crop))
    if "binning" in given:
        sides = values.numbers("binning", given["binning"], "row, column", one_for_all=True)
        is_one_number = np.ndim(given["binning"]) == 0
        checked["binning"] = (
            1 if rows == 1 and is_one_number else values.count("binning", sides[0]),
            values.count("binning", sides[1]),
        )
    corrections = Corrections(**checked)
    if 0 in corrections.shape(rows, columns):
        raise InputError(f"binning by {given['binning']} leaves no pixel. Bin less.")
    return corrections


def _phase_lengths(geometry: Geometry, ratio: float, energy: float, distance: float) -> tuple[float, ...]:
    if geometry.curved or (isinstance(geometry, Orbit) and geometry.beam == "fan"):
        raise InputError("Paganin's method is for a parallel or cone beam on a flat detector. Leave it out.")
    if isinstance(geometry, Orbit):
        magnification, pitches = (
            geometry.source_to_detector / geometry.source_to_axis,
            (geometry.row_pitch, geometry.column_pitch),
        )
    else:
        normals, distances = geometry.normals()
        magnification = float(np.median(distances / np.abs((geometry.sources * normals).sum(axis=1))))
        pitches = float(length(geometry.row_steps[0])), float(length(geometry.column_steps[0]))
    # At the object, the distance and the pixels both shrink by the magnification.
    smoothing = math.sqrt(ratio * _KEV_MM / energy * distance / magnification / (4 * math.pi))
    return tuple(smoothing * magnification / pitch for pitch in pitches)
