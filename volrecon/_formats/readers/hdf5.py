"""HDF5: Data Exchange, NXtomo, beamline NeXus with image keys, or any dataset by name."""

import math
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import numpy as np
from numpy.typing import NDArray

from volrecon._errors import InputError
from volrecon._formats.contents import Contents, optional
from volrecon._formats.images import MOST_VIEWS, Images, Part, Selection, Sinograms
from volrecon._formats.location import Location
from volrecon._formats.readers.reader import Reader

HDF5_MARK = b"\x89HDF\r\n\x1a\n"
_DEEPEST, _MOST_OBJECTS = 12, 50_000
_MM = {"m": 1e3, "meter": 1e3, "metre": 1e3, "cm": 10, "mm": 1, "millimeter": 1, "millimetre": 1, "nm": 1e-6}
_MM.update(dict.fromkeys(("um", "\u00b5m", "\u03bcm", "micron", "micrometer", "micrometre"), 1e-3))
_DEGREES = {"deg": 1, "degree": 1, "\u00b0": 1, "rad": 180 / math.pi, "radian": 180 / math.pi}


@contextmanager
def _opened(location: Location) -> Iterator[Any]:
    h5py = optional("h5py", "hdf5", f"reading {location}")
    optional("hdf5plugin", "hdf5", f"reading {location}")
    with ExitStack() as stack:
        if location.is_remote:
            yield stack.enter_context(h5py.File(stack.enter_context(location.open()), "r"))
        else:
            yield stack.enter_context(h5py.File(location.address, "r"))


class DatasetImages(Images):
    def __init__(self, location: Location, dataset: Any) -> None:
        # A linked dataset is read from its own file, which is also the one to watch for changes.
        self._file = location if location.is_remote else Location.of(dataset.file.filename)
        self._name, self._chunk = dataset.name, math.prod(dataset.chunks or (0,))
        super().__init__(self._file, dataset.shape, dataset.dtype)

    @property
    def working_memory(self) -> int:
        return super().working_memory + 3 * self._chunk * self.dtype.itemsize

    def fingerprint(self) -> str:
        return f"{super().fingerprint()}{self._name}"

    def _read_run(self, views: slice, part: Part, images: NDArray) -> None:
        with _opened(self._file) as file:
            try:
                piece = file[self._name][(views, part[1]) if self.is_sinogram else (views, *part)]
            except OSError as problem:
                raise InputError(
                    f"{self._file} is damaged among frames {views.start} to {views.stop - 1} of {self._name} "
                    f"({problem}). Copy it again."
                ) from None
        images[:] = piece.reshape(images.shape)


def _text(value: Any) -> str:
    value = np.ravel(value)[0] if np.size(value) else ""
    return (value.decode(errors="replace") if isinstance(value, bytes) else str(value)).strip()


class _Catalogue:
    """The datasets of a file by path, through soft and external links, and the links that lead nowhere."""

    def __init__(self, location: Location, file: Any) -> None:
        self.location, self._file = location, file
        self.datasets: dict[str, Any] = {}
        self.broken: dict[str, str] = {}
        self._visits = 0
        self._walk(file, "", ())

    def _walk(self, group: Any, path: str, ancestors: tuple[Any, ...]) -> None:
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

    def stacks(self) -> list[str]:
        distinct = {dataset: path for path, dataset in reversed(self.datasets.items()) if dataset.ndim == 3}
        return sorted(distinct.values())

    def images(self, path: str) -> Images:
        if path in self.broken:
            raise InputError(
                f"{self.location}: {path} links to {self.broken[path]}, which cannot be opened. Put it beside "
                "this file, on a local disk."
            )
        if path not in self.datasets:
            raise InputError(
                f"{self.location} has no dataset {path}. It has: {', '.join(self.stacks()[:8]) or 'no stack'}."
            )
        stack = DatasetImages(self.location, self.datasets[path])
        return Sinograms(stack) if _text(self.datasets[path].attrs.get("axes", "")).startswith("y:theta") else stack

    def numbers(self, path: str, scales: dict[str, float] | None = None, default_unit: str = "") -> NDArray:
        dataset = self.datasets[path]
        if dataset.size > MOST_VIEWS or dataset.dtype.kind not in "uif":
            raise InputError(f"{self.location}: {path} is not a list of numbers, one for each frame.")
        unit = _text(dataset.attrs.get("units", dataset.attrs.get("unit", ""))).lower() or default_unit
        if scales is not None and unit not in scales and unit.removesuffix("s") not in scales:
            raise InputError(f"{self.location}: {path} has the unknown unit {unit!r}. Use one of {', '.join(scales)}.")
        return np.ravel(dataset[()]).astype(float) * (
            scales.get(unit) or scales[unit.removesuffix("s")] if scales else 1
        )

    def length(self, path: str) -> float | None:
        """In mm, if the file gives it with a unit."""
        if path not in self.datasets or not self.datasets[path].size or "units" not in self.datasets[path].attrs:
            return None
        if _text(self.datasets[path].attrs["units"]).lower() in ("", "pixel", "pixels"):
            return None
        value = abs(float(self.numbers(path, _MM)[0]))
        return value if 0 < value < math.inf else None


