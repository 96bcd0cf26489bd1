"""Finding the pose that the views fit, and which of its differences from the stated one they are sure of."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from volrecon._checks.fitting import Fit, Linearised, fit
from volrecon._checks.moments import Moments
from volrecon._checks.opposites import Opposites
from volrecon._checks.pose import Parameter, Pose, leverage
from volrecon._checks.sample import Sample, Sampler, positions_of, shifted
from volrecon._checks.verdict import GOOD_FIT, Mistake, Verdict
from volrecon._geometry.boxes import ViewReader, covering, parts_in
from volrecon._geometry.orbit import TURN, Orbit

_FEWEST_VIEWS = 12
_FEWEST_COLUMNS = 16
_FEWEST_ROLL_ROWS = 8
_COARSE = 32, 48, 72  # rows and columns of a sample, and the lines that are compared in it
_FINE = 64, 128, 128
_CLOSE_UP = 32, 2048, 160  # rows, columns and views
_LEAST_OVERLAP = math.radians(8)  # of directions with opposites, in which the span can be fitted
_SPANS = np.geomspace(0.4, 2.5, 48)
_PITCHES = np.arange(-1.7, 1.75, 0.1)

# A mistake must pass these, and the pose that mends it must be a good fit.
_SURE = 4.0  # standard errors
_NOTABLE: Mapping[Parameter, float] = {"axis": 0.3, "roll": 0.4, "feed": 0.2, "span": 0.6, "distance": 0.3}  # pixels
_CLEARLY = 1.5  # times the misfit, with the stated value put back
_SLIGHTLY = 1.1
_GROSSLY = 2.5  # the same for a pose that was one of very many
_UNEXPLAINED = 2.0  # the disagreement above which poses far from the stated one are tried
_CONTRADICTED = 10.0  # and above which no geometry is said to fit
_FAR = 1.5  # pixels of the axis, from which on noise in the misfit does not excuse it


class Evidence:
    """One sample at two scales. Gross mistakes show in the coarse one, and small ones in the fine one."""

    def __init__(self, orbit: Orbit, sample: Sample) -> None:
        self.orbit = orbit
        self.sample = sample

    def at(self, rows: int, columns: int, lines: int) -> Opposites:
        return Opposites(self.orbit, self.sample.smoothed(rows, columns), lines)

    @cached_property
    def coarse(self) -> Opposites:
        return self.at(*_COARSE)

    @cached_property
    def fine(self) -> Opposites:
        return self.at(*_FINE)

    @property
    def shows_something(self) -> bool:
        """More than noise."""
        sample = self.coarse.sample
        return bool((sample.detail > _CLEARLY * sample.roughness).any())

    def transposed(self) -> "Evidence":
        orbit = replace(self.orbit, rows=self.orbit.columns, columns=self.orbit.rows)
        return Evidence(orbit, self.sample.transposed())

    def free(self, pose: Pose) -> list[Parameter]:
        """The parameters that these views can tell something about."""
        orbit = self.orbit
        has_overlap = self.coarse.overlap(pose) > _LEAST_OVERLAP
        is_free: Mapping[Parameter, bool] = {
            "axis": True,
            "roll": orbit.beam != "fan" and orbit.rows >= _FEWEST_ROLL_ROWS,
            "feed": bool(pose.feed) and self.coarse.sees_heights,
            "span": has_overlap,
            "distance": has_overlap and orbit.beam != "parallel",
        }
        return [name for name, is_so in is_free.items() if is_so]

    def expected(self, pose: Pose) -> float:
        """The residual of the coarse sample that noise and interpolation account for."""
        sample = self.coarse.sample
        noise = self.coarse.noise_gain(pose) * sample.roughness
        rows = noise + 2e-3 * sample.motion + 1e-3 * sample.detail
        return float(np.average(rows, weights=np.sqrt(sample.detail) + 1e-30)) + 1e-30

    def disagreement(self, pose: Pose) -> float:
        """What opposite rays differ by, over what is expected. Faulty pixels do not count."""
        return self.coarse.compare(pose).moving_residual / self.expected(pose)

    def sees_motion(self, pose: Pose) -> bool:
        """Whether the views change with the angle by much more than opposite rays differ."""
        sample = self.coarse.sample
        motion = np.average(sample.motion, weights=np.sqrt(sample.detail) + 1e-30)
        return bool(self.coarse.compare(pose).moving_residual < 0.7 * motion)

    def settle(self, pose: Pose, *more: Parameter) -> Fit:
        """With the axis wherever it fits best, and then refined with the roll and `more`."""
        coarse = self.coarse
        elsewhere = coarse.search_axis(pose)
        if _CLEARLY * coarse.compare(elsewhere).misfit < coarse.compare(pose).misfit:
            pose = elsewhere
        names = [name for name in self.free(pose) if name in ("axis", "roll", *more)]
        return fit(coarse, pose, names, iterations=4)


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
        return self.sampler.distinct_views >= _FEWEST_VIEWS and self.orbit.columns >= _FEWEST_COLUMNS

    @cached_property
    def evidence(self) -> Evidence:
        return Evidence(self.orbit, self.sampler.overview())

    @cached_property
    def _transposed(self) -> Evidence:
        return self.evidence.transposed()

    def evidence_for(self, pose: Pose) -> Evidence:
        return self._transposed if pose.is_transposed else self.evidence

    def verdict(self, wanted: Sequence[Parameter] = ()) -> Verdict:
        """The `wanted` parameters have no stated value, and are fitted in any case."""
        stated = self.stated
        if not self.is_possible:
            return Verdict(stated, stated, obstacle=f"that takes {_FEWEST_VIEWS} views of {_FEWEST_COLUMNS} columns")
        if not self.evidence.shows_something:
            return Verdict(stated, stated)
        evidence = self.evidence
        has_pairs = evidence.coarse.has_pairs(stated)
        plain = self._plain_guess() if has_pairs else None
        pose = plain.pose if plain else stated
        is_unexplained = plain is None or self._is_unexplained(plain.pose)
        if (in_degrees := self._in_degrees(plain, wanted, is_unexplained)) is not None:
            return in_degrees
        if is_unexplained:
            pose = self._wide_guess(plain) or pose
        evidence = self.evidence_for(pose)
        if not evidence.coarse.has_pairs(pose):
            return self._from_moments(wanted) or Verdict(stated, stated, obstacle="no ray is measured twice")
        verdict = self._judged(evidence, self._refined(evidence, pose, wanted), wanted)
        if (
            verdict.is_contradicted
            or not verdict.is_decided
            or (self._is_thin(pose) and self._is_unexplained(verdict.best))
        ):
            return self._from_moments(wanted, needs_span=True) or verdict
        return verdict

    def _is_unexplained(self, pose: Pose) -> bool:
        evidence = self.evidence_for(pose)
        agreement = evidence.coarse.compare(pose)
        return agreement.misfit > GOOD_FIT or agreement.residual > _UNEXPLAINED * evidence.expected(pose)

    def _mirrored(self, pose: Pose) -> Iterator[Pose]:
        """The pose, and those with the other direction of rotation and of the feed."""
        for is_reversed in (False, True) if self.orbit.beam != "parallel" else (False,):
            yield replace(pose, is_reversed=is_reversed)
            if pose.feed and self.evidence.coarse.sees_heights:
                yield replace(pose, is_reversed=is_reversed, feed=-pose.feed)

    def _plain_guess(self) -> Fit:
        """The best of the stated pose and its mirror images, each with its own axis."""
        evidence = self.evidence
        own = evidence.settle(self.stated)
        _, *others = self._mirrored(replace(own.pose, roll=self.stated.roll))
        if self._is_unexplained(own.pose):
            others += [evidence.coarse.search_axis(pose) for pose in others]
        misfits = [evidence.coarse.compare(pose).misfit for pose in others]
        if not others or min(misfits) > _CLEARLY * own.misfit:
            return own
        other = evidence.settle(others[int(np.argmin(misfits))])
        return other if _SLIGHTLY * other.misfit < own.misfit else own

    def _wide_guess(self, plain: Fit | None) -> Pose | None:
        """A pose far from the stated one, if it fits much better than `plain`."""
        coarse = self.evidence.coarse
        start = replace(plain.pose if plain else self.stated, roll=self.stated.roll, feed=self.stated.feed)
        length = float(coarse.sample.positions[-1])
        usual = [total / (length + end) for total in (math.pi, TURN) for end in (0, coarse.sample.step)]
        starts = [replace(start, is_reversed=False, axis=self.stated.axis)]
        if abs(start.axis - self.stated.axis) > coarse.sample.bins[1] / 2:
            starts.append(replace(start, is_reversed=False))
        spans = [replace(pose, span=span) for pose in starts for span in _SPANS.tolist()]
        # Only the usual spans are tried together with other mistakes.
        for pose in self._mirrored(start):
            scaled = [replace(pose, span=span) for span in usual if pose.feed == start.feed]
            spans += [coarse.search_axis(one) for one in scaled if coarse.has_pairs(one)]
        families: dict[Parameter, list[Pose]] = {"span": spans}
        if coarse.sees_heights and (self.orbit.is_helix or np.ptp(positions_of(self.orbit)) > 1.5 * TURN):
            height = self.orbit.rows * self.orbit.row_pitch * self.orbit.row_shrink
            turning = [pose for pose in self._mirrored(start) if pose.feed == start.feed]
            families["feed"] = [replace(pose, feed=pitch * height) for pose in turning for pitch in _PITCHES]
        fits = []
        for name, poses in families.items():
            guesses = [Fit(pose, coarse.compare(pose).misfit, {}) for pose in poses if coarse.has_pairs(pose)]
            for kind in ([one for one in guesses if self._is_thin(one.pose) == thin] for thin in (False, True)):
                fits += [self.evidence.settle(min(kind, key=self._cost).pose, name)] if kind else []
        if plain:
            fits.append(self.evidence.settle(plain.pose, "distance", "feed"))
        fits += self._transposed_fits()
        limit = min(GOOD_FIT, plain.misfit / _GROSSLY) if plain else GOOD_FIT / 8
        good = [one for one in fits if one.misfit < limit and self._explains_more(one, plain)]
        return min(good, key=self._cost).pose if good else None

    def _is_thin(self, pose: Pose) -> bool:
        return self.evidence_for(pose).coarse.overlap(pose) < 4 * _LEAST_OVERLAP

    def _cost(self, guess: Fit) -> float:
        """A few directions can match by chance, and so must do better than many."""
        return (guess.misfit + 0.002) * (_GROSSLY if self._is_thin(guess.pose) else 1)

    def _explains_more(self, guess: Fit, plain: Fit | None) -> bool:
        """Whether it does better on what moves, too: the outline of a round object fits under any angles."""
        ours = self.evidence_for(guess.pose).disagreement(guess.pose)
        if plain is None:
            return ours < _UNEXPLAINED
        is_far_better = guess.misfit < plain.misfit / _GROSSLY**3 and ours < _UNEXPLAINED
        return is_far_better or ours < self.evidence.disagreement(plain.pose) / _CLEARLY

    def _transposed_fits(self) -> list[Fit]:
        if self.orbit.rows < _FEWEST_COLUMNS or self._shifts is not None:
            return []
        evidence = self._transposed
        start = replace(self.stated, axis=evidence.orbit.column_at(0.0), is_transposed=True)
        poses = [evidence.coarse.search_axis(pose) for pose in self._mirrored(start) if evidence.coarse.has_pairs(pose)]
        return [evidence.settle(min(poses, key=lambda pose: evidence.coarse.compare(pose).misfit))] if poses else []

    def _in_degrees(self, plain: Fit | None, wanted: Sequence[Parameter], is_unexplained: bool) -> Verdict | None:
        """The verdict if degrees were taken for radians, and so multiplied by 57.3."""
        orbit = self.orbit
        step = float(np.median(np.abs(np.diff(orbit.angles))))
        if np.ptp(orbit.angles) < 90 or (orbit.is_helix and step < math.radians(5) and not is_unexplained):
            return None
        smaller = replace(orbit, angles=np.radians(orbit.angles))
        if np.ptp(positions_of(smaller)) > 40 * TURN:
            return None
        verdict = Examination(smaller, self._reader, self.stated, self._shifts).verdict(wanted)
        misfit = plain.misfit if plain else 1.0
        if not verdict.is_decided or _GROSSLY * verdict.misfit > misfit or "span" in verdict.mistakes:
            return None
        return replace(verdict, mistakes=("unit", *verdict.mistakes), stated_misfit=misfit)

    def _refined(self, evidence: Evidence, pose: Pose, wanted: Sequence[Parameter]) -> Fit:
        """Fitted in the fine sample, with as few parameters free as explain it."""
        fine = evidence.fine
        free = evidence.free(pose)
        names = [name for name in free if name in ("axis", *wanted) or self._has_moved(pose, name)]
        for name in set(free) - set(names):
            pose = pose.with_value(name, self.stated[name])
        for _ in range(2):
            model = Linearised(fine, pose, free, fine.lines(pose))
            count = len(names)
            while others := [name for name in free if name not in names and self._would_matter(model, names, name)]:
                best = max(others, key=lambda name: model.gain([*names, name]))
                if model.gain([*names, best]) - model.gain(names) < 0.1 * (1 - min(model.gain(names), 0.95)):
                    break
                names.append(best)
            result = fit(fine, pose, names, first=model)
            pose = result.pose
            if len(names) == count:
                break
        return result

    def _has_moved(self, pose: Pose, name: Parameter) -> bool:
        return abs(pose[name] - self.stated[name]) * leverage(self.orbit, name) > _NOTABLE[name] / 2

    def _would_matter(self, model: Linearised, names: Sequence[Parameter], name: Parameter) -> bool:
        return abs(model.step([*names, name])[-1]) * leverage(self.orbit, name) > _NOTABLE[name] / 2

    def _judged(self, evidence: Evidence, found: Fit, wanted: Sequence[Parameter]) -> Verdict:
        """Puts back each stated value that the views do not clearly contradict."""
        stated = self.stated
        mistakes: list[Mistake] = []
        errors = dict(found.errors)
        pose = found.pose
        is_good = min(found.misfit, evidence.coarse.compare(pose).misfit) <= GOOD_FIT
        for name in ("distance", "span", "feed", "roll"):
            if pose[name] == stated[name] or name in wanted:
                continue
            without = pose.with_value(name, stated[name])
            is_sure = self._is_sure(name, pose, errors.get(name, 0.0))
            if is_good and is_sure and self._worsening(evidence, pose, without) > _CLEARLY:
                mistakes.append(name)
                continue
            errors.pop(name, None)
            pose = without
            if is_sure or abs(found.pose[name] - stated[name]) * leverage(self.orbit, name) > 0.1:
                again = fit(evidence.fine, pose, list(errors))
                pose = again.pose
                errors = dict(again.errors)
        if pose.is_reversed:
            without = replace(pose, is_reversed=False)
            if is_good and self._worsening(evidence, pose, without) > _CLEARLY:
                mistakes.append("direction")
            else:
                pose = without
        if pose.is_transposed:
            mistakes.append("transpose")
            stated = replace(stated, axis=evidence.orbit.column_at(0.0))
        misfit = min(evidence.fine.compare(pose).misfit, evidence.coarse.compare(pose).misfit)
        scales = [evidence.coarse, evidence.fine]
        if "axis" in wanted or abs(pose.axis - stated.axis) > max(2 * errors["axis"], _NOTABLE["axis"]):
            pose, errors["axis"], closer = self.exact_axis(evidence, pose, errors["axis"])
            scales += closer
        if "axis" not in wanted and misfit <= GOOD_FIT and _is_misplaced(scales, pose, errors["axis"], stated.axis):
            mistakes.append("axis")
        disagreement = evidence.disagreement(pose)
        sees_motion = evidence.sees_motion(pose)
        if "axis" not in (*mistakes, *wanted):
            pose = replace(pose, axis=stated.axis)
        as_stated = replace(self.stated, **{name: pose[name] for name in wanted if not pose.is_transposed})  # type: ignore[arg-type]
        return Verdict(
            self.stated,
            pose,
            tuple(mistakes),
            errors,
            misfit,
            stated_misfit=self._misfit(self.evidence, as_stated) if mistakes else misfit,
            is_contradicted=misfit > GOOD_FIT / 4 and disagreement > _CONTRADICTED,
            sees_motion=sees_motion,
        )

    def _is_sure(self, name: Parameter, pose: Pose, error: float) -> bool:
        change = abs(pose[name] - self.stated[name])
        return change > _SURE * error and change * leverage(self.orbit, name) > _NOTABLE[name]

    @staticmethod
    def _misfit(evidence: Evidence, pose: Pose) -> float:
        return min(scale.compare(pose).misfit for scale in (evidence.coarse, evidence.fine))

    @staticmethod
    def _worsening(evidence: Evidence, pose: Pose, other: Pose) -> float:
        """How many times worse `other` fits even with its own best axis, at the scale that shows it most."""
        if not evidence.coarse.has_pairs(other):
            return math.inf
        other = fit(evidence.fine, other, ["axis"], iterations=2).pose
        ratios = []
        for scale in (evidence.coarse, evidence.fine):
            ours = scale.compare(pose)
            theirs = scale.compare(other)
            # Other rays may be paired, so the differences themselves must grow as well as their share.
            ratios.append(min(theirs.misfit / ours.misfit, theirs.residual / ours.residual))
        return max(ratios)

    def exact_axis(self, evidence: Evidence, pose: Pose, error: float) -> tuple[Pose, float, list[Opposites]]:
        """The axis in the detector's own pixels, its error, and the close-ups that served."""
        used = []
        if evidence.fine.sample.bins[1] > 1 and not pose.is_transposed:
            for closer in self._close_ups(evidence, pose):
                result = fit(closer, pose, ["axis"])
                is_near = abs(result.pose.axis - pose.axis) < _SURE * error + closer.sample.bins[1]
                if result.errors["axis"] < 2 * error and result.misfit < 2 * GOOD_FIT and is_near:
                    # Other views and rows have given the other answer, so the two show the error of both.
                    error = math.hypot(result.errors["axis"], (result.pose.axis - pose.axis) / _SURE)
                    pose = result.pose
                    used.append(closer)
        return pose, error, used

    def shift_signs(self) -> tuple[int, int]:
        """The signs of the stated row and column shifts with which neighbouring views follow each other best."""
        if self._shifts is None or not self.is_possible:
            return 1, 1
        sample = Sampler(self.orbit, self._reader).run()
        moves = self._shifts[sample.views] / sample.bins

        def roughness(signs: tuple[int, int]) -> float:
            moved = replace(sample, images=shifted(sample.images, moves * signs))
            return float(moved.smoothed(*_FINE[:2]).roughness.mean())

        best = min([(1, 1), (1, -1), (-1, 1), (-1, -1)], key=roughness)
        for place in (0, 1):
            as_stated = (1, best[1]) if place == 0 else (best[0], 1)
            if roughness(as_stated) < _CLEARLY * roughness(best):
                best = as_stated
        return best

    def _close_ups(self, evidence: Evidence, pose: Pose) -> Iterator[Opposites]:
        """A band of rows in ever finer pixels, down to the detector's own."""
        orbit = self.orbit
        most_rows, most_columns, views = _CLOSE_UP
        levels = evidence.fine.lines(pose).levels
        middle = orbit.row_at(float(levels[len(levels) // 2]) / orbit.row_shrink)
        rolled = orbit.columns / 2 * orbit.column_pitch * abs(math.radians(pose.roll))
        reach = max(most_rows, orbit.rows / 32) + (rolled + abs(pose.feed) / 3 / orbit.row_shrink) / orbit.row_pitch
        rows = covering(middle - reach, middle + reach, orbit.rows)
        bins = parts_in(rows.stop - rows.start, most_rows), parts_in(orbit.columns, most_columns)
        sample = self.sampler.close_up(rows, bins, views, pose.span)
        columns = sample.images.shape[2]
        for width in (columns // 4, columns // 2, columns):
            closer = Opposites(orbit, sample.smoothed(most_rows, width), _FINE[2]) if width > _FINE[1] else None
            if closer and closer.has_pairs(pose):
                yield closer

    def _from_moments(self, wanted: Sequence[Parameter], needs_span: bool = False) -> Verdict | None:
        """For a parallel beam whose views have no opposites, as stated or in truth."""
        orbit = self.orbit
        stated = self.stated
        moments = Moments.of(self.evidence.sample) if orbit.beam == "parallel" and not orbit.is_helix else None
        if moments is None:
            return None
        span = moments.best_span()
        as_stated = moments.residual(1.0)
        is_wrong = abs(span - 1) > 0.05 and as_stated > max(5 * moments.residual(span), 0.002 * orbit.columns)
        if needs_span and not is_wrong:
            return None
        pose = replace(stated, span=span if is_wrong else 1.0)
        mistakes: list[Mistake] = ["span"] if is_wrong else []
        axis, error = moments.axis(pose.span)
        if "axis" not in wanted and abs(axis - stated.axis) > max(_SURE * error, _FAR):
            mistakes.append("axis")
        if "axis" in (*wanted, *mistakes):
            pose = replace(pose, axis=axis)
        moving = float(moments.centres.var(axis=0).mean() + moments.widths.var(axis=0).mean()) + 1e-30
        misfit = min(1.0, moments.residual(pose.span) ** 2 / moving)
        stated_misfit = min(1.0, as_stated**2 / moving)
        return Verdict(stated, pose, tuple(mistakes), {"axis": error}, misfit, stated_misfit, sees_motion=True)


def _is_misplaced(scales: Sequence[Opposites], pose: Pose, error: float, stated_axis: float) -> bool:
    change = abs(pose.axis - stated_axis)
    if change <= max(_SURE * error, _NOTABLE["axis"]):
        return False
    as_stated = replace(pose, axis=stated_axis)
    worsening = max(scale.compare(as_stated).misfit / scale.compare(pose).misfit for scale in scales)
    return worsening > (_CLEARLY if change < _FAR else _SLIGHTLY)
