"""Ring removal: each pixel's own offset is the part of the mean of all views that is not smooth.

This is the normalisation of Boin and Haibel (2006), which uses no property of the path and so suits a helix. Their
moving average would also take the wall of a centred cylinder for a ring, so here the smoothing is by parabolas, and
only as far as they fit.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import NDArray

from volrecon._corrections.correction import SURVEY_RATE, Correction, ScanFacts, Step, TaskContext
from volrecon._errors import InputError
from volrecon._geometry.boxes import Box, Shape
from volrecon._kernels.defects import find_lone_stripes
from volrecon._options.groups import CorrectionOptions
from volrecon._stage import FLOAT, Cost, Inputs, Stage

_USUAL_WIDTH = 21
_WIDEST = 201
_MOST_GROUPS = 64  # of views, each summed by one task
_LEAST_GROUP = 64  # views
_SMOOTHING_RATE = 1e6  # pixels a second
_SMOOTHING_COPIES = 32  # of a view in float32, at the peak


@dataclass(frozen=True)
class Rings(Correction):
    name = "rings"

    width: int  # of the widest parabola, in pixels
    detector: Box

    @classmethod
    def make(cls, options: CorrectionOptions, scan: ScanFacts) -> Self:
        views, rows, columns = scan.geometry.shape
        width = _USUAL_WIDTH if options.rings is True else options.rings
        widest = min(columns, _WIDEST)
        if not 5 <= width <= widest or width % 2 == 0 or views < 16:
            raise InputError(f"ring removal needs 16 views and an odd width from 5 to {widest} pixels.")
        return cls(width, (slice(0, rows), slice(0, columns)))

    def identity(self) -> int:
        return self.width

    def surveys(self, shape: Shape) -> Sequence[Stage]:
        sums = _Sums(shape)
        return [sums, _Pattern(sums.shape, self.width)]

    def step(self, previous: Step, task: TaskContext) -> Step:
        pattern = task.surveys[_Pattern.name][self.detector]

        def without_rings(view: int) -> NDArray | None:
            image = previous(view)
            return None if image is None else np.subtract(image, pattern, out=image)

        return without_rings


def _ring_pattern(mean_view: NDArray, width: int) -> NDArray:
    mean_view = np.ascontiguousarray(mean_view, np.float64)
    smooth = _smooth_where_it_fits(mean_view.T, min(width, 15)).T
    return (mean_view - _smooth_where_it_fits(smooth - _lone_stripes(smooth), width)).astype(np.float32)


def _lone_stripes(image: NDArray) -> NDArray:
    stripes = np.empty(image.shape)
    find_lone_stripes(np.ascontiguousarray(image), min(11, image.shape[1] - 1 | 1), stripes)
    # A stripe stands out from the slope on either side; a pixel beside an edge continues one of them.
    padded = np.pad(image, [(0, 0), (4, 4)], "reflect")
    over_left = image - 2 * padded[:, 2:-6] + padded[:, :-8]
    over_right = image - 2 * padded[:, 6:-2] + padded[:, 8:]
    return np.where(np.minimum(over_left * stripes, over_right * stripes) > stripes**2 / 2, stripes, 0)


def _smooth_where_it_fits(image: NDArray, widest: int) -> NDArray:
    """Along rows, the widest local parabola whose misfit the noise explains. Where none does, the value itself."""
    from scipy.ndimage import correlate1d

    if image.shape[1] < 8:
        return image
    noise = np.median(np.abs(np.diff(image, 3))) / 0.6745 / np.sqrt(20)
    smooth = image.copy()
    for width in sorted({min(width, widest) for width in (5, 7, 11, 15, 21, 31, 51, widest)}):
        basis = np.linalg.qr(np.vander(np.arange(width) - width // 2, 3, increasing=True))[0]
        terms = np.array([correlate1d(image, vector, mode="mirror") for vector in basis.T])
        misfit = (correlate1d(image**2, np.ones(width), mode="mirror") - (terms**2).sum(axis=0)) / (width - 3)
        # Real gains vary together over a few pixels, and so misfit more than the third difference suggests.
        usual = np.clip(np.median(misfit), noise**2, (4 * noise) ** 2)
        fits = misfit < usual * (1 + 5 * np.sqrt(2 / (width - 3)))
        smooth[fits] = np.tensordot(basis[width // 2], terms, 1)[fits]
    return smooth


class _Sums(Stage):
    """Each of a fixed number of groups of views, as its share of the mean view."""

    name = "sums"
    activity = "averaging the views"
    reads_views = True

    def __init__(self, shape: Shape) -> None:
        self._views = shape[0]
        self.shape = (min(_MOST_GROUPS, math.ceil(shape[0] / _LEAST_GROUP)), *shape[1:])
        self.chunk = (1, *shape[1:])

    def tiles(self) -> Iterator[Shape]:
        yield self.chunk

    def compute(self, box: Box, inputs: Inputs) -> NDArray:
        groups = np.array_split(np.arange(self._views), self.shape[0])
        total = np.zeros(self.shape[1:])
        for view in groups[box[0].start].tolist():
            image = inputs.views.before(Rings.name, view)
            assert image is not None
            total += image
        return (total / self._views).astype(np.float32)[None]

    def cost(self, tile: Shape) -> Cost:
        pixels = math.prod(tile) * self._views / self.shape[0]
        return Cost(memory=5 * FLOAT * math.prod(tile), read=FLOAT * pixels, seconds=pixels / SURVEY_RATE)


class _Pattern(Stage):
    name = "rings"
    activity = "finding rings"

    def __init__(self, sums_shape: Shape, width: int) -> None:
        self._groups = sums_shape[0]
        self._width = width
        self.shape = sums_shape[1:]
        self.chunk = self.shape

    def tiles(self) -> Iterator[Shape]:
        yield self.shape

    def compute(self, box: Box, inputs: Inputs) -> NDArray:
        mean = np.zeros(self.shape)
        for group in range(self._groups):
            mean += inputs[_Sums.name][group : group + 1, 0 : self.shape[0], 0 : self.shape[1]][0]
        return _ring_pattern(mean, self._width)[box]

    def cost(self, tile: Shape) -> Cost:
        size = FLOAT * math.prod(tile)
        return Cost(
            memory=_SMOOTHING_COPIES * size, read=self._groups * size, seconds=math.prod(tile) / _SMOOTHING_RATE
        )
