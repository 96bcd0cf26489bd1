"""Views that do not fit their neighbours."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import NDArray

from volrecon._corrections.correction import SURVEY_RATE, Correction, ScanFacts, Step, TaskContext, path_places
from volrecon._corrections.intensities import invalid
from volrecon._errors import InputError
from volrecon._geometry.boxes import Box, Shape
from volrecon._geometry.vectors import Geometry
from volrecon._options.groups import CorrectionOptions
from volrecon._stage import FLOAT, Cost, Inputs, Stage, halvings

_SIGNATURE = 32  # numbers that stand for a view
_BLANK = 1e30  # in the signature of a view with no valid pixel
_MOST_BAD = 0.25  # of the views
_TASK_PIXELS = 2**22


@dataclass(frozen=True, eq=False)
class BadViews(Correction):
    """In place of a bad view, the linear interpolation of its nearest good neighbours along the path."""

    name = "bad_views"
    memory = 7  # one neighbour waits while the steps before this make the other
    has_surveys = True
    takes_blank_views = True

    places: NDArray  # of the views along the path

    @classmethod
    def make(cls, options: CorrectionOptions, scan: ScanFacts) -> Self:
        return cls(path_places(scan.geometry))

    def identity(self) -> bool:
        return True

    def surveys(self, geometry: Geometry) -> Sequence[Stage]:
        return [_Signatures(geometry.shape)]

    def step(self, previous: Step, task: TaskContext) -> Step:
        order = np.argsort(self.places, kind="stable")
        signatures = task.surveys[_Signatures.name][0 : len(order), 0:_SIGNATURE]
        is_bad = _find_bad_views(signatures[order])
        if is_bad.mean() > _MOST_BAD:
            raise InputError(f"{is_bad.sum()} of the {len(order)} views of {task.label} look bad. Check the angles.")
        good = order[~is_bad]
        bad = set(order[is_bad].tolist())

        def trusted(view: int) -> NDArray | None:
            if view not in bad:
                return previous(view)
            task.findings.bad_views = sorted({*task.findings.bad_views, view})
            place = float(np.interp(self.places[view], self.places[good], np.arange(len(good))))
            before = previous(int(good[math.floor(place)]))
            after = previous(int(good[math.ceil(place)]))
            return None if before is None or after is None else before + place % 1 * (after - before)

        return trusted


def _signature(image: NDArray) -> NDArray:
    """The mean of each of a few bands of columns."""
    columns = image.shape[1]
    sums = np.r_[0, image.mean(axis=0).cumsum(dtype=float)]
    at_band_edges = np.interp(np.linspace(0, columns, _SIGNATURE + 1), np.arange(columns + 1), sums)
    return np.diff(at_band_edges) * _SIGNATURE / columns


def _find_bad_views(signatures: NDArray) -> NDArray:
    """Which views, given in the order of the path, differ from their neighbours far more than neighbours do."""
    from scipy.ndimage import median_filter

    blank = np.asarray(invalid(signatures).any(axis=1))
    bands = signatures[~blank].astype(float)
    if len(bands) < 8:
        return blank
    deviations = np.sqrt(((bands - median_filter(bands, (7, 1), mode="mirror")) ** 2).mean(axis=1))
    usual_step = np.percentile(np.sqrt((np.diff(bands, axis=0) ** 2).mean(axis=1)), 70)
    bad = blank.copy()
    bad[~blank] = deviations > max(4 * usual_step, 0.01)
    return bad


class _Signatures(Stage):
    name = "signatures"
    activity = "looking for bad views"
    reads_views = True

    def __init__(self, shape: Shape) -> None:
        self._pixels = math.prod(shape[1:])
        self.shape = (shape[0], _SIGNATURE)
        self.chunk = (max(32, _TASK_PIXELS // self._pixels), _SIGNATURE)

    def tiles(self) -> Iterator[Shape]:
        return halvings(self.shape, self.chunk)

    def compute(self, box: Box, inputs: Inputs) -> NDArray:
        images = (inputs.views.before(BadViews.name, view) for view in range(box[0].start, box[0].stop))
        signatures = [np.full(_SIGNATURE, _BLANK) if image is None else _signature(image) for image in images]
        return np.array(signatures, np.float32)

    def cost(self, tile: Shape) -> Cost:
        pixels = tile[0] * self._pixels
        return Cost(memory=FLOAT * self._pixels, read=FLOAT * pixels, seconds=pixels / SURVEY_RATE)
