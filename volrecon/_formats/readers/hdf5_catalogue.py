"""What an HDF5 file holds, by path."""

import math
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike, NDArray

from volrecon._errors import InputError
from volrecon._formats.images import MOST_VIEWS
from volrecon._formats.location import Location
from volrecon._formats.readers.hdf5_images import DatasetImages
from volrecon._formats.readers.hdf5_storage import DAMAGE, file_of, opened, survey
from volrecon._formats.readers.reader import damaged

if TYPE_CHECKING:
    import h5py

_DEEPEST = 12
_MOST_OBJECTS = 50_000
MM = {
    **dict.fromkeys(("m", "meter", "metre"), 1e3),
    **dict.fromkeys(("cm", "centimeter", "centimetre"), 10.0),
    **dict.fromkeys(("mm", "millimeter", "millimetre"), 1.0),
    **dict.fromkeys(("um", "\u00b5m", "\u03bcm", "micron", "micrometer", "micrometre"), 1e-3),
    **dict.fromkeys(("nm", "nanometer", "nanometre"), 1e-6),
}
DEGREES = {
    **dict.fromkeys(("deg", "degree", "\u00b0"), 1.0),
    **dict.fromkeys(("rad", "radian"), 180 / math.pi),
}


def text_of(value: ArrayLike) -> str:
    first = np.ravel(value)[0] if np.size(value) else ""
    return (first.decode(errors="replace") if isinstance(first, bytes) else str(first)).strip()


class Catalogue:
    """The datasets of a file by path, through soft and external links, and the links that lead nowhere."""

    def __init__(self, location: Location, file: "h5py.File") -> None:
        self.location = location
        self.file = file
        self.datasets: dict[str, h5py.Dataset] = {}
        self.broken: dict[str, str] = {}
        self._visits = 0
        self._walk(file, "", ())

    def _walk(self, group: "h5py.Group", path: str, ancestors: "tuple[h5py.Group, ...]") -> None:
        for name in group:
            self._visits += 1
            if self._visits > _MOST_OBJECTS:
                raise InputError(
                    f"{self.location} holds over {_MOST_OBJECTS:,} objects. Name the views with --dataset."
                )
            target = getattr(group.get(name, getlink=True), "filename", None)
            try:
                member = None if target and self.location.is_remote else group.get(name)
            except (OSError, RuntimeError):
                member = None
            if member is None:
                self.broken[f"{path}/{name}"] = target or "nothing"
            elif hasattr(member, "shape"):
                self.datasets[f"{path}/{name}"] = member
            elif hasattr(member, "keys") and len(ancestors) < _DEEPEST and member not in ancestors:
                self._walk(member, f"{path}/{name}", (*ancestors, group))

    def __contains__(self, path: str) -> bool:
        """Whether the file means to have this dataset, be its link broken or not."""
        return path in self.datasets or path in self.broken

    def stacks(self, axes: int = 3) -> list[str]:
        distinct = {dataset: path for path, dataset in reversed(self.datasets.items()) if dataset.ndim == axes}
        return sorted(path for dataset, path in distinct.items() if axes == 3 or min(dataset.shape) > 1)

    def dataset(self, path: str) -> "h5py.Dataset":
        if path in self.broken:
            raise InputError(
                f"{self.location}: {path} links to {self.broken[path]}, which cannot be opened. Put it beside "
                "this file, on a local disk."
            )
        if path not in self.datasets:
            raise InputError(
                f"{self.location} has no dataset {path}. It has: {', '.join(self.stacks()[:8]) or 'no stack'}."
            )
        return self.datasets[path]

    def attribute(self, path: str, name: str) -> str:
        return text_of(self.file[path or "/"].attrs.get(name, ""))

    def frames(self, path: str, view_axis: int = 0) -> DatasetImages:
        return DatasetImages(self.location, self.dataset(path), view_axis)

    def unit(self, path: str) -> str:
        return (self.attribute(path, "units") or self.attribute(path, "unit")).lower()

    def numbers(self, path: str) -> NDArray:
        dataset = self.dataset(path)
        if dataset.shape is None or dataset.size > MOST_VIEWS or dataset.dtype.kind not in "uifb":
            raise InputError(f"{self.location}: {path} is not a list of numbers, one for each frame.")
        if dataset.ndim:
            for gap in survey(dataset, file_of(dataset, self.location)).gaps:
                raise InputError(f"{self.location} lacks values of {path}: {gap.cause}. Restore them.")
        return np.ravel(dataset[()]).astype(float)

    def measures(self, path: str, scales: Mapping[str, float], default_unit: str = "") -> NDArray:
        """The numbers, times the scale of their unit."""
        numbers = self.numbers(path)
        unit = self.unit(path) or default_unit
        scale = scales.get(unit) or scales.get(unit.removesuffix("s"))
        if scale is None:
            raise InputError(f"{self.location}: {path} has the unknown unit {unit!r}. Use one of {', '.join(scales)}.")
        return numbers * scale

    def has_length_unit(self, path: str) -> bool:
        return path in self.datasets and self.unit(path).removesuffix("s") in MM

    def length(self, path: str) -> float | None:
        """In mm, if the file gives it with a unit."""
        if path not in self.datasets or not self.datasets[path].size or self.unit(path) in ("", "pixel", "pixels"):
            return None
        value = abs(float(self.measures(path, MM)[0]))
        return value if 0 < value < math.inf else None


@contextmanager
def catalogue_of(location: Location) -> Iterator[Catalogue]:
    try:
        with opened(location) as file:
            yield Catalogue(location, file)
    except (InputError, PermissionError):
        raise
    except DAMAGE as problem:
        raise damaged(location, problem) from None
