"""What one sample says about any pose."""

import math
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from volrecon._checks.fitting import Fit, fit
from volrecon._checks.moments import Moments
from volrecon._checks.opposites import Opposites
from volrecon._checks.pose import Parameter, Pose
from volrecon._checks.sample import Sample
from volrecon._checks.verdict import CLEARLY
from volrecon._geometry.orbit import Orbit

# Rows and columns of a sample, and the lines that are compared in it.
COARSE = 32, 48, 72
FINE = 64, 128, 128
LEAST_OVERLAP = math.radians(8)  # of directions with opposites, in which the angles can be tested
_FEWEST_ROLL_ROWS = 8
_REAL_MOTION = 3.0  # times what noise gives
_LOPSIDED = 0.25
# The shares of what moves and of all detail by which interpolation errs, in mean squares.
_MOTION_ERROR = 2e-3
_DETAIL_ERROR = 1e-3


class Evidence:
    """One sample at two scales. Gross mistakes show in the coarse one, and small ones in the fine one."""

    def __init__(self, orbit: Orbit, sample: Sample) -> None:
        self.orbit = orbit
        self.whole = sample
        self.sample = sample.without_borders()

    def at(self, rows: int, columns: int, lines: int) -> Opposites:
        return Opposites(self.orbit, self.sample.smoothed(rows, columns), lines)

    @cached_property
    def coarse(self) -> Opposites:
        return self.at(*COARSE)

    @cached_property
    def fine(self) -> Opposites:
        return self.at(*FINE)

    @cached_property
    def _moving(self) -> Opposites:
        return self.coarse.of_what_moves()

    @cached_property
    def transposed(self) -> "Evidence":
        orbit = replace(self.orbit, rows=self.orbit.columns, columns=self.orbit.rows)
        return Evidence(orbit, self.whole.transposed())

    def as_in(self, pose: Pose) -> "Evidence":
        return self.transposed if pose.is_transposed else self

    @cached_property
    def moments(self) -> Moments | None:
        return Moments.of(self.sample) if self.orbit.beam == "parallel" and not self.orbit.is_helix else None

    @property
    def shows_something(self) -> bool:
        """More than noise."""
        sample = self.coarse.sample
        return bool((sample.detail > CLEARLY * sample.roughness).any())

    @property
    def smoothness(self) -> float:
        """How well each view follows from its neighbours: about 1 for noise, or for views out of order."""
        sample = self.coarse.sample
        return float(sample.motion.mean() / (sample.roughness.mean() + 1e-30))

    @property
    def shows_motion(self) -> bool:
        return self.smoothness > _REAL_MOTION

    def shows_turning(self, pose: Pose) -> bool:
        """A round object changes the views as a helix passes it, too, but alike on both sides of the axis."""
        return not self.orbit.is_helix or self._moving.sample.lopsidedness(pose.axis) > _LOPSIDED

    def has_overlap(self, pose: Pose) -> bool:
        """Whether rays of many directions have opposites, and not only those at the ends of a half turn."""
        return self.coarse.overlap(pose) > LEAST_OVERLAP

    def free(self, pose: Pose) -> list[Parameter]:
        """The parameters that these views can tell something about."""
        orbit = self.orbit
        is_free: Mapping[Parameter, bool] = {
            "axis": True,
            "roll": orbit.beam != "fan" and orbit.rows >= _FEWEST_ROLL_ROWS,
            "feed": bool(pose.feed) and self.coarse.sees_heights,
            "span": self.has_overlap(pose),
            "distance": self.has_overlap(pose) and orbit.beam != "parallel",
        }
        return [name for name, is_so in is_free.items() if is_so]

    def misfit(self, pose: Pose) -> float:
        """At the better scale: noise spoils the fine one, and a narrow overlap the coarse one."""
        return min(scale.compare(pose).misfit for scale in (self.coarse, self.fine))

    def motion_misfit(self, pose: Pose) -> float:
        """Of what moves, alone. The outline of a round object fits under any angles, and this does not."""
        return self._moving.compare(pose).moving_misfit

    def _over_rows(self, values: NDArray) -> float:
        return float(np.average(values, weights=np.sqrt(self.coarse.sample.detail) + 1e-30)) + 1e-30

    def expected(self, pose: Pose) -> float:
        """The residual of the coarse sample that noise and interpolation account for."""
        sample = self.coarse.sample
        noise = self.coarse.noise_gain(pose) * sample.roughness
        return self._over_rows(noise + _MOTION_ERROR * sample.motion + _DETAIL_ERROR * sample.detail)

    def disagreement(self, pose: Pose) -> float:
        """What opposite rays differ by, over what is expected. Faulty pixels do not count."""
        return self.coarse.compare(pose).moving_residual / self.expected(pose)

    def share_of_motion(self, pose: Pose) -> float:
        """What opposite rays differ by, over what the views change by with the angle."""
        return self.coarse.compare(pose).moving_residual / self._over_rows(self.coarse.sample.motion)

    def settle(self, pose: Pose, *more: Parameter) -> Fit:
        """With the axis wherever it fits best, and then refined with the roll and `more`."""
        coarse = self.coarse
        elsewhere = coarse.search_axis(pose)
        if CLEARLY * coarse.compare(elsewhere).misfit < coarse.compare(pose).misfit:
            pose = elsewhere
        names = [name for name in self.free(pose) if name in ("axis", "roll", *more)]
        return fit(coarse, pose, names, iterations=4)
