"""Whether a first volume holds metal, where, and what it lies in."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from volrecon._corrections.materials import OVER_BULK, Metal
from volrecon._geometry.boxes import Box, Shape, parts_in, shape_of, whole_box
from volrecon._stage import FLOAT, Cost, Inputs, Stage, halvings

_MOST_CELLS = (32, 64, 64)
_PATCH = 4  # voxels along the side of a cell's sample
_PEAK, _MEAN, _SPREAD = range(3)  # what is kept of a cell
_TASK_VOXELS = (64, 256, 256)
_COPIES = 4
_VOXEL_RATE = 3e8  # a second
_SAME_MATERIAL = 0.15  # values that differ by less than this share
_OVER_NOISE = 8  # standard deviations


class Cells(Stage):
    """[z, y, x, figure]: for each cell of a volume its highest value, and the mean and spread of a small patch."""

    name = "metal-cells"
    activity = "looking for metal"

    def __init__(self, volume: str, shape: Shape) -> None:
        self._volume = volume
        self._volume_shape = shape
        depth, *plane = map(parts_in, shape, _MOST_CELLS)
        self.cell = (depth, *(max(side, _PATCH) for side in plane))
        self.shape = (*map(parts_in, shape, self.cell), 3)
        self.chunk = self.shape

    def tiles(self) -> Iterator[Shape]:
        largest = (*map(parts_in, _TASK_VOXELS, self.cell), 3)
        return halvings(self.shape, largest, (*(parts_in(side, 2) for side in largest[:3]), 3))

    def compute(self, box: Box, inputs: Inputs) -> NDArray:
        sides = zip(box, self.cell, self._volume_shape, strict=False)
        voxels = inputs[self._volume][tuple(slice(part.start * n, min(part.stop * n, end)) for part, n, end in sides)]
        counts = shape_of(box)[:3]
        padded = np.zeros(np.multiply(counts, self.cell), np.float32)
        np.copyto(padded[whole_box(voxels.shape)], voxels, where=~np.isnan(voxels))
        cells = padded.reshape(counts[0], self.cell[0], counts[1], self.cell[1], counts[2], self.cell[2])
        patches = cells[:, self.cell[0] // 2, :, :_PATCH, :, :_PATCH].swapaxes(2, 3).reshape(*counts, -1).astype(float)
        peaks = cells.max(axis=1).max(axis=2).max(axis=3)
        return np.stack([peaks, patches.mean(axis=3), patches.std(axis=3)], axis=3).astype(np.float32)

    def cost(self, tile: Shape) -> Cost:
        voxels = math.prod(tile[:3]) * math.prod(self.cell)
        return Cost(memory=_COPIES * FLOAT * voxels, read=FLOAT * voxels, seconds=voxels / _VOXEL_RATE)


class Levels(NamedTuple):
    """Attenuations in 1/mm."""

    bulk: float  # of the object's main material
    threshold: float
    highest: float

    @classmethod
    def found(cls, inputs: Inputs) -> "Levels":
        return cls(*inputs[Verdict.name][0:1, 0 : len(cls._fields)][0].tolist())

    @property
    def has_metal(self) -> bool:
        return self.highest > self.threshold


def has_metal(inputs: Inputs) -> bool:
    return Levels.found(inputs).has_metal


def _bulk(means: NDArray, spreads: NDArray) -> tuple[float, float]:
    """The commonest value among the patches that stand out from their own noise, and that noise.

    A patch counts by the root of its value, or a faint haze in a wide field of air would win.
    """
    is_solid = means > spreads
    if not is_solid.any():
        return 0.0, float(spreads.max())
    order = np.argsort(means[is_solid], kind="stable")
    values = means[is_solid][order].astype(float)
    totals = np.r_[0, np.sqrt(values).cumsum()]
    starts = np.searchsorted(values, values * (1 - _SAME_MATERIAL))
    stops = np.searchsorted(values, values * (1 + _SAME_MATERIAL))
    best = (totals[stops] - totals[starts]).argmax()
    alike = slice(starts[best], stops[best])
    return float(np.median(values[alike])), float(np.median(spreads[is_solid][order][alike]))


class Verdict(Stage):
    """The levels in its first row, and then the highest value in each line of cells along z."""

    name = "metal-levels"
    activity = Cells.activity

    def __init__(self, cells: Cells, metal: Metal) -> None:
        self._cells = cells
        self._metal = metal
        self.shape = (1 + cells.shape[1], max(cells.shape[2], len(Levels._fields)))
        self.chunk = self.shape

    def tiles(self) -> Iterator[Shape]:
        yield self.shape

    def compute(self, box: Box, inputs: Inputs) -> NDArray:
        cells = inputs[Cells.name][whole_box(self._cells.shape)]
        bulk, noise = _bulk(cells[..., _MEAN], cells[..., _SPREAD])
        threshold = self._metal.threshold or max(self._metal.least, OVER_BULK * bulk, bulk + _OVER_NOISE * noise)
        if bulk > threshold:  # most of the object is metal
            is_lighter = cells[..., _PEAK] < threshold
            bulk, _ = _bulk(cells[..., _MEAN] * is_lighter, cells[..., _SPREAD])
        levels = Levels(*np.array([bulk, threshold, cells[..., _PEAK].max()], np.float32).tolist())
        _report(levels, inputs)
        verdict = np.zeros(self.shape, np.float32)
        verdict[0, : len(levels)] = levels
        verdict[1:, : cells.shape[2]] = cells[..., _PEAK].max(axis=0)
        return verdict[box]

    def holds_metal(self, inputs: Inputs, ys: slice, xs: slice) -> bool:
        """Whether any cell does that these lines of voxels lie in."""
        _, height, width = self._cells.cell
        rows = slice(1 + ys.start // height, 1 + parts_in(ys.stop, height))
        peaks = inputs[self.name][rows, xs.start // width : parts_in(xs.stop, width)]
        return bool(peaks.max() > Levels.found(inputs).threshold)

    def cost(self, tile: Shape) -> Cost:
        size = FLOAT * math.prod(self._cells.shape)
        return Cost(memory=2 * _COPIES * size, read=size, seconds=size / _VOXEL_RATE)


def _report(levels: Levels, inputs: Inputs) -> None:
    if levels.has_metal:
        inputs.views.remark(
            f"metal is what attenuates more than {levels.threshold:.3g}; the highest value is {levels.highest:.3g}"
        )
    else:
        inputs.views.warn(
            f"no metal was found, so --metal changed nothing: the highest attenuation, {levels.highest:.3g}, is below "
            f"the threshold of {levels.threshold:.3g}. If there is metal, give a lower one, as in --metal THRESHOLD."
        )
