"""Slices from parallel views through the Fourier slice theorem, or through circular harmonics."""

import math
from abc import ABC, abstractmethod
from functools import cached_property

import numpy as np
import scipy  # which loads scipy.fft on first use
from numpy.typing import NDArray

from volrecon._engines.nufft import GROUP, Gridder, apodisation, kaiser_bessel, tap_offsets
from volrecon._geometry.grid import Grid
from volrecon._geometry.orbit import TURN
from volrecon._geometry.redundancy import Redundancy
from volrecon._kernels.fourier import polar_to_cartesian, radial_harmonics

_TAPER = 8  # columns beyond the field, over which a filtered view is brought to zero
_GRID_TAPS, _GRID_OVERSAMPLING = 5, 1.25
_RADIAL_TAPS = 6


class SliceEngine(ABC):
    """Turns weighted parallel views [view, column, slice] into slices. Column 0 is the detector's `columns.start`."""

    is_ramp_filtered = True  # or only smoothed by the filter's window

    def __init__(self, redundancy: Redundancy, grid: Grid, oversampling: float) -> None:
        self.redundancy, self.orbit, self.grid, self.oversampling = redundancy, redundancy.orbit, grid, oversampling
        self.reach = min(redundancy.radius, grid.radii()[1])
        # Without the ramp, all of a view bears on every pixel, and so does its continuation.
        half = self.reach if self.is_ramp_filtered else 1.5 * max(map(abs, self.orbit.u_edges))
        first, last = math.floor(self.orbit.column_at(-half)), math.ceil(self.orbit.column_at(half))
        self.columns = range(first - _TAPER - 2, last + _TAPER + 3)
        self.offsets = self.orbit.us[0] + np.array(self.columns) * self.orbit.column_pitch

    @abstractmethod
    def reconstruct(self, views: NDArray, slices: NDArray) -> None:
        """Fill `slices` [slice, y, x] from at most GROUP slices of `views`."""

    @abstractmethod
    def cost(self) -> tuple[float, float]:
        """The bytes of working memory, and the seconds for a slice."""


