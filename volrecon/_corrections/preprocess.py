"""The user's own step."""

import pickle
from collections.abc import Callable
from functools import cached_property
from typing import Self

import numpy as np
from numpy.typing import NDArray

from volrecon._corrections.correction import Correction, ScanFacts, Step, TaskContext
from volrecon._corrections.intensities import invalid, is_sound
from volrecon._errors import InputError
from volrecon._fingerprints import function_digest, function_name
from volrecon._options.groups import CorrectionOptions

_REHEARSED_VIEWS = 3


class Preprocess(Correction):
    """The function gets one whole view at a time, so that the chunking cannot change what it sees."""

    name = "preprocess"
    memory = 10  # a guess at what the function takes

    def __init__(self, function: Callable[[NDArray], NDArray]) -> None:
        self._function = function
        self._title = function_name(function)
        self._digest = function_digest(function)

    @classmethod
    def make(cls, options: CorrectionOptions, scan: ScanFacts) -> Self:
        assert options.preprocess is not False
        return cls(options.preprocess)

    def identity(self) -> str:
        return f"{self._title} ({self._digest})"

    def _error(self, fault: str) -> InputError:
        return InputError(f"the preprocess step {self._title} {fault}")

    @cached_property
    def _pickled(self) -> bytes:
        """With its code, if it was defined in a script or a notebook."""
        import cloudpickle

        try:
            return bytes(cloudpickle.dumps(self._function))
        except Exception as problem:  # objects refuse in many ways
            raise self._error(f"cannot be sent to workers ({problem}). Let it open such things itself.") from problem

    @cached_property
    def _function(self) -> Callable[[NDArray], NDArray]:
        """On a worker."""
        try:
            return pickle.loads(self._pickled)
        except Exception as problem:
            raise self._error(
                f"cannot be loaded on a worker ({problem!r}). Install there what it imports, and the same Python."
            ) from problem

    def __getstate__(self) -> dict[str, object]:
        return {"_title": self._title, "_digest": self._digest, "_pickled": self._pickled}

    def _call(self, views: NDArray, which: str) -> NDArray:
        function = self._function
        try:
            result = np.asarray(returned := function(views))
        except Exception as problem:
            raise self._error(f"failed on {which} with {type(problem).__name__}: {problem}") from problem
        if result.dtype.kind not in "biuf":
            what = "None" if returned is None else f"values of type {result.dtype}"
            raise self._error(f"returned {what} for {which}. It must return an array of real numbers.")
        if result.shape != views.shape:
            raise self._error(
                f"turned the shape {views.shape} into {result.shape}. It must keep the shape [view, row, column]; "
                "to change that, use crop or binning."
            )
        with np.errstate(over="ignore"):
            result = np.ma.filled(np.ma.array(returned, np.float32, copy=True), np.nan)
        if not is_sound(result):
            raise self._error(f"returned {invalid(result).sum():,} values that are not finite for {which}. Mend it.")
        return result

    def step(self, previous: Step, task: TaskContext) -> Step:
        def processed(view: int) -> NDArray | None:
            image = previous(view)
            return None if image is None else self._call(image[None], f"view {view}")[0]

        return processed

    def rehearse(self, previous: Step, views: int) -> list[str]:
        """A step that was written for all the views at once would be silently wrong, so look for that."""
        numbers = np.unique(np.linspace(0, views, _REHEARSED_VIEWS, endpoint=False).astype(int)).tolist()
        images = {view: image for view in numbers if (image := previous(view)) is not None}
        if not images:
            return []

        def one_by_one() -> NDArray:
            return np.concatenate([self._call(image[None].copy(), f"view {view}") for view, image in images.items()])

        alone = one_by_one()
        try:
            together = self._call(np.stack(list(images.values())), "several views")
        except InputError:
            return []  # it is written for one view, which is what it gets
        tolerance = 1e-4 * np.abs(together).max()
        is_random = not np.array_equal(alone, one_by_one())
        if is_random or np.abs(together - alone).max() <= tolerance:
            return []
        return [
            f"the preprocess step {self._title} mixes views, but it gets one view at a time. To let it see them all, "
            "reconstruct Scan(step(scan.line_integrals()), scan.geometry)."
        ]
