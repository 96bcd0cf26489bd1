"""Examining one scan's geometry: from a sample, through guesses, to a verdict."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from volrecon._checks.evidence import FINE, Evidence
from volrecon._checks.fitting import Fit
from volrecon._checks.guesses import Guesses
from volrecon._checks.judgement import Judge
from volrecon._checks.pose import Parameter, Pose
from volrecon._checks.sample import FEWEST_COLUMNS, FEWEST_VIEWS, Sampler, positions_of, shifted
from volrecon._checks.steadiness import RUN, unsteadiness
from volrecon._checks.verdict import CLEARLY, FOLLOWED, GROSSLY, SURE, Verdict
from volrecon._geometry.boxes import ViewReader
from volrecon._geometry.orbit import TURN, Orbit

_NOTABLE_JITTER = 0.5  # pixels rms
# Degrees that were taken for radians:
_LEAST_FALSE_SPAN = 90  # radians
_LEAST_FALSE_STEP = math.radians(5)  # of a helix whose views agree
_MOST_TURNS = 40  # of the true scan


class Examination:
    """The search in one scan. `shifts` are the detector's stated ones in pixels."""

    def __init__(self, orbit: Orbit, reader: ViewReader, stated: Pose, shifts: NDArray | None = None) -> None:
        self.orbit = orbit
        self.stated = stated
        self._reader = reader
        self._shifts = shifts
        self.sampler = Sampler(orbit, reader, shifts)

    @property
    def is_possible(self) -> bool:
        if self.sampler.distinct_views < FEWEST_VIEWS or self.orbit.columns < FEWEST_COLUMNS:
            return False
        return self.sampler.overview is not None

    @cached_property
    def evidence(self) -> Evidence:
        """If the examination `is_possible`."""
        assert self.sampler.overview is not None
        return Evidence(self.orbit, self.sampler.overview)

    @cached_property
    def _jitter(self) -> float:
        run = self.sampler.run(RUN)
        pixels = unsteadiness(run) if run else 0.0
        return pixels if pixels > _NOTABLE_JITTER else 0.0

    def judge(self, pose: Pose, wanted: Sequence[Parameter] = ()) -> Judge:
        return Judge(self.evidence.as_in(pose), self.sampler, self.stated, wanted, self._jitter)

    def verdict(self, wanted: Sequence[Parameter] = ()) -> Verdict:
        """The `wanted` parameters have no stated value, and are fitted in any case."""
        stated = self.stated
        if not self.is_possible:
            return Verdict(stated, stated, obstacle=f"that takes {FEWEST_VIEWS} views of {FEWEST_COLUMNS} columns")
        evidence = self.evidence
        guesses = Guesses(evidence, stated, may_transpose=self._shifts is None)
        plain = guesses.plain() if evidence.shows_something else None
        is_unexplained = plain is None or guesses.is_unexplained(plain.pose)
        if in_degrees := self._in_degrees(plain, wanted, is_unexplained):
            return in_degrees

        if evidence.shows_something:
            pose = guesses.wide(plain) if is_unexplained else None
            pose = pose or (guesses.whole_turn(plain) or plain.pose if plain else None)
        elif not (pose := guesses.on_its_side()):
            return Verdict(stated, stated)
        moments = evidence.moments
        if pose is None:
            unpaired = Verdict(stated, stated, obstacle="no ray is measured twice")
            return moments.verdict(stated, wanted) if moments else unpaired
        verdict = self.judge(pose, wanted).verdict(pose, evidence)
        if verdict.jitter and moments and not evidence.has_overlap(pose) and not pose.is_transposed:
            # The two ends of a half turn have jumped too, and the moments are of all the views.
            overall = replace(moments.verdict(stated, wanted), jitter=verdict.jitter)
            return overall if overall.errors["axis"] < SURE * verdict.errors["axis"] and overall.is_decided else verdict
        is_sound = verdict.is_decided and not verdict.is_contradicted
        if is_sound and (evidence.has_overlap(pose) or verdict.best.span != 1 or pose.is_transposed):
            return verdict
        if moments and (moments.has_other_span or not evidence.as_in(pose).coarse.compare(pose).has_pairs):
            return moments.verdict(stated, wanted)
        return verdict

    def _in_degrees(self, plain: Fit | None, wanted: Sequence[Parameter], is_unexplained: bool) -> Verdict | None:
        """The verdict if degrees were taken for radians, and so multiplied by 57.3."""
        orbit = self.orbit
        step = float(np.median(np.abs(np.diff(orbit.angles))))
        if np.ptp(orbit.angles) < _LEAST_FALSE_SPAN or (step < _LEAST_FALSE_STEP and not is_unexplained):
            return None
        smaller = replace(orbit, angles=np.radians(orbit.angles))
        if np.ptp(positions_of(smaller)) > _MOST_TURNS * TURN:
            return None
        examination = Examination(smaller, self._reader, self.stated, self._shifts)
        verdict = examination.verdict(wanted)
        if not verdict.is_decided or "span" in verdict.mistakes:
            return None
        if plain and self.evidence.shows_motion and self.evidence.motion_misfit(plain.pose) < FOLLOWED / 10:
            return None
        misfit = plain.misfit if plain else 1.0
        is_in_order = examination.evidence.smoothness > CLEARLY * max(self.evidence.smoothness, 1)
        if not (is_in_order or GROSSLY * verdict.misfit < misfit):
            return None
        return replace(verdict, mistakes=("unit", *verdict.mistakes), stated_misfit=misfit)

    def shift_signs(self) -> tuple[int, int]:
        """The signs of the stated row and column shifts with which neighbouring views follow each other best."""
        sample = Sampler(self.orbit, self._reader).run() if self._shifts is not None and self.is_possible else None
        if self._shifts is None or sample is None:
            return 1, 1
        moves = self._shifts[sample.views] / sample.bins
        rows, columns, _ = FINE

        def roughness(signs: tuple[int, int]) -> float:
            moved = replace(sample, images=shifted(sample.images, moves * signs))
            return float(moved.smoothed(rows, columns).roughness.mean())

        best = min([(1, 1), (1, -1), (-1, 1), (-1, -1)], key=roughness)
        for place in (0, 1):
            as_stated = (1, best[1]) if place == 0 else (best[0], 1)
            if roughness(as_stated) < CLEARLY * roughness(best):
                best = as_stated
        return best
