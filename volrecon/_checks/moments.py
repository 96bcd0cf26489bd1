"""What the moments of parallel views say where rays have no opposites.

If the whole object is seen, a view's centre of mass is a + b cos t + c sin t, where a is the axis, and its variance is
d + e cos 2t + f sin 2t (the conditions of Helgason and Ludwig).
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from volrecon._checks.pose import Parameter, Pose
from volrecon._checks.sample import FEWEST_VIEWS, Sample, binned
from volrecon._checks.verdict import FAR, SURE, Mistake, Verdict

_BANDS = 8  # of rows, each of which must obey the conditions alone
_MOST_MASS_CHANGE = 0.03  # between views; more means that the object leaves the field
_MOST_AT_SIDES = 0.03  # of the peak
_SPANS = np.geomspace(0.3, 2.5, 213)
# Another span must differ by this share, lessen the residual so many times, and start from this share of the columns.
_LEAST_SPAN_CHANGE = 0.05
_LEAST_IMPROVEMENT = 5.0
_LEAST_RESIDUAL = 0.002


@dataclass(frozen=True, eq=False)
class Moments:
    """For [view, band], in columns of the detector."""

    columns: int  # of the detector
    positions: NDArray
    centres: NDArray
    widths: NDArray  # the variance over twice its mean root, which changes as the root does

    @classmethod
    def of(cls, sample: Sample) -> "Moments | None":
        """None if no band of rows holds a whole object."""
        views, rows, columns = sample.images.shape
        bands = binned(sample.images, max(1, rows // _BANDS), 1).astype(float)
        side = max(1, columns // 32)
        left = bands[..., :side].mean(axis=2, keepdims=True)
        right = bands[..., -side:].mean(axis=2, keepdims=True)
        bands -= (left + right) / 2
        masses = bands.sum(axis=2)
        mass = masses.mean(axis=0)
        has_air = np.abs(left - right).max(axis=(0, 2)) < _MOST_AT_SIDES * bands.max(axis=(0, 2))
        is_whole = has_air & (masses.std(axis=0) < _MOST_MASS_CHANGE * mass) & (mass > 0.2 * mass.max())
        if views < FEWEST_VIEWS or not is_whole.any():
            return None
        shares = bands[:, is_whole] / masses[:, is_whole, None]
        centres = shares @ sample.column_numbers
        variances = shares @ sample.column_numbers**2 - centres**2
        widths = variances / 2 / np.sqrt(np.abs(variances.mean(axis=0)) + 1)
        return cls(columns * sample.bins[1], sample.positions, centres, widths)

    def _design(self, frequency: float) -> NDArray:
        angles = frequency * self.positions
        return np.stack([np.ones_like(angles), np.cos(angles), np.sin(angles)], axis=1)

    def residual(self, span: float) -> float:
        """The rms in pixels by which the conditions fail, if the true angles are `span` times the stated ones."""
        total = 0.0
        for values, order in ((self.centres, 1), (self.widths, 2)):
            basis, _ = np.linalg.qr(self._design(order * span))
            total += float(np.mean((values - basis @ (basis.T @ values)) ** 2))
        return math.sqrt(total)

    @cached_property
    def span(self) -> float:
        """1, unless another is clearly right."""
        as_stated = self.residual(1.0)
        if as_stated < _LEAST_RESIDUAL * self.columns:
            return 1.0
        best = float(min(_SPANS, key=self.residual))
        is_clear = abs(best - 1) > _LEAST_SPAN_CHANGE and as_stated > _LEAST_IMPROVEMENT * self.residual(best)
        return best if is_clear else 1.0

    @property
    def has_other_span(self) -> bool:
        return self.span != 1

    def verdict(self, stated: Pose, wanted: Sequence[Parameter]) -> Verdict:
        pose = replace(stated, span=self.span)
        mistakes: list[Mistake] = ["span"] if self.has_other_span else []
        axis, error = self.axis(pose.span)
        if "axis" not in wanted and abs(axis - stated.axis) > max(SURE * error, FAR):
            mistakes.append("axis")
        if "axis" in (*wanted, *mistakes):
            pose = replace(pose, axis=axis)
        moving = float(self.centres.var(axis=0).mean() + self.widths.var(axis=0).mean()) + 1e-30
        misfit = min(1.0, self.residual(pose.span) ** 2 / moving)
        stated_misfit = min(1.0, self.residual(1.0) ** 2 / moving)
        return Verdict(stated, pose, tuple(mistakes), {"axis": error}, misfit, stated_misfit, sees_motion=True)

    def axis(self, span: float) -> tuple[float, float]:
        """Its column and standard error. What breaks the conditions is smooth, so more views do not lessen that."""
        design = self._design(span)
        solver = np.linalg.pinv(design)
        terms = solver @ self.centres
        failure = max(float(np.std(self.centres - design @ terms)), self.residual(span))
        return float(terms[0].mean()), float(terms[0].std()) + failure * float(np.abs(solver[0]).sum())
