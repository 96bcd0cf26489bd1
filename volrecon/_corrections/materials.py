"""The options for metal and bone. Their work needs a first volume, so it is done by stages, in `_methods`."""

from dataclasses import dataclass
from typing import Self

from volrecon._corrections.correction import Correction, ScanFacts
from volrecon._corrections.hardening import WaterSpectrum
from volrecon._corrections.spectrum import Spectrum
from volrecon._errors import InputError
from volrecon._options.groups import CorrectionOptions

OVER_BULK = 5  # metal attenuates at least so many times as much as water, or as the object's main material
_OVER_BONE = 1.4  # and as compact bone, which at low energies is the stricter test
_LEAST_HOUNSFIELD = 100  # a threshold; nothing attenuates as much in 1/mm


def _spectrum(options: CorrectionOptions, scan: ScanFacts) -> Spectrum | None:
    return WaterSpectrum.make(options, scan).spectrum if WaterSpectrum.is_wanted(options) else None


@dataclass(frozen=True)
class Metal(Correction):
    name = "metal"
    memory = 0
    needs_whole_views = False

    threshold: float | None  # in 1/mm; None leaves it to the first volume
    least: float  # that a threshold which is found may be

    @classmethod
    def make(cls, options: CorrectionOptions, scan: ScanFacts) -> Self:
        if options.metal is True:
            spectrum = _spectrum(options, scan)
            return cls(None, max(OVER_BULK * (scan.water or 0), _OVER_BONE * spectrum.bone if spectrum else 0))
        if options.metal < _LEAST_HOUNSFIELD:
            return cls(options.metal, 0.0)
        if scan.water is None:
            raise InputError(
                f"a metal threshold of {options.metal:g} can only be in Hounsfield units, which need the attenuation "
                "of water. Add --hounsfield WATER or --spectrum, or give the threshold in 1/mm."
            )
        return cls(scan.water * (1 + options.metal / 1000), 0.0)

    def identity(self) -> float | bool:
        return self.threshold or True


@dataclass(frozen=True)
class Bone(Correction):
    name = "bone"
    memory = 0
    needs_whole_views = False

    spectrum: Spectrum

    @classmethod
    def make(cls, options: CorrectionOptions, scan: ScanFacts) -> Self:
        spectrum = _spectrum(options, scan)
        if spectrum is None:
            raise InputError("the hardening in bone follows from the beam's spectrum. Add --spectrum FILE.")
        return cls(spectrum)

    def identity(self) -> bool:
        return True
