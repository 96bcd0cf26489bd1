"""A method's answer to a scan."""

from collections.abc import Sequence
from dataclasses import dataclass

from volrecon._corrections.upright import Straightened, Upright
from volrecon._geometry.grid import Grid
from volrecon._methods.loop import Loop
from volrecon._stage import Stage


@dataclass(frozen=True)
class MethodPlan:
    grid: Grid
    stages: Sequence[Stage]
    notes: Sequence[str] = ()
    warnings: Sequence[str] = ()
    outer_edges: Sequence[str] = ("first column", "last column")  # an object should not cross these
    upright: Upright | Straightened | None = None  # the resampling that the views need first
    loop: Loop | None = None  # of an iterative method
    estimated_voxels: int = 0  # that only some of their views see, and for which the nearest row stands in
