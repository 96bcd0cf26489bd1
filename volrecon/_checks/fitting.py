"""Fitting the numbers of a pose to the opposite rays, with their uncertainties."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from volrecon._checks.opposites import Agreement, Lines, Opposites
from volrecon._checks.pose import Parameter, Pose, leverage

_PROBE = 0.4  # sample pixels by which a parameter is moved to see its effect
_LONGEST_STEP = 2.0  # likewise, in one iteration
_SETTLED = 0.04
_GROUPS = 8  # into which the rays are cut along each axis, to see how their answers scatter
_MOST_TURN = 9.5  # degrees of roll or slant, beyond which a detector is not about upright


@dataclass(frozen=True)
class Fit:
    pose: Pose
    misfit: float
    errors: Mapping[Parameter, float]  # the standard error of each fitted parameter


class Linearised:
    """How the differences between opposite rays change with some parameters, about one pose."""

    def __init__(self, opposites: Opposites, pose: Pose, names: Sequence[Parameter], lines: Lines) -> None:
        self.names = list(names)
        self.lines = lines
        self.agreement = opposites.compare(pose, lines)
        self.probes = np.array([_probe(opposites, name) for name in names])
        moved = [
            [opposites.compare(pose.with_value(name, pose[name] + sign * probe), lines) for sign in (1, -1)]
            for name, probe in zip(names, self.probes, strict=True)
        ]
        is_known = np.logical_and.reduce([self.agreement.is_known, *(one.is_known for pair in moved for one in pair)])
        weights = is_known / np.sqrt(self.agreement.residuals).astype(np.float32)[:, None, None]
        self._residuals = self.agreement.differences * weights
        ahead, behind = (np.array([pair[side].differences * weights for pair in moved]) for side in (0, 1))
        self._changes = (ahead - behind) / 2
        flat = self._changes.reshape(len(names), -1).astype(float)
        self._gradient = flat @ self._residuals.ravel()
        self._total = _squares(self._residuals[None])[0] + 1e-30
        # Noise adds to the changes but not to the curvature of the cost, so the latter sets the scale.
        normal = flat @ flat.T + 1e-9 * self._total * np.eye(len(names))
        curvature = (_squares(ahead) + _squares(behind)) / 2 - self._total
        self._share = np.clip(curvature / normal.diagonal(), 0.1, 1)
        self._normal = normal * np.sqrt(np.outer(self._share, self._share))

    def _inverse(self, names: Sequence[Parameter]) -> tuple[list[int], NDArray]:
        places = [self.names.index(name) for name in names]
        return places, np.linalg.inv(self._normal[np.ix_(places, places)])

    def step(self, names: Sequence[Parameter]) -> NDArray:
        """Gauss and Newton's, with only `names` free."""
        places, inverse = self._inverse(names)
        return -inverse @ self._gradient[places] * self.probes[places]

    def gain(self, names: Sequence[Parameter]) -> float:
        """The share of the squared differences that `step` should remove."""
        places, inverse = self._inverse(names)
        return float(self._gradient[places] @ inverse @ self._gradient[places]) / self._total

    def errors(self, names: Sequence[Parameter]) -> NDArray:
        """From the scatter between groups of rays (the sandwich estimate), by level, direction or column.

        Faulty pixels, coarse angles and the cone each spoil a whole group, so the largest of the three counts.
        """
        places, inverse = self._inverse(names)
        changes = self._changes[places]
        steps = (self.step(names) / self.probes[places]).astype(np.float32)
        pulls = changes * (self._residuals + np.tensordot(steps * self._share[places], changes, 1))
        variances = inverse.diagonal() * self._total / max(int(self.agreement.counts.sum()), 1) * 4
        for axis in (1, 2, 3):
            along = pulls.sum(axis=tuple({1, 2, 3} - {axis}))
            count = min(along.shape[1], _GROUPS * (2 if axis == 3 else 1))
            if count > 2:
                groups = np.add.reduceat(along, np.arange(count) * along.shape[1] // count, axis=1)
                answers = inverse @ (groups - groups.mean(axis=1, keepdims=True))
                variances = np.maximum(variances, (answers**2).sum(axis=1) * count / (count - 1))
        errors = np.sqrt(np.abs(variances)) * self.probes[places]
        return errors if self.agreement.counts.any() else np.full(len(places), math.inf)


def _squares(values: NDArray) -> NDArray:
    return np.einsum("pldr,pldr->p", values, values, dtype=float)


def _probe(opposites: Opposites, name: Parameter) -> float:
    pixels = _PROBE * opposites.sample.bins[0 if name == "feed" else 1]
    most = {"roll": 2.0, "slant": 2.0, "distance": 0.1 * opposites.orbit.source_to_detector}.get(name, math.inf)
    return min(pixels / leverage(opposites.orbit, name), most)


def _is_possible(opposites: Opposites, pose: Pose) -> bool:
    orbit = opposites.orbit
    is_upright = max(abs(pose.roll), abs(pose.slant)) < _MOST_TURN
    is_sized = pose.distance > 0.3 * orbit.source_to_detector and pose.span > 0.2
    return is_upright and is_sized and 0.5 < pose.axis < orbit.columns - 1.5 and opposites.has_pairs(pose)


def fit(
    opposites: Opposites, pose: Pose, names: Sequence[Parameter], iterations: int = 6, first: Linearised | None = None
) -> Fit:
    """The best pose near `pose` that differs from it only in `names`. The `first` model may be at hand already."""
    for iteration in range(iterations):
        model = first if first and not iteration else Linearised(opposites, pose, names, opposites.lines(pose))
        step = model.step(names)
        size = _PROBE * max(abs(change) / _probe(opposites, name) for name, change in zip(names, step, strict=True))
        changes = dict(zip(names, step / max(1, size / _LONGEST_STEP), strict=True))
        pose, agreement, is_better = _advance(opposites, pose, model, changes)
        if size < _SETTLED or not is_better:
            break
    return Fit(pose, agreement.misfit, dict(zip(names, model.errors(names).tolist(), strict=True)))


def _advance(
    opposites: Opposites, pose: Pose, model: Linearised, changes: Mapping[Parameter, float]
) -> tuple[Pose, Agreement, bool]:
    for share in (1, 0.4):
        moved = pose
        for name, change in changes.items():
            moved = moved.with_value(name, pose[name] + share * change)
        if _is_possible(opposites, moved):
            agreement = opposites.compare(moved, model.lines)
            if agreement.misfit <= model.agreement.misfit:
                return moved, agreement, True
    return pose, model.agreement, False
