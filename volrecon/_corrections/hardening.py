"""Undoing beam hardening, by a polynomial or from a spectrum."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.polynomial.polynomial import polyval
from numpy.typing import NDArray

from volrecon._corrections.correction import Correction, ScanFacts
from volrecon._corrections.spectrum import Spectrum
from volrecon._errors import InputError
from volrecon._geometry import values
from volrecon._options.groups import CorrectionOptions

_USUAL_INTEGRALS = np.linspace(0, 3, 31)


@dataclass(frozen=True)
class Polynomial(Correction):
    """p becomes A p + B p^2 + ..."""

    name = "beam_hardening"
    memory = 4

    coefficients: tuple[float, ...]

    @classmethod
    def make(cls, options: CorrectionOptions, scan: ScanFacts) -> Self:
        assert options.beam_hardening
        if WaterSpectrum.is_wanted(options):
            raise InputError("a polynomial and a spectrum would correct beam hardening twice. Give one of them.")
        if (np.diff(polyval(_USUAL_INTEGRALS, [0, *options.beam_hardening])) <= 0).any():
            raise InputError(
                "the beam-hardening polynomial must rise. Give the coefficients of p, p^2, ..., as in 1,0.1."
            )
        return cls(options.beam_hardening)

    def identity(self) -> list[float]:
        return list(self.coefficients)

    def apply(self, image: NDArray) -> NDArray:
        return polyval(image, np.array([0, *self.coefficients], np.float32))


@dataclass(frozen=True)
class WaterSpectrum(Correction):
    """Inverts the hardening curve of water."""

    name = "spectrum"
    memory = 6

    spectrum: Spectrum

    @classmethod
    def make(cls, options: CorrectionOptions, scan: ScanFacts) -> Self:
        return cls(Spectrum.from_table(values.finite_array(options.spectrum)))

    def identity(self) -> list[list[float]]:
        return [list(pair) for pair in zip(self.spectrum.energies, self.spectrum.shares, strict=True)]

    def notes(self) -> list[str]:
        energies = self.spectrum.energies
        span = f"{len(energies)} energies from {min(energies):g} to {max(energies):g} keV"
        return [f"the spectrum has {span}, and a mean energy of {self.spectrum.mean_energy:.1f} keV"]

    def apply(self, image: NDArray) -> NDArray:
        return self.spectrum.soften(image)

    def water(self, water: float | None) -> float:
        return self.spectrum.water
