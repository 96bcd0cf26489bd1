"""Beam hardening in bone, after Joseph and Spital (1978).

A coarse volume shows the bone, as a mixture of compact bone and water. Its projection says how much of each line
integral is the bone's, and the spectrum then gives the error that the correction for water alone has left there.
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from volrecon._corrections.regridding import Binning
from volrecon._corrections.spectrum import Spectrum
from volrecon._geometry.grid import Grid
from volrecon._kernels.mending import subtract_errors
from volrecon._methods.passes import Binned, Pass, Source, read_binned
from volrecon._methods.reprojection import Coarse, Job, MaterialMap, Projection
from volrecon._stage import Inputs, Stage

_ROUNDS = 2  # the first volume has the bone's own value wrong
_SOFT = 1.1  # times water: the densest soft tissue
_BONY = 1.2  # times water: all the excess of a voxel is bone
_DENSEST = 1.5  # times the excess of compact bone; more is something else
_TABLE_STEP = 0.05
_TABLE_ENDS = (8, 20)  # the highest excess and the highest line integral


def soften_bone(job: Job, source: Source, spectrum: Spectrum) -> tuple[Sequence[Stage], Source]:
    """The stages that find the bone, and the corrected views."""
    coarse = Coarse.of(job, min(job.grid.voxel_size[1:]))
    excesses, softened = (np.arange(0, end, _TABLE_STEP) for end in _TABLE_ENDS)
    errors = spectrum.bone_errors(softened, excesses)
    binned = Binned(source, coarse.binning)
    best: Source = binned
    stages: list[Stage] = []
    for number in range(1, _ROUNDS + 1):
        survey = Pass(coarse.plan, best, f"bone-survey{number}", "to find the bone")
        bone = _Excess(f"bone-map{number}", survey.name, coarse.plan.grid, spectrum)
        projection = Projection(f"bone-views{number}", bone, coarse.geometry)
        stages += [*survey.stages, bone, projection]
        best = _Softened(binned, projection, Binning(1, 1), errors)
    return stages, _Softened(source, projection, coarse.binning, errors)


class _Excess(MaterialMap):
    """The attenuation of bone, less that of the water in whose place it is."""

    def __init__(self, name: str, volume: str, grid: Grid, spectrum: Spectrum) -> None:
        super().__init__(name, volume, grid)
        self._water = spectrum.water
        self._most = _DENSEST * (spectrum.bone - spectrum.water)

    def values(self, voxels: NDArray, inputs: Inputs) -> NDArray:
        shares = np.clip((voxels / self._water - _SOFT) / (_BONY - _SOFT), 0, 1)
        return shares * np.clip(voxels - self._water, 0, self._most)


class _Softened(Source):
    def __init__(self, source: Source, excess: Projection, binning: Binning, errors: NDArray) -> None:
        """`binning` leads from the detector of `source` to that of `excess`."""
        self.geometry = source.geometry
        self.pixels_read = source.pixels_read
        self._source = source
        self._excess = excess
        self._binning = binning
        self._errors = errors

    def read(self, inputs: Inputs, views: NDArray, rows: slice) -> NDArray:
        images = self._source.read(inputs, views, rows)
        stage = self._excess
        excesses, places = read_binned(inputs[stage.name], stage.shape, self._binning.high, views, rows)
        subtract_errors(images, excesses, places, self._binning.wide, self._errors, _TABLE_STEP)
        return images
