"""The outcome of examining a geometry."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Literal

from volrecon._checks.pose import Parameter, Pose

Mistake = Literal["axis", "roll", "slant", "distance", "feed", "span", "direction", "transpose", "unit"]

GOOD_FIT = 0.4  # the misfit up to which a pose counts as fitting
LOW_CONFIDENCE = 0.5  # which is what that misfit gives
FOLLOWED = 0.5  # the misfit of what moves, below which a pose follows it

# What a difference from the stated pose must pass, to be called a mistake.
SURE = 4.0  # standard errors
CLEARLY = 1.5  # times the misfit, with the stated value put back
SLIGHTLY = 1.1  # the same for an axis that is far off
GROSSLY = 2.5  # and for a pose that was one of very many
FAR = 1.5  # pixels of the axis


@dataclass(frozen=True)
class Verdict:
    stated: Pose
    best: Pose  # as stated, but for the mistakes and what was to be found
    mistakes: tuple[Mistake, ...] = ()
    errors: Mapping[Parameter, float] = field(default_factory=dict)  # the standard errors of what was fitted
    misfit: float = 1.0  # of the best pose
    stated_misfit: float = 1.0
    is_contradicted: bool = False  # the views disagree even under the best pose
    sees_motion: bool = False  # something in the views moves as the pose says, so the angles were tested too
    jitter: float = 0.0  # the rms in pixels by which views jump, if that is enough to blur
    obstacle: str = "they show too little of an object"  # why nothing was decided, if so

    @property
    def is_decided(self) -> bool:
        return self.misfit <= GOOD_FIT

    def confidence(self, is_mended: bool = True, error: float = 0.0) -> float:
        """From 0 to 1: how well the views agree, less what an `error` in pixels takes away.

        A geometry that is left with a mistake gets at most its share of what the best one gets.
        """
        agreement = max(0.0, 1 - (1 - LOW_CONFIDENCE) * math.sqrt(self.misfit / GOOD_FIT))
        if not is_mended or self.is_contradicted or self.jitter:
            agreement *= min(LOW_CONFIDENCE, self.misfit / max(self.stated_misfit, 1e-30))
        return agreement / (1 + error**2)
