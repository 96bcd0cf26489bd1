"""Refining a guess, and keeping only those differences from the stated pose that the views are sure of."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

from volrecon._checks.evidence import FINE, Evidence
from volrecon._checks.fitting import Fit, Linearised, fit
from volrecon._checks.opposites import Opposites
from volrecon._checks.pose import NOTABLE, Parameter, Pose, leverage
from volrecon._checks.sample import Sampler
from volrecon._checks.verdict import CLEARLY, FAR, FOLLOWED, GOOD_FIT, GROSSLY, SLIGHTLY, SURE, Mistake, Verdict
from volrecon._geometry.boxes import covering, parts_in

_CLOSE_UP = 32, 2048, 160  # rows, columns and views
_LEAST_GAIN = 0.1  # of the squared differences that are left, for which a further parameter is set free
_NEGLIGIBLE = 0.1  # pixels by which a parameter is put back, without fitting the others again
_CONTRADICTED = 10.0  # the disagreement above which no geometry is said to fit,
_LOST = 0.8  # if what moves has this misfit too
_SEEN = 0.7  # the share of the motion, below which the angles count as tested


@dataclass(frozen=True)
class Judge:
    """The `wanted` parameters have no stated value, and are fitted in any case."""

    evidence: Evidence  # the way round that the guess has it
    sampler: Sampler
    stated: Pose
    wanted: Sequence[Parameter] = ()
    jitter: float = 0.0  # pixels rms

    def verdict(self, guess: Pose, as_given: Evidence) -> Verdict:
        evidence = self.evidence
        found, mistakes = self._with_sure_changes(self._refined(guess))
        pose = found.pose
        errors = dict(found.errors)
        stated_axis = evidence.orbit.column_at(0.0)
        misfit = evidence.misfit(pose)
        scales = [evidence.coarse, evidence.fine]
        if "axis" in self.wanted or abs(pose.axis - stated_axis) > max(2 * errors["axis"], NOTABLE["axis"]):
            pose, errors["axis"], closer = self.exact_axis(pose, errors["axis"])
            scales += closer
        if not evidence.has_overlap(pose):
            errors["axis"] = math.hypot(errors["axis"], self.jitter / math.sqrt(2))  # two views have told it
        is_decided = misfit <= GOOD_FIT
        if "axis" not in self.wanted and is_decided and self._is_misplaced(scales, pose, errors["axis"]):
            mistakes.append("axis")
        is_contradicted = self._is_contradicted(pose, misfit)
        sees_motion = evidence.share_of_motion(pose) < _SEEN
        if "axis" not in (*mistakes, *self.wanted):
            pose = replace(pose, axis=stated_axis)
        as_stated = self.stated
        for name in () if pose.is_transposed else self.wanted:
            as_stated = as_stated.with_value(name, pose[name])
        stated_misfit = as_given.misfit(as_stated) if mistakes else misfit
        return Verdict(
            self.stated, pose, tuple(mistakes), errors, misfit, stated_misfit, is_contradicted, sees_motion, self.jitter
        )

    def _is_contradicted(self, pose: Pose, misfit: float) -> bool:
        """Whether opposite rays disagree about both the fitted axis and the stated one."""
        evidence = self.evidence
        # In a cone beam they part away from the source's plane, and what moves may all lie there.
        is_exact = evidence.orbit.beam != "cone" and not evidence.orbit.is_helix
        if misfit < GOOD_FIT / 4 and not (is_exact and evidence.has_overlap(pose) and evidence.shows_motion):
            return False
        poses = pose, replace(pose, axis=evidence.orbit.column_at(0.0))
        paired = [one for one in poses if evidence.coarse.compare(one).has_pairs]
        are_lost = [
            evidence.disagreement(one) > _CONTRADICTED and evidence.motion_misfit(one) > _LOST for one in paired
        ]
        return bool(paired) and all(are_lost) and evidence.shows_turning(pose)

    def _pixels(self, name: Parameter, change: float) -> float:
        return abs(change) * leverage(self.evidence.orbit, name)

    def _refined(self, pose: Pose) -> Fit:
        """Fitted in the fine sample, with as few parameters free as explain it."""
        fine = self.evidence.fine
        free = self.evidence.free(pose)
        moved = [name for name in free if self._pixels(name, pose[name] - self.stated[name]) > NOTABLE[name] / 2]
        names = [name for name in free if name in ("axis", *self.wanted, *moved)]
        for name in set(free) - set(names):
            pose = pose.with_value(name, self.stated[name])
        for _ in range(2):
            model = Linearised(fine, pose, free, fine.lines(pose))
            count = len(names)
            while further := self._next_to_free(model, names):
                names.append(further)
            result = fit(fine, pose, names, first=model)
            pose = result.pose
            if len(names) == count:
                break
        return result

    def _next_to_free(self, model: Linearised, names: list[Parameter]) -> Parameter | None:
        others = [name for name in model.names if name not in names]
        others = [name for name in others if self._pixels(name, model.step([*names, name])[-1]) > NOTABLE[name] / 2]
        if not others:
            return None
        best = max(others, key=lambda name: model.gain([*names, name]))
        left = max(1 - model.gain(names), 0.05)
        return best if model.gain([*names, best]) - model.gain(names) >= _LEAST_GAIN * left else None

    def _with_sure_changes(self, found: Fit) -> tuple[Fit, list[Mistake]]:
        """Puts back each stated value but the axis, unless the views clearly contradict it."""
        evidence = self.evidence
        mistakes: list[Mistake] = []
        errors = dict(found.errors)
        pose = found.pose
        is_good = min(found.misfit, evidence.coarse.compare(pose).misfit) <= GOOD_FIT
        for name in ("distance", "span", "feed", "roll"):
            change = pose[name] - self.stated[name]
            if not change or name in self.wanted:
                continue
            without = pose.with_value(name, self.stated[name])
            is_notable = self._pixels(name, change) > max(NOTABLE[name], self.jitter)
            is_sure = is_notable and abs(change) > SURE * errors.get(name, 0.0)
            if is_good and is_sure and self._is_clearly_worse(without, pose, name):
                mistakes.append(name)
                continue
            errors.pop(name, None)
            pose = without
            if self._pixels(name, change) > _NEGLIGIBLE:
                again = fit(evidence.fine, pose, list(errors))
                pose = again.pose
                errors = dict(again.errors)
        if pose.is_reversed:
            without = replace(pose, is_reversed=False)
            if is_good and self._is_clearly_worse(without, pose, "direction"):
                mistakes.append("direction")
            else:
                pose = without
        if pose.is_transposed:
            mistakes.append("transpose")
        return Fit(pose, found.misfit, errors), mistakes

    def _is_clearly_worse(self, other: Pose, pose: Pose, mistake: Mistake) -> bool:
        """Even with its own best axis, at the scale that shows it most. Some mistakes can show only in what moves."""
        evidence = self.evidence
        if not evidence.coarse.has_pairs(other):
            return True
        if mistake in ("span", "distance", "direction") and not evidence.shows_turning(pose):
            return False
        other = fit(evidence.fine, other, ["axis"], iterations=2).pose
        if mistake != "roll" and evidence.has_overlap(pose):
            ours = evidence.motion_misfit(pose)
            theirs = evidence.motion_misfit(other)
            if ours > (FOLLOWED if mistake in ("span", "distance") else _LOST) or theirs < SLIGHTLY * ours:
                return False
            if theirs > _LOST and theirs > 2 * CLEARLY * ours:
                return True
        # A detector's afterglow acts much as a small change of the distance does.
        factor = GROSSLY if mistake == "distance" else self._factor(pose)
        for scale in (evidence.coarse, evidence.fine):
            better = scale.compare(pose)
            worse = scale.compare(other)
            if mistake == "roll":
                # It takes the corners out of the comparison, with whatever spoils them.
                worse = scale.compare(other, scale.lines(pose)).within(better)
            # Other rays may be paired, so the differences themselves must grow as well as their share.
            if worse.misfit > factor * better.misfit and worse.residual > factor * better.residual:
                return True
        return False

    def _factor(self, pose: Pose) -> float:
        """By which the stated value must fit worse. A change that leaves much unexplained may only mimic its cause."""
        return GROSSLY if self.evidence.disagreement(pose) > _CONTRADICTED else CLEARLY

    def _is_misplaced(self, scales: Sequence[Opposites], pose: Pose, error: float) -> bool:
        as_stated = replace(pose, axis=self.evidence.orbit.column_at(0.0))
        change = abs(pose.axis - as_stated.axis)
        if change <= max(SURE * error, NOTABLE["axis"]):
            return False
        worsening = max(scale.compare(as_stated).misfit / scale.compare(pose).misfit for scale in scales)
        if change < FAR:
            return worsening > self._factor(pose)
        return worsening > (SLIGHTLY if self.evidence.has_overlap(pose) else CLEARLY)

    def exact_axis(self, pose: Pose, error: float) -> tuple[Pose, float, list[Opposites]]:
        """The axis in the detector's own pixels, its error, and the close-ups that served."""
        used = []
        if self.evidence.fine.sample.bins[1] > 1 and not pose.is_transposed:
            for closer in self._close_ups(pose):
                result = fit(closer, pose, ["axis"])
                is_near = abs(result.pose.axis - pose.axis) < SURE * error + closer.sample.bins[1]
                if result.errors["axis"] < 2 * error and result.misfit < 2 * GOOD_FIT and is_near:
                    # Other views and rows have given the other answer, so the two show the error of both.
                    error = math.hypot(result.errors["axis"], (result.pose.axis - pose.axis) / SURE)
                    pose = result.pose
                    used.append(closer)
        return pose, error, used

    def _close_ups(self, pose: Pose) -> Iterator[Opposites]:
        """A band of rows in ever finer pixels, down to the detector's own."""
        orbit = self.evidence.orbit
        most_rows, most_columns, views = _CLOSE_UP
        levels = self.evidence.fine.lines(pose).levels
        middle = orbit.row_at(float(levels[len(levels) // 2]) / orbit.row_shrink)
        rolled = orbit.columns / 2 * orbit.column_pitch * abs(math.radians(pose.roll))
        risen = abs(pose.feed) / 3 / orbit.row_shrink
        reach = max(most_rows, orbit.rows / most_rows) + (rolled + risen) / orbit.row_pitch
        rows = covering(middle - reach, middle + reach, orbit.rows)
        bins = parts_in(rows.stop - rows.start, most_rows), parts_in(orbit.columns, most_columns)
        sample = self.sampler.close_up(rows, bins, views, pose.span)
        if sample is None:
            return
        sample = sample.without_borders()
        _, fine_columns, lines = FINE
        columns = sample.images.shape[2]
        for width in (columns // 4, columns // 2, columns):
            closer = Opposites(orbit, sample.smoothed(most_rows, width), lines) if width > fine_columns else None
            if closer and closer.has_pairs(pose):
                yield closer
