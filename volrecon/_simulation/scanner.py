"""What a real scanner does to exact line integrals."""

import itertools
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from volrecon._corrections.spectrum import Spectrum
from volrecon._errors import InputError
from volrecon._geometry import values
from volrecon._geometry.orbit import Orbit
from volrecon._geometry.vectors import UP, Geometry, frames, unit
from volrecon._simulation.catalogue import Table
from volrecon._simulation.phantoms import Phantom
from volrecon._simulation.voxels import VoxelPhantom

_SIZES = ("photons", "gaussian_noise", "focal_spot", "detector_aperture", "gain_spread", "zingers")
_FAULTS = {"faulty_rays": (0, 1, 2), "faulty_channels": (2,), "faulty_views": (0,)}  # the axes that each names
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(3)
_LEAST_COUNT = 0.5  # stands for no photon, so that the logarithm exists
_MOST_PHOTONS = 1e15
_ZINGER_SIGNALS = (0.5, 2)  # the least and the most that one adds, where air gives 1
_GAIN_STREAM, _VIEW_STREAM = range(2)  # of random numbers


@dataclass(frozen=True)
class Scanner:
    """The defaults are an ideal one. Random numbers are drawn for each view from (seed, view)."""

    photons: float = 0.0  # for a pixel in air; 0 is no Poisson noise
    gaussian_noise: float = 0.0  # added to the line integrals
    focal_spot: float = 0.0  # the side of a square, mm
    detector_aperture: float = 0.0  # the share of a pixel's side that is sensitive
    gain_spread: float = 0.0  # of each pixel's fixed gain
    zingers: float = 0.0  # the share of the readings
    seed: int = 0
    spectrum: Spectrum | None = None
    faulty_rays: tuple[tuple[float, ...], ...] = ()  # view, row, column, gain
    faulty_channels: tuple[tuple[float, ...], ...] = ()  # column, gain
    faulty_views: tuple[tuple[float, ...], ...] = ()  # view, gain

    @property
    def rays_a_pixel(self) -> int:
        return len(_square(self.focal_spot)) * len(_square(self.detector_aperture))

    def measure(self, phantom: Phantom | VoxelPhantom, geometry: Geometry, view: int) -> NDArray:
        """Line integrals [row, column], infinite where a gain of 0 gives no signal."""
        if self == Scanner(seed=self.seed):
            return phantom.project(*geometry.rays(view))
        signal = self._transmission(phantom, geometry, view)
        random = np.random.default_rng([self.seed, _VIEW_STREAM, view])
        if self.photons:
            signal = np.maximum(random.poisson(signal * self.photons), _LEAST_COUNT) / self.photons
        if self.gain_spread:
            same_for_all_views = np.random.default_rng([self.seed, _GAIN_STREAM])
            signal *= np.exp(same_for_all_views.normal(0, self.gain_spread, signal.shape))
        if self.zingers:
            is_hit = random.random(signal.shape) < self.zingers
            signal += is_hit * random.uniform(*_ZINGER_SIGNALS, signal.shape)
        for number, row, column, gain in self.faulty_rays:
            signal[int(row), int(column)] *= gain if number == view else 1
        for column, gain in self.faulty_channels:
            signal[:, int(column)] *= gain
        for number, gain in self.faulty_views:
            signal *= gain if number == view else 1
        with np.errstate(divide="ignore"):
            return (random.normal(0, self.gaussian_noise, signal.shape) - np.log(signal)).astype(np.float32)

    def _transmission(self, phantom: Phantom | VoxelPhantom, geometry: Geometry, view: int) -> NDArray:
        """Intensities, not line integrals, add up over pixel and focal spot: the non-linear partial volume effect."""
        total = np.zeros(geometry.shape[1:])
        if isinstance(geometry, Orbit):
            across, _ = frames(geometry.angles[view])
            spot_axes = np.array([UP, across])
        else:
            spot_axes = unit(np.array([geometry.row_steps[view], geometry.column_steps[view]]))
        for on_pixel, pixel_weight in _square(self.detector_aperture):
            points, directions = geometry.regridded(geometry.shape[1:], (1, 1), on_pixel.tolist()).rays(view)
            for on_spot, spot_weight in _square(self.focal_spot):
                shift = on_spot @ spot_axes
                integrals = phantom.project(points + shift, directions - shift).astype(float)
                if self.spectrum:
                    integrals = self.spectrum.harden(integrals)
                total += pixel_weight * spot_weight * np.exp(-integrals)
        return total


def _square(side: float) -> list[tuple[NDArray, float]]:
    """Points on a square, and their weights."""
    line = list(zip(_NODES * side / 2, _WEIGHTS / 2, strict=True)) if side else [(0.0, 1.0)]
    return [(np.array([a, b]), u * v) for (a, u), (b, v) in itertools.product(line, line)]


def build_scanner(table: Table, geometry: Geometry) -> Scanner:
    """From the [scanner] table of a description, whose spectrum has been read into a table."""
    values.table("scanner", table, (), (*_SIZES, "seed", "spectrum", *_FAULTS))
    given: dict[str, Any] = {name: values.number(name, table.get(name, 0)) for name in (*_SIZES, "seed")}
    is_negative = min(given.values()) < 0
    is_too_large = max(given["detector_aperture"], given["zingers"]) > 1 or given["photons"] > _MOST_PHOTONS
    if is_negative or is_too_large or given["seed"] % 1:
        raise InputError(
            "no size of the scanner may be negative, detector_aperture and zingers are at most 1, and seed is whole."
        )
    if given["focal_spot"] and geometry.beam == "parallel":
        raise InputError("a parallel beam has no focal spot. Leave out focal_spot.")
    if "spectrum" in table:
        given["spectrum"] = Spectrum.from_table(values.finite_array(table["spectrum"]))
    for name in _FAULTS.keys() & table.keys():
        faults = values.finite_array(table[name])
        limits = np.take(geometry.shape, _FAULTS[name])
        if faults.shape[1:] != (len(limits) + 1,) or (faults < 0).any() or (faults[:, :-1] >= limits).any():
            places = ", ".join(np.take(["view", "row", "column"], _FAULTS[name]))
            raise InputError(f"{name} must be a list of [{places}, gain] within the scan's shape, {geometry.shape}.")
        given[name] = tuple(map(tuple, faults.tolist()))
    return Scanner(**{**given, "seed": int(given["seed"])})
