"""What the scanners that write a text header beside a folder of images have in common."""

import math
import re
from collections.abc import Collection

import numpy as np

from volrecon._errors import InputError
from volrecon._formats.contents import Contents
from volrecon._formats.images import AbsentImages, Selection, check_size
from volrecon._formats.location import Location
from volrecon._formats.readers.folder import PictureImages, in_numeric_order, picture_names
from volrecon._formats.text import decode, read_text

LARGEST_HEADER = 2**20


def _plain(name: str) -> str:
    return re.sub(r"[\s_\"']", "", name.lower()).replace("\u00b5", "u").replace("\u03bc", "u")


def parse_sections(text: str) -> dict[tuple[str, str], list[str]]:
    """The values of each (section, key). Scanners repeat keys and write bare lines, which configparser refuses."""
    entries: dict[tuple[str, str], list[str]] = {}
    section = ""
    for line in map(str.strip, text.split("\n")):
        if heading := re.match(r"\[([^\]=]*)\]", line):
            section = _plain(heading[1])
        elif "=" in line and line[0] not in ";#":
            key, _, value = line.partition("=")
            entries.setdefault((section, _plain(key)), []).append(value.strip(" \t\"'"))
    return entries


def has_section(start: bytes, name: str) -> bool:
    return any(section == _plain(name) for section, _ in parse_sections(decode(start)))


class Header:
    """Sections of key = value lines, in which letter case and spaces do not matter."""

    def __init__(self, location: Location) -> None:
        self.location, self._entries = location, parse_sections(read_text(location, LARGEST_HEADER))

    def text(self, section: str, key: str, default: str = "") -> str:
        given = self._entries.get((_plain(section), _plain(key)), [default])
        if len(set(given)) > 1:
            raise InputError(f"{self.location} gives {key} twice, as {given[0]!r} and {given[-1]!r}. Keep one.")
        return given[0]

    def number(self, section: str, key: str, default: float | None = None, positive: bool = False) -> float:
        if not (text := self.text(section, key)):
            if default is None:
                raise InputError(f"{self.location} lacks {key} in [{section}]. Copy it again from the scanner.")
            return default
        try:
            value = float(re.split(r"\s+[;#]", text)[0].replace(",", ".").replace("\u2212", "-"))
        except ValueError:
            value = math.nan
        if not math.isfinite(value) or (positive and value <= 0):
            raise InputError(
                f"{self.location}: {key} is {text[:40]!r}, not a{' positive' * positive} number. Correct it."
            )
        return value

    def count(self, section: str, key: str) -> int:
        return math.ceil(self.number(section, key, positive=True))

    def positive(self, section: str, key: str) -> float:
        return self.number(section, key, positive=True)

    def shape(self, section: str, views: str, rows: str, columns: str) -> tuple[int, int, int]:
        return self.count(section, views), self.count(section, rows), self.count(section, columns)

    def beside(self, *names: str) -> Location | None:
        """The first of these files that lies beside the header, in any letter case."""
        present = {name.lower(): name for name in self.location.parent.names()}
        return next((self.location.parent / present[name.lower()] for name in names if name.lower() in present), None)

    @property
    def stem(self) -> str:
        return self.location.name.rpartition(".")[0]

    def open_views(
        self, format: str, prefixes: Collection[str], shape: tuple[int, int, int], folder: str = ""
    ) -> Contents:
        """The images named prefix + number. One more than the header counts is a closing view, and is left out."""
        check_size(str(self.location), shape)
        place = (self.beside(folder) if folder else None) or self.location.parent
        names: list[str] = []
        for prefix in (prefix for prefix in prefixes if prefix):
            pattern = re.compile(re.escape(prefix) + r"[_ -]?[0-9]+\.[a-z]+", re.IGNORECASE)
            names = names or [name for name in picture_names(place) if pattern.fullmatch(name)]
        if not names:
            problem = f"{self.location} has no images beside it named like {self.stem}0001.tif. Copy the whole folder."
            return Contents(AbsentImages(self.location, shape, problem), format, notes=["the header alone: no images"])
        images = PictureImages(place, in_numeric_order(place, names))
        if images.shape[1:] != shape[1:] or len(names) - shape[0] not in (0, 1):
            raise InputError(
                f"{self.location} promises {shape[0]} views of {shape[1:]} pixels, but there are {len(names)} of "
                f"{images.shape[1:]}, from {images.name_of(0)} to {images.name_of(-1)}. Copy the whole folder again."
            )
        return Contents(Selection(images, np.arange(shape[0])), format)
