"""Fitting all the numbers of a pose at once, and telling which of them the views determine."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace

from volrecon._checks.fitting import fit
from volrecon._checks.opposites import Opposites
from volrecon._checks.pose import Parameter, Pose, leverage
from volrecon._checks.search import Examination
from volrecon._checks.verdict import Verdict

_SAMPLE = 96, 128, 600  # rows, columns and lines
_SIGNIFICANT = 3.0  # standard errors
_MANY_DIRECTIONS = math.pi / 2
_ONE_SIDED = 2.0  # times the error; with that, the true errors of random scans are about as large as the stated ones
_LEAST_AXIS_ERROR = 0.02  # columns
_LEAST_ERROR = 0.01  # pixels of the sample: interpolation errs by about this, without any scatter to show for it
_LEAST_ROW_ERROR = 0.02  # likewise across the rows, which are not blurred


@dataclass(frozen=True)
class Estimate:
    value: float
    error: float


@dataclass(frozen=True)
class Calibration:
    verdict: Verdict  # whose best pose departs from the stated one only where that is significant
    estimates: Mapping[Parameter, Estimate]
    undetermined: tuple[Parameter, ...]


def _tolerance(name: Parameter, pose: Pose) -> float:
    """The error beyond which a value is of no use."""
    return {"roll": 0.3, "slant": 1.0, "distance": 0.02 * pose.distance, "feed": 0.03 * abs(pose.feed)}[name]


def _error(opposites: Opposites, pose: Pose, name: Parameter, scatter: float) -> float:
    """Errors that all the rays share show in no scatter. They cancel only over many directions at one height."""
    row_bin, column_bin = opposites.sample.bins
    pixels = {"axis": _LEAST_AXIS_ERROR, "feed": _LEAST_ROW_ERROR * row_bin}.get(name, _LEAST_ERROR * column_bin)
    error = max(scatter, pixels / leverage(opposites.orbit, name))
    is_one_sided = opposites.overlap(pose) < _MANY_DIRECTIONS or (bool(pose.feed) and name != "axis")
    return error * _ONE_SIDED if is_one_sided else error


def fit_all(examination: Examination) -> Calibration:
    orbit = examination.orbit
    verdict = examination.verdict(["axis"])
    pose = verdict.best
    applies: Mapping[Parameter, bool] = {
        "roll": orbit.beam != "fan",
        "slant": orbit.beam == "cone" and not orbit.curved,
        "distance": orbit.beam != "parallel",
        "feed": bool(pose.feed),
    }
    candidates = [name for name, does in applies.items() if does]
    if not verdict.is_decided:
        return Calibration(verdict, {}, ("axis", *candidates))
    evidence = examination.evidence.as_in(pose)
    estimates: dict[Parameter, Estimate] = {}
    if evidence.coarse.has_pairs(pose):
        free = [name for name in candidates if name == "slant" or name in evidence.free(pose)]
        tall = evidence.at(*_SAMPLE)
        flat = Opposites(evidence.orbit, evidence.sample.blended(), _SAMPLE[2], is_flat=True)
        # The turns of the detector show best over its height, and the rest where opposite rays are exact.
        moved, turns = _determined(tall, pose, [name for name in free if name != "distance"])
        _, others = _determined(flat, moved, [name for name in free if name in ("distance", "feed")])
        estimates = {**{name: one for name, one in turns.items() if name != "feed"}, **others}
        verdict = _with_significant(examination, tall, verdict, estimates)
    axis = Estimate(verdict.best.axis, _error(evidence.fine, pose, "axis", verdict.errors["axis"]))
    undetermined = tuple(name for name in candidates if name not in estimates)
    return Calibration(verdict, {"axis": axis, **estimates}, undetermined)


def _determined(opposites: Opposites, pose: Pose, names: list[Parameter]) -> tuple[Pose, dict[Parameter, Estimate]]:
    """Fits `names` with the axis, and leaves out the least certain until the rest are of use."""
    while names:
        result = fit(opposites, pose, ["axis", *names])
        errors = {name: _error(opposites, pose, name, result.errors[name]) for name in names}
        worst = max(names, key=lambda name: errors[name] / _tolerance(name, pose))
        if errors[worst] < _tolerance(worst, pose):
            return result.pose, {name: Estimate(result.pose[name], errors[name]) for name in names}
        names = [name for name in names if name != worst]
    return pose, {}


def _with_significant(
    examination: Examination, opposites: Opposites, verdict: Verdict, estimates: Mapping[Parameter, Estimate]
) -> Verdict:
    """The verdict with the estimates that clearly differ from what was stated, and the axis that goes with them."""
    pose = verdict.best
    errors = dict(verdict.errors)
    mistakes = list(verdict.mistakes)
    for name, estimate in estimates.items():
        if name in mistakes or abs(estimate.value - verdict.stated[name]) > _SIGNIFICANT * estimate.error:
            pose = pose.with_value(name, estimate.value)
            errors[name] = estimate.error
            mistakes += [name] * (name not in mistakes)
    if pose == verdict.best:
        return verdict
    result = fit(opposites, pose, ["axis"])
    pose, errors["axis"], _ = examination.judge(pose).exact_axis(result.pose, result.errors["axis"])
    return replace(
        verdict, best=pose, errors=errors, mistakes=tuple(mistakes), misfit=min(verdict.misfit, result.misfit)
    )
