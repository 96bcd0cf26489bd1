"""The corrections, in the order in which they apply."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

from numpy.typing import NDArray

from volrecon._corrections.bad_views import BadViews
from volrecon._corrections.correction import Correction, ScanFacts, Step, TaskContext
from volrecon._corrections.flat_times import InterpolateFlats
from volrecon._corrections.hardening import Polynomial, WaterSpectrum
from volrecon._corrections.hounsfield import Hounsfield
from volrecon._corrections.intensities import FlatField
from volrecon._corrections.materials import Bone, Metal
from volrecon._corrections.outliers import Outliers
from volrecon._corrections.paganin import Paganin
from volrecon._corrections.preprocess import Preprocess
from volrecon._corrections.regridding import Binning, Crop
from volrecon._corrections.repair import Repair
from volrecon._corrections.rings import Rings
from volrecon._fingerprints import Fact
from volrecon._geometry.boxes import Shape
from volrecon._geometry.vectors import Geometry
from volrecon._options.groups import CorrectionOptions
from volrecon._stage import Stage

CORRECTIONS: list[type[Correction]] = [
    InterpolateFlats,
    Outliers,
    Repair,
    BadViews,
    Rings,
    Paganin,
    Polynomial,
    WaterSpectrum,
    Preprocess,
    Crop,
    Binning,
    Hounsfield,
    Metal,
    Bone,
]


@dataclass(frozen=True)
class Chain:
    """The corrections of one job. The default has only what is always done."""

    corrections: Sequence[Correction] = (Repair(),)
    shape: Shape | None = None  # of the views as the last leaves them
    water: float | None = None

    @classmethod
    def make(cls, options: CorrectionOptions, scan: ScanFacts) -> "Chain":
        corrections = []
        for kind in CORRECTIONS:
            if kind.is_wanted(options):
                correction = kind.make(options, scan)
                scan = replace(scan, geometry=correction.geometry(scan.geometry), water=correction.water(scan.water))
                corrections.append(correction)
        return cls(corrections, scan.geometry.shape, scan.water)

    def __iter__(self) -> Iterator[Correction]:
        return iter(self.corrections)

    def identity(self) -> dict[str, object]:
        """Of those that were asked for."""
        return {correction.name: correction.identity() for correction in self if correction.identity() is not None}

    def facts(self) -> list[Fact]:
        return [Fact("the corrections", self.identity()), *(fact for step in self for fact in step.further_facts())]

    @property
    def notes(self) -> list[str]:
        return [note for correction in self for note in correction.notes()]

    @property
    def needs_whole_views(self) -> bool:
        return any(correction.needs_whole_views for correction in self)

    @property
    def memory(self) -> int:
        """In float32 copies of a view. The steps run one after the other, and a survey's view stays."""
        return max(correction.memory for correction in self) + sum(correction.has_surveys for correction in self)

    @property
    def units(self) -> str:
        return next((correction.units for correction in self if correction.units), "1/mm")

    def surveys(self, geometry: Geometry) -> list[Stage]:
        """For the scan's `geometry` as measured, with its axis found."""
        stages: list[Stage] = []
        for correction in self:
            stages += correction.surveys(geometry)
            geometry = correction.geometry(geometry)
        return stages

    def without_surveys(self) -> "Chain":
        """For a quick look at a few views."""
        return replace(self, corrections=[correction for correction in self if not correction.has_surveys])

    def steps(self, first: Step, task: TaskContext, until: str | None = None) -> Step:
        """`first`, followed by the step of each correction before the one named `until`."""
        step = first
        for correction in self:
            if correction.name == until:
                break
            step = correction.step(step, task)
        return step

    def flat_field(self, flat_field: FlatField) -> FlatField:
        for correction in self:
            flat_field = correction.flat_field(flat_field)
        return flat_field

    def geometry(self, geometry: Geometry) -> Geometry:
        for correction in self:
            geometry = correction.geometry(geometry)
        return geometry

    def finish(self, voxels: NDArray) -> None:
        for correction in self:
            correction.finish(voxels)
