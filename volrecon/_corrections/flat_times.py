"""Flat fields that follow the beam over time."""

from dataclasses import dataclass, replace
from typing import Self

from numpy.typing import NDArray

from volrecon._corrections.correction import Correction, ScanFacts
from volrecon._corrections.intensities import FlatField
from volrecon._fingerprints import Fact, digest
from volrecon._options.groups import CorrectionOptions


@dataclass(frozen=True, eq=False)
class InterpolateFlats(Correction):
    name = "interpolate_flats"
    memory = 4

    flats: NDArray  # [time, row, column]
    times: NDArray  # in views

    @classmethod
    def make(cls, options: CorrectionOptions, scan: ScanFacts) -> Self:
        return cls(*scan.flats_over_time())

    def identity(self) -> bool:
        return True

    def further_facts(self) -> list[Fact]:
        return [Fact("the order of the flat fields", digest([self.flats, self.times]), in_first_release=lambda: None)]

    def flat_field(self, flat_field: FlatField) -> FlatField:
        return replace(flat_field, flats=self.flats, times=self.times)
