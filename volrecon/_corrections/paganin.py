"""Phase retrieval from a single distance, after Paganin and others (2002).

The transmission's spectrum is divided by 1 + (2 pi L f)^2, where L^2 = (delta / beta) wavelength distance / (4 pi).
"""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import NDArray

from volrecon._corrections.correction import Correction, ScanFacts
from volrecon._errors import InputError
from volrecon._geometry.carried import PlanarPath
from volrecon._geometry.orbit import Orbit
from volrecon._geometry.vectors import Geometry, length
from volrecon._options.groups import CorrectionOptions

_KEV_MM = 1.23984198e-6  # a photon's energy times its wavelength
_LEAST_TRANSMISSION = 1e-7


@dataclass(frozen=True)
class Paganin(Correction):
    name = "paganin"
    memory = 7

    given: tuple[float, ...]  # delta / beta, keV, mm from the object to the detector
    row_length: float  # L, in rows
    column_length: float

    @classmethod
    def make(cls, options: CorrectionOptions, scan: ScanFacts) -> Self:
        assert options.paganin
        ratio, energy, distance = options.paganin
        magnification, row_pitch, column_pitch = _scales(scan.geometry)
        # At the object, the distance and the pixels both shrink by the magnification.
        smoothing = math.sqrt(ratio * _KEV_MM / energy * distance / magnification / (4 * math.pi))
        return cls(options.paganin, smoothing * magnification / row_pitch, smoothing * magnification / column_pitch)

    def identity(self) -> list[float]:
        return list(self.given)

    def apply(self, image: NDArray) -> NDArray:
        import scipy.fft

        rows, columns = image.shape
        along_z = (math.pi * self.row_length * np.arange(rows) / rows) ** 2
        across = (math.pi * self.column_length * np.arange(columns) / columns) ** 2
        divisor = (1 + along_z[:, None] + across).astype(np.float32)
        # The cosine transform mirrors the view at its edges, so opposite edges do not bleed into each other.
        transmission = scipy.fft.idctn(scipy.fft.dctn(np.exp(-image)) / divisor)
        return -np.log(np.maximum(transmission, _LEAST_TRANSMISSION))


def _scales(geometry: Geometry) -> tuple[float, float, float]:
    """The magnification, and the pitch of the rows and of the columns."""
    if geometry.curved or geometry.beam == "fan":
        raise InputError("Paganin's method is for a parallel or cone beam on a flat detector. Leave it out.")
    if isinstance(geometry, PlanarPath):
        geometry = geometry.level
    if isinstance(geometry, Orbit):
        return geometry.source_to_detector / geometry.source_to_axis, geometry.row_pitch, geometry.column_pitch
    normals, distances = geometry.normals()
    magnification = float(np.median(distances / np.abs((geometry.sources * normals).sum(axis=1))))
    return magnification, float(length(geometry.row_steps[0])), float(length(geometry.column_steps[0]))
