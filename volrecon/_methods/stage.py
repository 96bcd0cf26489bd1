"""What a method tells the execution layer: its stages, what each task computes, and what that costs."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from volrecon._corrections.upright import Upright
from volrecon._geometry.boxes import Box, Shape
from volrecon._geometry.grid import Grid

FLOAT = 4  # bytes
VIEWS = "views"  # the input that gives line integrals as inputs[VIEWS][view numbers, slice of rows]
VOLUME = "volume"  # the name of a method's last stage, whose NaNs are the voxels that the scan did not cover
VOLUME_CHUNK = (64, 128, 128)
Inputs = Mapping[str, Any]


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


@dataclass(frozen=True)
class Settings:
    filter: str = "ram-lak"
    cutoff: float = 1.0
    interpolation: str = "linear"
    slice_thickness: float = 0.0
    extend_views: float = 0.0
    oversampling: float = 2.0
    iterations: int = 0
    tolerance: float = 0.0
    start: str = "zero"
    relaxation: float = 1.0
    non_negative: bool = False
    subsets: int = 1  # 0 leaves the number to the method
    regularization: float = 0.0
    kernel: str = "gaussian"
    kernel_window: str = "truncation"
    kernel_shape: float = 0.0


@dataclass(frozen=True)
class Recipe:
    """A method's answer to a scan."""

    grid: Grid
    stages: Sequence[Stage]
    notes: Sequence[str] = ()
    warnings: Sequence[str] = ()
    outer_edges: Sequence[str] = field(default=("first column", "last column"))  # an object should not cross these
    upright: Upright | None = None  # the resampling that the views need first
    loop: Any = None  # the `Loop` of an iterative method
