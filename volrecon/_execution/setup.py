"""Where and how a job runs."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property

from volrecon._execution.local_cluster import LocalWorkers
from volrecon._execution.progress import Progress
from volrecon._formats.location import Location
from volrecon._geometry.boxes import Shape
from volrecon._options.groups import RunOptions


@dataclass(frozen=True)
class RunSetup(RunOptions):
    """The user's options, and what the caller adds to them."""

    prefers_processes: bool = False  # even for a short job
    cluster: LocalWorkers | None = None  # already started, for several jobs
    tiles: Mapping[str, Shape] = field(default_factory=dict)  # by stage, in place of the planner's choice

    @property
    def scratch_root(self) -> Location | None:
        return None if self.scratch is None else Location.of(self.scratch)

    @cached_property
    def progress(self) -> Progress:
        return Progress(self.verbose)
