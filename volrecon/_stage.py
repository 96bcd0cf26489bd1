"""What methods and corrections tell the execution layer: what each task computes, and what that costs."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from volrecon._geometry.boxes import Array, Box, Shape, ViewReader

FLOAT = 4  # bytes
VOLUME = "volume"  # the name of a method's last stage, whose NaNs are the voxels that the scan did not cover
VOLUME_CHUNK = (64, 128, 128)


class TaskViews(ViewReader, Protocol):
    """The scan as one task reads it: corrected line integrals on the upright detector."""

    def stored(self, box: Box, dtype: np.dtype) -> NDArray:
        """The pixels themselves, neither turned nor corrected."""

    def as_measured(self) -> "TaskViews":
        """The same, but with a rolled or tilted detector left as it is."""

    def refuse_repairs(self) -> None:
        """Raise if values that were not finite have been filled in without the user knowing."""

    def before(self, correction: str, view: int) -> NDArray | None:
        """A whole view as it reaches the named correction; None if it has no valid pixel."""

    def remark(self, text: str) -> None:
        """Put a finding about the solution in the volume's record and summary."""

    def warn(self, text: str) -> None:
        """Put it among the volume's warnings, once."""


@dataclass(frozen=True)
class Inputs:
    """What a stage computes from. inputs[name] is the array of an earlier stage, or of a loop's last state."""

    arrays: Mapping[str, Array]
    reader: TaskViews | None = None
    numbers: Mapping[str, float] = field(default_factory=dict)  # of a loop's last state

    def __getitem__(self, name: str) -> Array:
        return self.arrays[name]

    @property
    def views(self) -> TaskViews:
        assert self.reader is not None, "this computation has no scan"
        return self.reader


class Cost(NamedTuple):
    """Of one task."""

    memory: float  # bytes at the peak, with the result
    read: float  # bytes
    seconds: float  # of computing, on the core named in docs/performance.md


class Stage(ABC):
    """An array whose tiles can be computed in any order, from the views and the arrays of earlier stages."""

    name: str
    activity: str  # for the progress bar
    shape: Shape
    chunk: Shape  # the shape in which its readers would like it stored
    dtype = np.dtype("<f4")
    reads_views = False
    is_cut_by_rows = False  # parts of its last axis read different detector rows
    is_worth_compressing = True  # if it is kept
    is_raw = False  # holds measurements, which need not be finite

    @abstractmethod
    def tiles(self) -> Iterator[Shape]:
        """The shapes that a task's result may have, from the most efficient to the smallest."""

    @abstractmethod
    def compute(self, box: Box, inputs: Inputs) -> NDArray:
        """The float32 values of `box`. Plain arrays do as inputs."""

    @abstractmethod
    def cost(self, tile: Shape) -> Cost: ...


def view_chunk(shape: Shape) -> Shape:
    """For stored projections: about 2 MB of whole rows."""
    _, rows, columns = shape
    return 2 ** int(math.log2(max(1, 2**19 // (rows * columns)))), max(1, 2**19 // columns), columns


def halvings(shape: Shape, largest: Shape, *smallest: Shape) -> Iterator[Shape]:
    """Tiles from `largest` down to each of `smallest` in turn, halving the side that has furthest to go.

    Sides stay multiples of those they are shrinking towards, so that tiles hold whole chunks.
    """
    tile = [min(side, size) for side, size in zip(largest, shape, strict=True)]
    yield tuple(tile)
    for least in smallest:
        while True:
            steps = [-(-side // unit) for side, unit in zip(tile, least, strict=True)]
            axis = max(range(len(tile)), key=lambda axis: (steps[axis], -axis))
            if steps[axis] == 1:
                break
            tile[axis] = -(-steps[axis] // 2) * least[axis]
            yield tuple(tile)