class Gridding(SliceEngine):
    """The filtered views, interpolated by their Fourier series and summed in one NUFFT.

    Their frequency 0 has the weight of the ramp that is sampled in space, so there is no offset or cupping.
    """

    @property
    def _length(self) -> int:
        return int(scipy.fft.next_fast_len(len(self.columns), real=True))

    @cached_property
    def _plan(self) -> tuple[Gridder, NDArray, NDArray]:
        angles, grid = self.orbit.angles[:, None], self.grid
        frequencies = scipy.fft.rfftfreq(self._length, self.orbit.column_pitch)
        y, x = (axis[len(axis) // 2] for axis in grid.coordinates()[1:])
        turns = ((x * np.cos(angles) + y * np.sin(angles) - self.offsets[0]) * frequencies % 1).astype(np.float32)
        factors = np.exp(np.complex64(1j * TURN) * turns) / self._length
        factors[:, 0] /= 2
        factors[:, -1] /= 2 - self._length % 2
        kys, kxs = (
            part(angles) * size * frequencies for part, size in zip((np.sin, np.cos), grid.voxel_size[1:], strict=True)
        )
        spectra = np.zeros((*factors.shape, GROUP), np.complex64)
        return Gridder(kys, kxs, grid.shape[1:], _GRID_TAPS, _GRID_OVERSAMPLING), factors[..., None], spectra

    def reconstruct(self, views: NDArray, slices: NDArray) -> None:
        gridder, factors, spectra = self._plan
        from_end = np.minimum(np.arange(len(self.columns)), np.arange(len(self.columns))[::-1]) + 1
        taper = (np.sin(math.pi / 2 * np.minimum(from_end / (_TAPER + 1), 1)) ** 2).astype(np.float32)
        taper = np.repeat(taper[:, None], len(slices), axis=1)
        for start in range(0, len(views), 16):
            part = slice(start, start + 16)
            np.multiply(
                scipy.fft.rfft(views[part] * taper, self._length, axis=1),
                factors[part],
                out=spectra[part, :, : len(slices)],
            )
        gridder.images(spectra, slices)

    def cost(self) -> tuple[float, float]:
        points, cells = (
            len(self.orbit.angles) * self._length / 2,
            math.prod(Gridder.size_for(self.grid.shape[1:], _GRID_TAPS, _GRID_OVERSAMPLING)),
        )
        return (8 * GROUP + 24) * points + (8 * GROUP + 8) * cells, points * 1e-8 + cells * 5e-9


class PolarInterpolation(SliceEngine):
    """The transform of the slice on a Cartesian grid, linear in angle between the transforms of the views."""

    is_ramp_filtered = False

    @property
    @abstractmethod
    def _radial(self) -> tuple[NDArray, int]:
        """The kernel along the radius, and the length to which the views are padded."""

    def _axes(self) -> list[tuple[int, int, float]]:
        """For y and x: the length of the inverse FFT, its samples for each voxel, and its period in mm."""
        pitch, axes = self.orbit.column_pitch, []
        for size in self.grid.voxel_size[1:]:
            fineness = math.ceil(size / pitch - 1e-6)
            wanted = max(self.oversampling * 2 * self.redundancy.radius, self.offsets[-1] + self.redundancy.radius)
            length = scipy.fft.next_fast_len(math.ceil(wanted * fineness / size), real=True)
            axes.append((length, fineness, length * size / fineness))
        return axes

    @cached_property
    def _nodes(self) -> tuple[NDArray, NDArray, NDArray, NDArray]:
        """The distinct angles over four periods; the order and groups of their views; each interval's gain."""
        period = self.redundancy.period
        folded = (self.orbit.angles + 1e-7) % period
        order = np.argsort(folded, kind="stable")
        starts = np.flatnonzero(np.diff(folded[order], prepend=-1) > 1e-6)
        nodes = np.concatenate([folded[order[starts]] - 1e-7 + turn * period for turn in (-2, -1, 0, 1)])
        gaps = np.diff(nodes)
        is_wedge = (gaps > gaps.max() - 1e-6) & (not self.redundancy.is_closed)
        return nodes, order, starts, np.where(is_wedge, 0.0, 1.0)

    def _spectra(self, view: NDArray) -> NDArray:
        """The transforms at the distinct angles, [angle, radius], about the axis and with negative radii in front."""
        (table, length), (_, order, starts, _), pitch = self._radial, self._nodes, self.orbit.column_pitch
        middle, taps = len(self.columns) // 2, table.shape[1]
        padded = np.zeros((len(view), length), np.float32)
        gains = pitch / apodisation(table, self.offsets / pitch / length) / self.redundancy.shares[:, None]
        padded[:, np.arange(len(self.columns)) - middle] = view * gains
        numbers = np.arange(-taps, length // 2 + taps + 2)
        spectra = scipy.fft.fft(padded)[:, numbers] * np.exp(
            -1j * TURN * numbers * self.offsets[middle] / pitch / length
        ).astype(np.complex64)
        if self.redundancy.period < TURN:
            is_mirrored = (self.orbit.angles + 1e-7) % TURN >= math.pi
            spectra[is_mirrored] = spectra[is_mirrored].conj()
        return np.add.reduceat(spectra[order], starts) / np.diff(starts, append=len(order))[:, None].astype(np.float32)

    def reconstruct(self, views: NDArray, slices: NDArray) -> None:
        (table, length), (nodes, _, _, gains), pitch = self._radial, self._nodes, self.orbit.column_pitch
        (y_length, y_fineness, y_period), (x_length, x_fineness, x_period) = self._axes()
        y_count, x_count = (min(int(period / pitch / 2), (size - 1) // 2) for size, _, period in self._axes())
        y_numbers = np.arange(-y_count, y_count + 1)
        kys, kxs, (_, y, x) = y_numbers / y_period, np.arange(x_count + 1) / x_period, self.grid.origin
        shifts = [np.exp(1j * TURN * turns).astype(np.complex64) for turns in (kys[:, None] * y, kxs * x)]
        is_folded = self.redundancy.period < TURN
        for image, view in zip(slices, views.transpose(2, 0, 1), strict=True):
            spectra, plane = self._spectra(view), np.zeros((y_length, len(kxs)), np.complex64)
            part = np.empty((len(kys), len(kxs), 2), np.float32)
            # An offset detector has weighted each line between a view and its opposite, so the two are added.
            for turned in (0.0,) if is_folded else (0.0, math.pi):
                near = np.arange(np.searchsorted(nodes, turned - 1.58) - 1, np.searchsorted(nodes, turned + 1.58) + 1)
                chosen = spectra[near % len(spectra)]
                is_opposite = near // len(spectra) % 2 == 1 if is_folded else np.full(len(near), bool(turned))
                chosen[is_opposite] = chosen[is_opposite].conj()
                pairs, scale = chosen.view(np.float32).reshape(*chosen.shape, 2), length * pitch
                polar_to_cartesian(
                    pairs, nodes[near] - turned, gains[near[:-1]], table, kys * scale, kxs * scale, length / 2, part
                )
                plane[y_numbers] += part.view(np.complex64)[..., 0] * shifts[0] * shifts[1]
            rows, columns = (
                np.arange(len(image)) * y_fineness % y_length,
                np.arange(image.shape[1]) * x_fineness % x_length,
            )
            lines = scipy.fft.ifft(plane, axis=0, overwrite_x=True)[rows]
            image[:] = scipy.fft.irfft(lines, x_length)[:, columns] * (y_length * x_length / y_period / x_period)

    def cost(self) -> tuple[float, float]:
        (y_length, _, y_period), (x_length, _, x_period) = self._axes()
        polar, cells = len(self.orbit.angles) * self._radial[1], y_period * x_period / self.orbit.column_pitch**2 / 2
        planes = 16 * y_length * x_period / self.orbit.column_pitch / 2 + 16 * self.grid.shape[1] * x_length
        return 36 * polar + 32 * cells + planes, polar * 3e-8 + cells * 8e-8


class Fourmont(PolarInterpolation):
    """Each view's transform is evaluated at the very radius of a Cartesian point, by a 1D NUFFT."""

    @cached_property
    def _radial(self) -> tuple[NDArray, int]:
        return kaiser_bessel(_RADIAL_TAPS, 2), scipy.fft.next_fast_len(2 * len(self.columns))


class DirectFourier(PolarInterpolation):
    """Linear along the radius too, between the samples of a padded FFT."""

    @cached_property
    def _radial(self) -> tuple[NDArray, int]:
        triangle = (1 - np.abs(tap_offsets(2))).astype(np.float32)
        return triangle, scipy.fft.next_fast_len(math.ceil(2 * self.oversampling * len(self.columns)))


class Cormack(SliceEngine):
    """Each circular harmonic of the slice from that harmonic of the filtered views.

    Cormack's own integral runs over |t| > r, where the Chebyshev polynomial grows without bound. This is the stable
    form over |t| < r, as in Chapman and Cary (1986).
    """

    @property
    def _orders(self) -> int:
        return min(
            math.ceil(math.pi / self.redundancy.usual_gap - 1e-6),
            math.ceil(math.pi * self.reach / self.orbit.column_pitch) + 12,
        )

    def reconstruct(self, views: NDArray, slices: NDArray) -> None:
        from scipy.ndimage import map_coordinates

        pitch, (_, ys, xs) = self.orbit.column_pitch, self.grid.coordinates()
        waves = np.exp(-1j * np.outer(self.orbit.angles, np.arange(self._orders))).astype(np.complex64).view(np.float32)
        # Negative radii, the same circles half a turn on, let the interpolation pass smoothly through the axis.
        radii, around = (
            np.arange(math.ceil(self.reach / pitch) + 4, dtype=float),
            2 * scipy.fft.next_fast_len(2 * self._orders),
        )
        places = np.hypot(ys[:, None], xs) / pitch + 8, np.arctan2(ys[:, None], xs) % TURN * around / TURN + 8
        for image, view in zip(slices, views.transpose(2, 0, 1), strict=True):
            harmonics = (np.ascontiguousarray(view.T) @ waves).reshape(len(self.columns), -1, 2)
            radial = np.empty((len(radii), self._orders, 2), np.float32)
            radial_harmonics(harmonics, -self.offsets[0] / pitch, radii, radial)
            polar = scipy.fft.irfft(radial.view(np.complex64)[..., 0], around) * around
            opposite = np.roll(polar[np.minimum(np.arange(8, 0, -1), len(polar) - 1)], around // 2, axis=1)
            map_coordinates(
                np.pad(np.vstack([opposite, polar]), [(0, 0), (8, 8)], "wrap"), places, image, mode="nearest"
            )

    def cost(self) -> tuple[float, float]:
        radius, pixels = self.reach / self.orbit.column_pitch + 12, math.prod(self.grid.shape[1:])
        memory = self._orders * (40 * len(self.orbit.angles) + 200 * radius) + 64 * pixels
        return memory, radius**2 * self._orders * 6e-9 + pixels * 2e-7
