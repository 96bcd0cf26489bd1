"""What a few views show of an object's outline and of their noise."""

import math
from collections.abc import Callable
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from volrecon._corrections.findings import EDGES, Findings
from volrecon._geometry.sight import spread

_VIEWS = 16
_FAINT = 0.005  # of the highest line integral: less is air
_SIGMAS = 6  # of the noise, likewise
_MARGIN = 2  # pixels round a shadow
_MEDIAN_TO_SIGMA = 1 / (0.6745 * math.sqrt(6))  # from the median size of a second difference


class Silhouettes:
    """The views are read when they are first needed, one at a time."""

    def __init__(self, look: Callable[[int], NDArray], view_count: int) -> None:
        self._look = look
        self.views = spread(view_count, _VIEWS)

    @cached_property
    def _seen(self) -> tuple[Findings, NDArray, NDArray]:
        findings = Findings()
        windows = []
        energies = []
        for view in self.views.tolist():
            image = self._look(view)
            findings.note_levels(image[None], slice(0, len(image)), len(image))
            bends = np.abs(np.diff(image, 2, axis=1))
            sigma = float(np.median(bends)) * _MEDIAN_TO_SIGMA if bends.size else 0.0
            is_shadow = image > max(_FAINT * float(image.max()), _SIGMAS * sigma)
            windows.append([_extent(is_shadow.max(axis=1)), _extent(is_shadow.max(axis=0))])
            # The mean takes in edges too, so it errs on the high side, and it holds for noise that varies.
            energies.append([np.square(bends, dtype=float).sum() / 6, np.square(image, dtype=float).sum()])
        return findings, np.array(windows), np.sum(energies, axis=0)

    @property
    def cut_edges(self) -> list[str]:
        """Those that the object crosses."""
        return self._seen[0].crossed(tuple(EDGES))

    @property
    def windows(self) -> NDArray:
        """[view, (rows, columns), (from, to)] of the object's shadow, in pixels from the middle."""
        return self._seen[1]

    @property
    def noise_share(self) -> float:
        """The size of the noise over that of the views."""
        noise, total = self._seen[2]
        return math.sqrt(noise / total) if total else 0.0


def _extent(is_shadow: NDArray) -> NDArray:
    places = np.flatnonzero(is_shadow) if is_shadow.any() else np.arange(len(is_shadow))
    return places[[0, -1]] + np.array([-_MARGIN, _MARGIN]) - (len(is_shadow) - 1) / 2
