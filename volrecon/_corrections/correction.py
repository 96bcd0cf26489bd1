"""What a correction is: its step, its surveys, its memory and its identity."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import ClassVar, Self

import numpy as np
from numpy.typing import NDArray

from volrecon._corrections.findings import Findings
from volrecon._corrections.intensities import FlatField
from volrecon._fingerprints import Fact
from volrecon._geometry.boxes import Array
from volrecon._geometry.orbit import Orbit
from volrecon._geometry.vectors import Geometry
from volrecon._options.groups import CorrectionOptions
from volrecon._stage import Stage

# A view's number to its line integrals [row, column], which the caller may change; None if no pixel is valid.
Step = Callable[[int], NDArray | None]
SURVEY_RATE = 2e8  # pixels a second


def path_places(geometry: Geometry) -> NDArray:
    """A number for each view that rises along the path: on an orbit, its angle."""
    return geometry.angles if isinstance(geometry, Orbit) else np.arange(geometry.shape[0])


@dataclass(frozen=True)
class ScanFacts:
    """The scan as it reaches a correction."""

    geometry: Geometry
    water: float | None  # its attenuation in 1/mm, where that is known
    flats_over_time: Callable[[], tuple[NDArray, NDArray]]  # reads a mean flat for each time, and gives those times


@dataclass(frozen=True)
class TaskContext:
    """What a step has in the task that runs it."""

    surveys: Mapping[str, Array]
    findings: Findings
    label: str  # of the scan


class Correction(ABC):
    """Most need only `make`, `identity` and `apply`. Steps see whole views, so no result depends on the chunking."""

    name: ClassVar[str]  # of its field in CorrectionOptions
    memory: ClassVar[int] = 2  # its peak in a task, in float32 copies of a view
    needs_whole_views: ClassVar[bool] = True
    has_surveys: ClassVar[bool] = False
    takes_blank_views: ClassVar[bool] = False
    units: ClassVar[str | None] = None  # of the volume, if it changes them

    @classmethod
    def is_wanted(cls, options: CorrectionOptions) -> bool:
        return getattr(options, cls.name) is not False

    @classmethod
    def make(cls, options: CorrectionOptions, scan: ScanFacts) -> Self:
        """Raises InputError if its option does not suit the scan."""
        return cls()

    @abstractmethod
    def identity(self) -> object:
        """All that decides its effect, as JSON holds it. It goes in the record, and a job resumes only if it holds."""

    def notes(self) -> list[str]:
        """What the plan and the record say of it, beyond its option."""
        return []

    def further_facts(self) -> list[Fact]:
        """What else decides its effect, and is too large for the record."""
        return []

    def surveys(self, geometry: Geometry) -> Sequence[Stage]:
        """The stages that must look at the views before its step can run. A correction with any sets `has_surveys`."""
        return ()

    def apply(self, image: NDArray) -> NDArray:
        """Correct one view's line integrals, in place or not."""
        return image

    def step(self, previous: Step, task: TaskContext) -> Step:
        """For a correction that needs more than the one view: other views, or a survey."""

        def corrected(view: int) -> NDArray | None:
            image = previous(view)
            return None if image is None else self.apply(image)

        return corrected

    def rehearse(self, previous: Step, views: int) -> list[str]:
        """Try it before the job starts, and return any warnings."""
        return []

    def flat_field(self, flat_field: FlatField) -> FlatField:
        return flat_field

    def geometry(self, geometry: Geometry) -> Geometry:
        return geometry

    def water(self, water: float | None) -> float | None:
        """The attenuation of water in the corrected values."""
        return water

    def finish(self, voxels: NDArray) -> None:
        """Change a block of the volume, in place."""
        return
