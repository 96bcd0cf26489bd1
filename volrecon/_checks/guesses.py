"""Trying the usual mistakes on the coarse sample, for a pose from which a fit can start."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from volrecon._checks.evidence import LEAST_OVERLAP, Evidence
from volrecon._checks.fitting import Fit
from volrecon._checks.pose import NOTABLE, Pose
from volrecon._checks.sample import FEWEST_COLUMNS, positions_of
from volrecon._checks.verdict import CLEARLY, FOLLOWED, GOOD_FIT, GROSSLY, SLIGHTLY
from volrecon._geometry.orbit import TURN

_SPANS = np.geomspace(0.4, 2.5, 48)
_PITCHES = np.arange(-1.7, 1.75, 0.1)
_UNEXPLAINED = 2.0  # the disagreement above which poses far from the stated one are tried
_CLOSELY = 0.1  # the share of the motion that the two ends of a half turn may differ by
_LEAST_SPAN_CHANGE = 0.025  # that those ends alone can show
_NARROW = 4 * LEAST_OVERLAP  # an overlap in which rays can still match by chance
_PERFECT = 0.002  # a misfit; among smaller ones none is better


@dataclass(frozen=True)
class Guesses:
    evidence: Evidence
    stated: Pose
    may_transpose: bool

    def plain(self) -> Fit | None:
        """The best of the stated pose and its mirror images, each with its own axis. None if no ray has an opposite."""
        evidence = self.evidence
        if not evidence.coarse.has_pairs(self.stated):
            return None
        own = evidence.settle(self.stated)
        _, *others = self._mirrored(replace(own.pose, roll=self.stated.roll))
        if others and self.is_unexplained(own.pose):
            others += [evidence.coarse.search_axis(pose) for pose in others]
        misfits = [evidence.coarse.compare(pose).misfit for pose in others]
        if not others or min(misfits) > CLEARLY * own.misfit:
            return own
        other = evidence.settle(others[int(np.argmin(misfits))])
        return other if SLIGHTLY * other.misfit < own.misfit else own

    def is_unexplained(self, pose: Pose) -> bool:
        evidence = self.evidence.as_in(pose)
        agreement = evidence.coarse.compare(pose)
        if agreement.misfit > GOOD_FIT / 4 or agreement.residual > _UNEXPLAINED * evidence.expected(pose):
            return True
        return evidence.shows_motion and evidence.has_overlap(pose) and evidence.motion_misfit(pose) > FOLLOWED

    def wide(self, plain: Fit | None) -> Pose | None:
        """A pose far from the stated one, if it fits much better than `plain`."""
        start = replace(plain.pose if plain else self.stated, roll=self.stated.roll, feed=self.stated.feed)
        fits = [*self._other_spans(start, plain), *self._other_feeds(start), *self._transposed()]
        if plain:
            fits.append(self.evidence.settle(plain.pose, "distance", "feed"))
        good = [guess for guess in fits if self._is_better(guess, plain)]
        return min(good, key=self._cost).pose if good else None

    def on_its_side(self) -> Pose | None:
        """For views that show nothing along their rows, as those of a lying cylinder do."""
        fits = self._transposed()
        return next((guess.pose for guess in fits if guess.misfit < GOOD_FIT / 8), None)

    def whole_turn(self, plain: Fit) -> Pose | None:
        """For a whole turn that was stated as a half. Its two ends are one view, which may match its mirror image."""
        evidence = self.evidence
        if not evidence.shows_motion or self._is_wide(plain.pose):
            return None
        start = replace(plain.pose, roll=self.stated.roll, is_reversed=False)
        poses = [evidence.coarse.search_axis(replace(start, span=span)) for span in self._spans_of(TURN)]
        pose = min([*poses, *(replace(pose, axis=self.stated.axis) for pose in poses)], key=evidence.motion_misfit)
        if evidence.motion_misfit(pose) > FOLLOWED / 2:
            return None
        guess = evidence.settle(pose, "span")
        if not self._follows(guess.pose, FOLLOWED / 5) or CLEARLY * guess.misfit > self._stated_misfit:
            return None
        # An object with a fourfold symmetry fits both, and about the same axis.
        has_other_axis = abs(guess.pose.axis - plain.pose.axis) > NOTABLE["axis"]
        is_lost = evidence.has_overlap(plain.pose) and evidence.motion_misfit(plain.pose) > FOLLOWED
        return guess.pose if has_other_axis or is_lost else None

    @property
    def _stated_misfit(self) -> float:
        return self.evidence.coarse.compare(self.stated).misfit

    def _follows(self, pose: Pose, most_misfit: float) -> bool:
        """Whether its span suits what moves, and the moments too where there are any."""
        evidence = self.evidence
        return self._suits_moments(pose) and evidence.motion_misfit(pose) < most_misfit and evidence.shows_turning(pose)

    def _suits_moments(self, pose: Pose) -> bool:
        moments = self.evidence.moments
        return not moments or moments.residual(pose.span) <= moments.residual(1.0)

    def _mirrored(self, pose: Pose) -> Iterator[Pose]:
        """The pose, and those with the other direction of rotation and of the feed."""
        for is_reversed in (False, True) if self.evidence.orbit.beam != "parallel" else (False,):
            yield replace(pose, is_reversed=is_reversed)
            if pose.feed and self.evidence.coarse.sees_heights:
                yield replace(pose, is_reversed=is_reversed, feed=-pose.feed)

    def _directions(self, pose: Pose) -> list[Pose]:
        return [mirrored for mirrored in self._mirrored(pose) if mirrored.feed == pose.feed]

    def _spans_of(self, total: float) -> list[float]:
        """With which the views make up that angle, with or without the closing view."""
        sample = self.evidence.sample
        return [total / (float(sample.positions[-1]) + end) for end in (0, sample.step)]

    def _other_spans(self, start: Pose, plain: Fit | None) -> list[Fit]:
        evidence = self.evidence
        coarse = evidence.coarse
        if plain and self._is_wide(plain.pose) and evidence.motion_misfit(plain.pose) < FOLLOWED / 5:
            return []  # the fit goes on from there
        starts = [replace(start, is_reversed=False, axis=self.stated.axis)]
        if abs(start.axis - self.stated.axis) > coarse.sample.bins[1] / 2:
            starts.append(replace(start, is_reversed=False))
        usual = [*self._spans_of(math.pi), *self._spans_of(TURN)]
        poses = [replace(pose, span=span) for pose in starts for span in (*_SPANS.tolist(), *usual)]
        # Only the usual spans are tried together with other mistakes.
        scaled = [replace(pose, span=span) for pose in self._directions(start) for span in usual]
        poses += [coarse.search_axis(pose) for pose in scaled if coarse.has_pairs(pose)]

        fits = []
        overlapping = [pose for pose in poses if evidence.has_overlap(pose)]
        for is_wide in (True, False):
            if kind := [pose for pose in overlapping if self._is_wide(pose) == is_wide]:
                guess = evidence.settle(min(kind, key=evidence.motion_misfit), "span")
                # A limited arc is a right scan too, and a little overlap is easily found by moving the axis as well.
                is_safe = self._is_wide(guess.pose) or self._has_stated_axis(guess.pose) or self._is_refuted(plain)
                fits += [guess] if is_safe and self._follows(guess.pose, FOLLOWED) else []
        # The two ends of any arc can be made to match by some span, so only that of a half turn is tried.
        ends = [pose for pose in poses if pose.span in usual and not evidence.has_overlap(pose)]
        if ends := [pose for pose in ends if coarse.has_pairs(pose) and abs(pose.span - 1) > _LEAST_SPAN_CHANGE]:
            guess = evidence.settle(min(ends, key=lambda pose: coarse.compare(pose).misfit))
            fits += [guess] if self._is_half_turn(guess.pose, plain) else []
        return fits

    def _is_half_turn(self, pose: Pose, plain: Fit | None) -> bool:
        """Whether there is more to say for it than that its ends match."""
        evidence = self.evidence
        if not evidence.shows_motion or evidence.share_of_motion(pose) > _CLOSELY * evidence.coarse.noise_gain(pose):
            return False
        if plain and evidence.has_overlap(plain.pose) and evidence.motion_misfit(plain.pose) < FOLLOWED / 10:
            return False
        if evidence.moments and CLEARLY * evidence.moments.residual(pose.span) < evidence.moments.residual(1.0):
            return True
        # Any two views of one bead match about some axis.
        return self._suits_moments(pose) and (self._has_stated_axis(pose) or self._is_refuted(plain))

    def _has_stated_axis(self, pose: Pose) -> bool:
        return abs(pose.axis - self.stated.axis) < self.evidence.coarse.sample.bins[1] / 4

    def _is_refuted(self, plain: Fit | None) -> bool:
        return plain is not None and self._is_wide(plain.pose) and self.evidence.motion_misfit(plain.pose) > FOLLOWED

    def _other_feeds(self, start: Pose) -> list[Fit]:
        orbit = self.evidence.orbit
        coarse = self.evidence.coarse
        if not (coarse.sees_heights and (orbit.is_helix or np.ptp(positions_of(orbit)) > 1.5 * TURN)):
            return []
        height = orbit.rows * orbit.row_pitch * orbit.row_shrink
        poses = [replace(pose, feed=pitch * height) for pose in self._directions(start) for pitch in _PITCHES.tolist()]
        return [self.evidence.settle(min(poses, key=lambda pose: coarse.compare(pose).misfit), "feed")]

    def _transposed(self) -> list[Fit]:
        if not self.may_transpose or self.evidence.orbit.rows < FEWEST_COLUMNS:
            return []
        evidence = self.evidence.transposed
        if not evidence.shows_something:
            return []
        start = replace(self.stated, axis=evidence.orbit.column_at(0.0), is_transposed=True)
        poses = [evidence.coarse.search_axis(pose) for pose in self._mirrored(start) if evidence.coarse.has_pairs(pose)]
        return [evidence.settle(min(poses, key=lambda pose: evidence.coarse.compare(pose).misfit))] if poses else []

    def _is_wide(self, pose: Pose) -> bool:
        return self.evidence.as_in(pose).coarse.overlap(pose) > _NARROW

    def _cost(self, guess: Fit) -> float:
        """A few directions can match by chance, and so must do better than many."""
        return (guess.misfit + _PERFECT) * (1 if self._is_wide(guess.pose) else GROSSLY)

    def _is_better(self, guess: Fit, plain: Fit | None) -> bool:
        """In all, and on what moves: the outline of a round object fits under any angles."""
        evidence = self.evidence.as_in(guess.pose)
        ours = evidence.disagreement(guess.pose)
        if plain is None:
            return guess.misfit < GOOD_FIT / 8 and ours < _UNEXPLAINED
        if guess.misfit > min(GOOD_FIT, plain.misfit):
            return False
        if self._is_wide(guess.pose) and evidence.shows_motion and not guess.pose.is_transposed:
            theirs = evidence.motion_misfit(plain.pose)
            if theirs > FOLLOWED and evidence.motion_misfit(guess.pose) < theirs / GROSSLY**2:
                return True
        is_far_better = guess.misfit < plain.misfit / GROSSLY**3 and ours < _UNEXPLAINED
        explains_more = is_far_better or ours < self.evidence.disagreement(plain.pose) / CLEARLY
        return explains_more and guess.misfit < plain.misfit / GROSSLY