def open_hdf5(location: Location, dataset: str | None) -> Contents:
    with _opened(location) as file:
        catalogue = _Catalogue(location, file)
        path = "/" + dataset.strip("/") if dataset else _find_views(catalogue)
        contents = Contents(catalogue.images(path), f"HDF5, dataset {path}")
        if path.endswith("/data") and path.rpartition("/")[0].rstrip("0123456789_").endswith("exchange"):
            _read_exchange(catalogue, path, contents)
        else:
            _read_nexus(catalogue, path, contents)
    if "angles" in contents.keys or contents.fields:
        if "beam" not in contents.keys:
            contents.assume("beam", "parallel")
        if "pixel_size" not in contents.keys:
            contents.assume_unit_pixels()
        contents.assume("axis_column", "auto")
    return contents


def _find_views(catalogue: _Catalogue) -> str:
    known = {**catalogue.datasets, **catalogue.broken}
    if "/exchange/data" in known:
        return "/exchange/data"
    keyed = [path.removesuffix("image_key") + "data" for path in known if path.endswith("/image_key")]
    keyed = [path for path in keyed if path in catalogue.datasets] or [path for path in keyed if path in known]
    distinct = {known[path]: path for path in sorted(keyed, key=lambda path: "/instrument/" in path)}
    candidates = sorted(distinct.values()) or catalogue.stacks()
    if len(candidates) != 1:
        found = f"several stacks of images: {', '.join(candidates[:8])}" if candidates else "no stack of images"
        raise InputError(f"{catalogue.location} holds {found}. Name the views with --dataset.")
    return candidates[0]


def _read_exchange(catalogue: _Catalogue, path: str, contents: Contents) -> None:
    group, views = path.rpartition("/")[0], contents.images
    contents.format = "Data Exchange HDF5"
    for role, name in (("flats", f"{group}/data_white"), ("darks", f"{group}/data_dark")):
        if name in catalogue.broken or (name in catalogue.datasets and catalogue.datasets[name].size):
            stack = catalogue.images(name)
            if stack.is_sinogram and stack.shape[0] == views.shape[1] > 1:
                stack = Sinograms(stack)  # a single image
            if stack.shape[0] > 1 or stack.mean().any():  # one frame of zeros is a placeholder
                contents.fields[role] = stack
    if f"{group}/theta" in catalogue.datasets:
        contents.give("angles", catalogue.numbers(f"{group}/theta", _DEGREES, "deg"), f"{group}/theta")
    else:
        warning = "the file has no theta, so the views are taken to run from 0 to 180 degrees. Give angles if not."
        contents.assume("angles", np.linspace(0, 180, views.shape[0]), warning)
    for name in ("detector/actual_pixel_size_x", "detection_system/objective/resolution"):
        if size := catalogue.length(f"/measurement/instrument/{name}"):
            contents.give("pixel_size", size, f"/measurement/instrument/{name}")


def _read_nexus(catalogue: _Catalogue, path: str, contents: Contents) -> None:
    stack, group = contents.images, path.rpartition("/")[0]
    entry = group.partition("/instrument/")[0] if "/instrument/" in group else group.rpartition("/")[0]
    per_frame = [
        name
        for name, data in catalogue.datasets.items()
        if name.startswith(f"{entry}/") and data.shape == stack.shape[:1]
    ]

    def nearest(*endings: str) -> str | None:
        named = [name for ending in endings for name in per_frame if name.lower().endswith(ending)]
        return next((name for name in named if name.startswith(f"{group}/")), named[0] if named else None)

    frames, key_path = np.arange(stack.shape[0]), nearest("/image_key")
    if key_path is None and f"{group}/image_key" in {**catalogue.datasets, **catalogue.broken}:
        raise InputError(
            f"{catalogue.location}: {group}/image_key does not give a key for each of {len(frames)} frames."
        )
    if key_path is not None:
        keys, contents.format = catalogue.numbers(key_path), f"NeXus, dataset {path}"
        if control := nearest("/image_key_control"):
            keys[catalogue.numbers(control) == -1] = 3
        if not (keys == 0).any():
            raise InputError(f"{catalogue.location}: {key_path} marks no frame as a projection. Check the file.")
        frames = np.flatnonzero(keys == 0)
        contents.images, contents.flat_times = Selection(stack, frames), np.cumsum(keys == 0)[keys == 1]
        for role, key in (("flats", 1), ("darks", 2)):
            if (keys == key).any():
                contents.fields[role] = Selection(stack, np.flatnonzero(keys == key))
        if dropped := int((keys > 2).sum()):
            contents.notes.append(f"left out {dropped} frames that are marked invalid or for alignment")
    if angles := nearest("/rotation_angle") or nearest("theta", "theta_value", "theta/value", "/angles", "/angle"):
        contents.give("angles", catalogue.numbers(angles, _DEGREES, "deg")[frames], angles)
    detector = key_path.rpartition("/")[0] if key_path and "/instrument/" not in group else group
    sizes = [catalogue.length(f"{detector}/{axis}_pixel_size") for axis in "yx"]
    if sizes[1]:
        contents.give("pixel_size", [sizes[0] or sizes[1], sizes[1]], f"{detector}/y_pixel_size and x_pixel_size")


READER = Reader(
    recognises=lambda start: any(start.startswith(HDF5_MARK, at) for at in (0, 512, 1024, 2048, 4096)),
    open=lambda location, hints: open_hdf5(location, hints.dataset),
    container_endings=(".h5", ".hdf5", ".nxs", ".nx"),
    takes_dataset=True,
)
