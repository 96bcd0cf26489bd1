"""A filter window that the user gave as a function."""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from volrecon._errors import InputError
from volrecon._fingerprints import digest, function_name

# Filters sample a window at multiples of one over a power of two, which all lie on this grid.
_FREQUENCIES = np.linspace(0, 1, 2**15 + 1)


class UserWindow:
    """Sampled once, here. So it is checked before the job starts, and workers need nothing of the function."""

    def __init__(self, function: Callable[[NDArray], NDArray]) -> None:
        self._title = function_name(function)
        gains = self._sample(function)
        if gains.dtype.kind not in "biuf" or gains.shape not in ((), _FREQUENCIES.shape):
            raise InputError(f"the filter {self._title} must return one real number for each frequency that it gets.")
        self._gains = np.broadcast_to(gains, _FREQUENCIES.shape).astype(np.float64)
        if (is_wrong := ~np.isfinite(self._gains)).any():
            raise InputError(
                f"the filter {self._title} is not finite at {_FREQUENCIES[is_wrong][0]:.4g} of the Nyquist frequency. "
                "Give it a value from 0 to 1 inclusive."
            )

    def _sample(self, function: Callable[[NDArray], NDArray]) -> NDArray:
        try:
            try:
                return np.asarray(function(_FREQUENCIES.copy()))
            except (TypeError, ValueError):  # written for one number, as with math.cos or an if
                return np.array([function(frequency) for frequency in _FREQUENCIES])
        except Exception as problem:
            raise InputError(f"the filter {self._title} failed with {type(problem).__name__}: {problem}") from problem

    def __call__(self, frequencies: NDArray) -> NDArray:
        return np.interp(frequencies, _FREQUENCIES, self._gains)

    def identity(self) -> str:
        return f"{self._title} ({digest([self._gains])})"
