"""Hounsfield units: 1000 (attenuation / that of water - 1)."""

from dataclasses import dataclass
from typing import Self

from numpy.typing import NDArray

from volrecon._corrections.correction import Correction, ScanFacts
from volrecon._errors import InputError
from volrecon._options.groups import CorrectionOptions


@dataclass(frozen=True)
class Hounsfield(Correction):
    name = "hounsfield"
    memory = 0
    needs_whole_views = False
    units = "HU"

    attenuation: float  # of water, in 1/mm

    @classmethod
    def make(cls, options: CorrectionOptions, scan: ScanFacts) -> Self:
        water = scan.water if options.hounsfield is True else options.hounsfield
        if water is None:
            raise InputError(
                "Hounsfield units need the attenuation of water. Give it in 1/mm, as in --hounsfield 0.0192."
            )
        return cls(water)

    def identity(self) -> float:
        return self.attenuation

    def water(self, water: float | None) -> float:
        return self.attenuation

    def finish(self, voxels: NDArray) -> None:
        voxels *= 1000 / self.attenuation
        voxels -= 1000
