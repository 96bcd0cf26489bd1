"""Dead and hot pixels, and zingers."""

from typing import Self

import numpy as np
from numpy.typing import NDArray

from volrecon._corrections.correction import Correction, ScanFacts
from volrecon._corrections.intensities import invalid
from volrecon._errors import InputError
from volrecon._kernels.defects import mark_outliers
from volrecon._options.groups import CorrectionOptions

_LEAST_OUTLIER = 0.05  # as a line integral: 5% of the intensity
_NOISE_MULTIPLE = 6
_SAMPLED_ROWS = 32


class Outliers(Correction):
    """Marks as NaN, for the repair that follows, the pixels that stand out by more than noise explains."""

    name = "outliers"
    memory = 5

    @classmethod
    def make(cls, options: CorrectionOptions, scan: ScanFacts) -> Self:
        if scan.geometry.columns < 5:
            raise InputError("finding outliers needs at least five columns.")
        return cls()

    def identity(self) -> bool:
        return True

    def apply(self, image: NDArray) -> NDArray:
        sample = image[:: max(1, len(image) // _SAMPLED_ROWS)]
        with np.errstate(invalid="ignore"):
            bends = np.abs(np.diff(sample, 2))
        bends = bends[~invalid(bends)]
        # The noisiest parts are inside the object, so a high percentile: the 80th is 3.1 sigma of a second difference.
        noise = float(np.percentile(bends, 80)) / 3.1 if bends.size else 0.0
        mark_outliers(image, np.float32(max(_LEAST_OUTLIER, _NOISE_MULTIPLE * noise)))
        return image
