"""All that an input says about a scan."""

import importlib
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from types import ModuleType
from typing import Any

from numpy.typing import NDArray

from volrecon._errors import InputError
from volrecon._formats.images import Images

MM = "mm"
PIXELS = "pixels"  # the unit of length where the pixel size is not known


@dataclass
class Contents:
    images: Images
    format: str = "an array"
    fields: dict[str, Images] = field(default_factory=dict)  # "flats" and "darks"
    flat_times: NDArray | None = None  # for each flat, the number of views taken before it
    keys: dict[str, Any] = field(default_factory=dict)  # of the geometry file
    sources: dict[str, str] = field(default_factory=dict)  # where each key came from
    assumed: dict[str, str] = field(default_factory=dict)  # keys that are guesses, with the warning for each
    notes: list[str] = field(default_factory=list)
    water: float | None = None  # its attenuation in 1/mm, where the scanner says
    unconfirmed: list[str] = field(default_factory=list)  # keys whose sign or direction no real scan has confirmed
    warnings: list[str] = field(default_factory=list)  # about fields that matter and could not be used
    parts: "Sequence[ScanPart]" = ()  # of a scan in several circles. Until they are joined, the rest is the first's

    @property
    def length_unit(self) -> str:
        return PIXELS if "pixel_size" in self.assumed else MM

    def give(self, key: str, value: object, source: str) -> None:
        self.keys[key] = value
        self.sources[key] = source

    def assume(self, key: str, value: object, warning: str = "") -> None:
        self.give(key, value, "assumed")
        self.assumed[key] = warning

    def warn_of_other_parts(self, description: str) -> None:
        self.warnings.append(
            f"this is {description}, so the volume shows only a part of the object. For the whole, give a folder that "
            "holds all the parts."
        )

    def assume_unit_pixels(self) -> None:
        warning = (
            "the input gives no pixel size, so lengths are in pixels and values are attenuation for each pixel. Give "
            "pixel_size in a geometry file for mm."
        )
        self.assume("pixel_size", 1.0, warning)


@dataclass(frozen=True)
class ScanPart:
    """One of the circles, one above the other, in which a tall object was scanned."""

    name: str  # of its header
    contents: Contents
    lift: float  # of the stage, in mm from any zero


def of_parts(parts: Sequence[ScanPart]) -> Contents:
    return replace(parts[0].contents, parts=parts)


def optional(module: str, extra: str, purpose: str) -> ModuleType:
    """A library that comes with one of volrecon's extras."""
    try:
        return importlib.import_module(module)
    except ImportError:
        raise InputError(
            f"{purpose} needs the package {module}. Install volrecon's extra '{extra}': pip install '.[{extra}]' in "
            "the checkout."
        ) from None
