"""Beam hardening in water and in bone.

A ray with the ideal line integral p measures -ln(sum of share(E) exp(-p mu(E) / mu(mean energy))) over the energies E.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from volrecon._errors import InputError

# keV: cm^2/g, with coherent scattering, from the NIST tables of Hubbell and Seltzer.
_WATER = {
    5: 42.58,
    6: 24.64,
    8: 10.37,
    10: 5.329,
    15: 1.673,
    20: 0.8096,
    30: 0.3756,
    40: 0.2683,
    50: 0.2269,
    60: 0.2059,
    80: 0.1837,
    100: 0.1707,
    150: 0.1505,
    200: 0.1370,
    300: 0.1186,
    400: 0.1061,
    500: 0.09687,
    600: 0.08956,
    800: 0.07865,
    1000: 0.07072,
}
# The same for cortical bone (ICRU 44).
_BONE = {
    5: 191.7,
    6: 117.1,
    8: 53.23,
    10: 28.51,
    15: 9.032,
    20: 4.001,
    30: 1.331,
    40: 0.6655,
    50: 0.4242,
    60: 0.3148,
    80: 0.2229,
    100: 0.1855,
    150: 0.1480,
    200: 0.1309,
    300: 0.1113,
    400: 0.09908,
    500: 0.09022,
    600: 0.08332,
    800: 0.07308,
    1000: 0.06566,
}
_BONE_DENSITY = 1.92  # g/cm^3
_MM_A_CM = 10
_NEGLIGIBLE = 1e-7  # of the greatest weight
_CURVE_POINTS = 4000
_CURVE_RANGE = (-2.0, 60.0)  # of ideal line integrals


def _attenuation(table: dict[int, float], energies: NDArray | float) -> NDArray:
    from scipy.interpolate import PchipInterpolator

    log_log = PchipInterpolator(np.log(list(table)), np.log(list(table.values())))
    return np.exp(log_log(np.log(energies))) / _MM_A_CM


def water_attenuation(energies: NDArray | float) -> NDArray:
    """In 1/mm at energies in keV."""
    return _attenuation(_WATER, energies)


def _bone_attenuation(energies: NDArray | float) -> NDArray:
    return _BONE_DENSITY * _attenuation(_BONE, energies)


@dataclass(frozen=True)
class Spectrum:
    """The share of the detector's signal that each energy gives, with no object."""

    energies: tuple[float, ...]
    shares: tuple[float, ...]

    @classmethod
    def from_table(cls, table: NDArray) -> "Spectrum":
        if table.ndim != 2 or table.shape[1] != 2 or (table[:, 1] < 0).any() or not table[:, 1].sum() > 0:
            raise InputError("a spectrum is pairs of an energy in keV and a weight that is not negative.")
        matters = table[:, 1] > _NEGLIGIBLE * table[:, 1].max()
        energies, weights = table[matters].T
        if energies.min() < min(_WATER) or energies.max() > max(_WATER):
            raise InputError(f"the spectrum runs from {energies.min():g} to {energies.max():g}; give 5 to 1000 keV.")
        return cls(tuple(energies.tolist()), tuple((weights / weights.sum()).tolist()))

    @property
    def mean_energy(self) -> float:
        return float(np.dot(self.energies, self.shares))

    @property
    def water(self) -> float:
        """The attenuation of water at the mean energy, to which ideal line integrals refer."""
        return float(water_attenuation(self.mean_energy))

    @property
    def bone(self) -> float:
        """The same for compact bone."""
        return float(_bone_attenuation(self.mean_energy))

    def bone_errors(self, softened: NDArray, excesses: NDArray) -> NDArray:
        """By how much `soften` overshoots, [excess, softened], where bone takes the place of water.

        Of the ideal line integral, the excess is the part that the bone has beyond that water.
        """
        energies = np.array(self.energies)
        water = water_attenuation(energies)
        excess_rates = (_bone_attenuation(energies) - water) / (self.bone - self.water)
        through_water = np.exp(-softened[:, None] * water / self.water) * self.shares
        signals = np.exp(-excesses[:, None] * excess_rates) @ through_water.T
        found = self.soften(-np.log(np.maximum(signals, np.finfo(float).tiny)))
        errors = found - softened - excesses[:, None]
        return np.array([np.interp(softened, *pair) for pair in zip(found, errors, strict=True)], np.float32)

    @cached_property
    def _curve(self) -> tuple[NDArray, NDArray]:
        from scipy.special import logsumexp

        lowest, highest = _CURVE_RANGE
        ideal = np.concatenate([[lowest], np.linspace(0, 1, _CURVE_POINTS) ** 2 * highest])  # densest where it bends
        rates = water_attenuation(np.array(self.energies)) / self.water
        measured = -logsumexp(-np.maximum(ideal, 0)[:, None] * rates, b=self.shares, axis=1)
        measured[0] = ideal[0] * np.dot(rates, self.shares)  # noise in air stays linear
        return ideal, measured

    def harden(self, ideal: NDArray) -> NDArray:
        return np.interp(ideal, *self._curve).astype(np.float32)

    def soften(self, measured: NDArray) -> NDArray:
        return np.interp(measured, *self._curve[::-1]).astype(np.float32)
