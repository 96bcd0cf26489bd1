"""What the scanners that write a text header beside a folder of images have in common."""

import math
import re
from collections.abc import Iterable

import numpy as np

from volrecon._errors import InputError
from volrecon._formats.contents import Contents
from volrecon._formats.images import AbsentImages, Selection, check_size
from volrecon._formats.location import Location
from volrecon._formats.readers.files import PictureImages, main_kind, names_by_kind
from volrecon._formats.readers.numbering import in_numeric_order
from volrecon._formats.readers.reader import stem_of
from volrecon._formats.text import decode, read_text

LARGEST_HEADER = 2**20
_GROUPED = re.compile(r"[+-]?[1-9][0-9]{0,2}([.,])[0-9]{3}")  # as 57,000 is
_FRACTION = re.compile(r"[+-]?[0-9]+([.,])[0-9]+")
_LARGEST_NUMBER = 1e12  # no scanner states more, and products of such numbers stay finite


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
            entries.setdefault((section, _plain(key)), []).append(value.strip().strip("\"'").strip())
    return entries


def has_section(start: bytes, name: str) -> bool:
    return any(section == _plain(name) for section, _ in parse_sections(decode(start)))


class Header:
    """Sections of key = value lines, in which letter case and spaces do not matter."""

    def __init__(self, location: Location) -> None:
        self.location = location
        self.stem = stem_of(location)
        self._entries = parse_sections(read_text(location, LARGEST_HEADER))

    def text(self, section: str, key: str, default: str = "") -> str:
        given = self._entries.get((_plain(section), _plain(key)), [default])
        if len(set(given)) > 1:
            raise InputError(f"{self.location} gives {key} twice, as {given[0]!r} and {given[-1]!r}. Keep one.")
        return given[0]

    def number(self, section: str, key: str, default: float | None = None, unit: str = "") -> float:
        """`unit` may follow the number."""
        text = self.text(section, key)
        if not text:
            if default is None:
                raise InputError(f"{self.location} lacks {key} in [{section}]. Copy it again from the scanner.")
            return default
        bare = re.split(r"\s[;#]", text)[0].lower().strip().removesuffix(unit).strip("\"' ")
        if (grouped := _GROUPED.fullmatch(bare)) and self._decimal_marks() == {",", "."} - {grouped[1]}:
            raise InputError(
                f"{self.location}: {key} is {bare}, but other numbers have another decimal mark, so it may be "
                f"{bare.replace(grouped[1], '')} or a fraction. Write no marks between thousands."
            )
        try:
            value = float(bare.replace(",", ".").replace("\u2212", "-"))
        except ValueError:
            value = math.nan
        if not abs(value) < _LARGEST_NUMBER:
            raise InputError(f"{self.location}: {key} is {text[:40]!r}, not a number. Correct it.")
        return value

    def _decimal_marks(self) -> set[str]:
        """Those of the numbers in which a mark cannot stand between thousands. A version is no number."""
        entries = (values for (_, key), values in self._entries.items() if "version" not in key)
        plain = (value for values in entries for value in values if not _GROUPED.fullmatch(value))
        return {fraction[1] for value in plain if (fraction := _FRACTION.fullmatch(value))}

    def positive(self, section: str, key: str) -> float:
        value = self.number(section, key)
        if value < 1 / _LARGEST_NUMBER:
            raise InputError(f"{self.location}: {key} is {value:g}, not a positive number. Correct it.")
        return value

    def count(self, section: str, key: str) -> int:
        value = self.positive(section, key)
        if value % 1:
            raise InputError(f"{self.location}: {key} is {value:g}, not a whole number. Correct it.")
        return int(value)

    def shape(self, section: str, views: str, rows: str, columns: str) -> tuple[int, int, int]:
        return self.count(section, views), self.count(section, rows), self.count(section, columns)

    def beside(self, *names: str) -> Location | None:
        """The first of these files that lies beside the header, in any letter case."""
        present = {name.lower(): name for name in self.location.parent.names()}
        return next((self.location.parent / present[name.lower()] for name in names if name.lower() in present), None)

    def view_names(self, prefixes: Iterable[str], place: Location | None = None) -> list[str]:
        """The images named by the first of `prefixes` that any has, and a number."""
        place = place or self.location.parent
        kinds = names_by_kind(place)
        for prefix in filter(None, prefixes):
            pattern = re.compile(re.escape(prefix) + r"[_ -]?[0-9]+\.[a-z]+", re.IGNORECASE)
            matching = {kind: list(filter(pattern.fullmatch, names)) for kind, names in kinds.items()}
            if any(matching.values()):
                return in_numeric_order(str(place), matching[main_kind(matching)])
        return []

    def open_views(
        self, format: str, prefixes: Iterable[str], shape: tuple[int, int, int], folder: str = ""
    ) -> Contents:
        """One image more than the header counts is a closing view, and is left out."""
        check_size(str(self.location), shape)
        place = (self.beside(folder) if folder else None) or self.location.parent
        names = self.view_names(prefixes, place)
        if not names:
            problem = f"{self.location} has no images beside it named like {self.stem}0001.tif. Copy the whole folder."
            return Contents(AbsentImages(self.location, shape, problem), format, notes=["the header alone: no images"])
        images = PictureImages(place, names)
        if images.shape[1:] != shape[1:] or len(names) - shape[0] not in (0, 1):
            raise InputError(
                f"{self.location} promises {shape[0]} views of {shape[1:]} pixels, but there are {len(names)} of "
                f"{images.shape[1:]}, from {images.name_of(0)} to {images.name_of(-1)}. Copy the whole folder again."
            )
        return Contents(Selection(images, np.arange(shape[0])), format)
