"""MATLAB files: the CtData structures of the University of Helsinki, or a single array."""

import math
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from volrecon._errors import InputError
from volrecon._formats.contents import Contents
from volrecon._formats.images import Images, Part
from volrecon._formats.location import Location
from volrecon._formats.readers.reader import Reader

MATLAB_MARK = b"MATLAB 5"
_NUMBERS = {"double", "single", *(f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64))}
_LARGEST = 2**29  # bytes, as a variable can only be read whole


@lru_cache(maxsize=1)
def _variable(location: Location, name: str, stamps: tuple) -> Any:
    from scipy.io import loadmat

    with location.open() as file:
        try:
            return loadmat(file, variable_names=[name], simplify_cells=True)[name]
        except Exception as problem:  # a damaged file fails in many ways
            raise InputError(f"{location} is cut off or damaged ({problem}). Copy it again.") from None


def _views_in(location: Location, name: str) -> NDArray:
    variable = _variable(location, name, tuple(location.stamps()))
    return np.asarray(variable.get("sinogram") if isinstance(variable, dict) else variable)


class VariableImages(Images):
    def __init__(self, location: Location, name: str, shape: tuple[int, ...], dtype: Any) -> None:
        super().__init__(location, shape, dtype)
        self._file, self._name = location, name

    @property
    def working_memory(self) -> int:
        return 2 * math.prod(self.shape) * self.dtype.itemsize

    def _read_run(self, views: slice, part: Part, images: NDArray) -> None:
        values = _views_in(self._file, self._name)
        if values.dtype.kind == "c":  # which the list of variables does not tell
            raise InputError(f"{self.label} holds complex values. Give integers or real numbers.")
        images[:] = values.reshape(self.shape)[(views, *part)]


def open_matlab(location: Location, dataset: str | None) -> Contents:
    from scipy.io import whosmat

    with location.open() as file:
        try:
            variables = {name: (shape, kind) for name, shape, kind in whosmat(file)}
        except Exception as problem:
            raise InputError(f"{location} is cut off or damaged ({problem}). Copy it again.") from None
    names = [name for name, (shape, kind) in variables.items() if kind == "struct" or min(shape) > 1]
    if dataset not in variables and (dataset or len(names) != 1):
        raise InputError(f"{location} holds {', '.join(variables) or 'nothing'}. Name the views with --dataset.")
    name = dataset or names[0]
    if max(location.size(), 8 * math.prod(variables[name][0])) > _LARGEST:
        raise InputError(f"{location} is over {_LARGEST >> 20} MiB and cannot be read in parts. Save it with -v7.3.")
    (shape, kind), title = variables[name], f"MATLAB, variable {name}"
    if kind in _NUMBERS:
        return Contents(VariableImages(location, name, tuple(side for side in shape if side != 1), kind), title)
    # A structure keeps its geometry in one compressed stream with its views.
    variable, views = _variable(location, name, tuple(location.stamps())), _views_in(location, name)
    images = VariableImages(location, name, views.shape, views.dtype)
    contents = Contents(images, title)
    if not isinstance(variable, dict):
        return contents
    parameters = variable.get("parameters", {})
    wanted = {
        "source_to_axis": "distanceSourceOrigin", "source_to_detector": "distanceSourceDetector",
        "pixel_size": "pixelSizePost", "angles": "angles",
    }  # fmt: skip
    if (
        not images.is_sinogram
        or not set(wanted.values()) <= set(parameters)
        or parameters.get("distanceUnit", "mm") != "mm"
    ):
        raise InputError(f"{location}: {name} is not a 2D CtData structure in mm. Save the sinogram as a plain array.")
    for key, field in wanted.items():
        contents.give(key, parameters[field], f"parameters.{field}")
    contents.give("beam", "fan", "the format")
    contents.give("values", "line_integrals", "the format")
    return contents


READER = Reader(
    recognises=lambda start: start.startswith(MATLAB_MARK),
    open=lambda location, hints: open_matlab(location, hints.dataset),
    container_endings=(".mat",),
    takes_dataset=True,
)
