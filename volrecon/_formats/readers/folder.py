"""A folder with one image for each view, and perhaps flat and dark fields."""

import os
import re
from collections import Counter, defaultdict
from collections.abc import Sequence
from contextlib import suppress
from itertools import islice, pairwise

import numpy as np
from numpy.typing import NDArray

from volrecon._errors import InputError
from volrecon._formats.contents import Contents
from volrecon._formats.images import Images, Part, digest
from volrecon._formats.location import Location
from volrecon._formats.readers.pictures import PNG_MARK, SUFFIXES, PlainLayout, check_whole, read_picture
from volrecon._formats.readers.reader import Reader
from volrecon._formats.readers.tiff_stack import open_tiff_stack

_ROLES = {
    "flats": re.compile(r"(?<![a-z])(flats?|flatfields?|whites?|whitefields?|bright|ff|ob|openbeam|io)(?![a-z])"),
    "darks": re.compile(r"(?<![a-z])(darks?|darkfields?|darkcurrent|df|dc|di)(?![a-z])"),
}
_DIGITS = re.compile(r"[0-9]+")


class FileImages(Images):
    """A file for each view."""

    def __init__(self, folder: Location, names: Sequence[str], shape: tuple[int, ...], dtype: object) -> None:
        super().__init__(folder, (len(names), *shape), dtype)
        self._folder, self._names = folder, list(names)

    def name_of(self, view: int) -> str:
        return str(self._folder / self._names[view])

    def fingerprint(self) -> str:
        if self._folder.is_remote:
            wanted = set(self._names)
            return digest(stamp for stamp in self._folder.stamps() if stamp[0].rpartition("/")[2] in wanted)
        try:
            files = [os.stat(os.path.join(self._folder.address, name)) for name in self._names]
        except FileNotFoundError as problem:
            raise InputError(f"{problem.filename} is missing. Restore it.") from None
        return digest([self._names, [(file.st_size, file.st_mtime_ns) for file in files]])


class PictureImages(FileImages):
    def __init__(self, folder: Location, names: Sequence[str]) -> None:
        self._layouts: dict[int, PlainLayout | None] = {}
        first = read_picture(folder / names[0], self._layouts)
        super().__init__(folder, names, first.shape, first.dtype)
        if not folder.is_remote:
            # Uncompressed files of the size of a sound one are whole. Past a few thousand compressed ones, a damaged
            # file is left for the task that decodes it.
            usual_size = (folder / names[0]).size()
            unusual = (name for name in names if os.path.getsize(os.path.join(folder.address, name)) != usual_size)
            for name in islice(unusual, 5000):
                check_whole(folder / name)

    def _read_run(self, views: slice, part: Part, images: NDArray) -> None:
        for image, name in zip(images, self._names[views], strict=True):
            picture = read_picture(self._folder / name, self._layouts)
            if picture.shape != self.shape[1:] or picture.dtype.newbyteorder("=") != self.dtype.newbyteorder("="):
                raise InputError(
                    f"{self._folder / name} has {picture.shape} pixels of type {picture.dtype}, but {self._names[0]} "
                    f"has {self.shape[1:]} of type {self.dtype}. Replace it, or move it away if it is not a view."
                )
            image[:] = picture[part]


def picture_names(folder: Location) -> list[str]:
    return [name for name in folder.names() if name.lower().rpartition(".")[2] in SUFFIXES and name[0] not in ".~"]


def _series_in(folder: Location) -> dict[str, list[str]]:
    """The images by their name without its numbers. A minus after a separator belongs to a number."""
    series = defaultdict(list)
    for name in picture_names(folder):
        series[re.sub(r"(?<=[_ ])-#", "#", _DIGITS.sub("#", name.lower().rpartition(".")[0]))].append(name)
    return series


def _subfolders(folder: Location) -> list[Location]:
    names = (name for name in folder.names() if name[0] != "." and name.lower().rpartition(".")[2] not in SUFFIXES)
    return [folder / name for name in islice(names, 200) if picture_names(folder / name)]


def _stack(folder: Location, names: list[str]) -> Images:
    if (
        len(names) == 1
        and not names[0].lower().endswith(".png")
        and (pages := open_tiff_stack(folder / names[0])).shape[0] > 1
    ):
        return pages
    return PictureImages(folder, sorted(names, key=lambda name: [int(number) for number in _DIGITS.findall(name)]))


def _fields_near(folder: Location) -> dict[str, Images]:
    """Flats and darks in folders of their own, or in the folder above if that holds this scan alone."""
    places = [folder]
    others = [place for place in _subfolders(folder.parent) if place != folder and not _roles_in(place.name.lower())]
    if not others and folder.parent != folder and all(map(_roles_in, _series_in(folder.parent))):
        places.append(folder.parent)
    found: dict[str, Images] = {}
    for place in places:
        loose = _series_in(place) if place != folder else {}
        for role in _ROLES.keys() - found.keys():
            inner = [
                inner
                for inner in _subfolders(place)
                if inner != folder and list(_roles_in(inner.name.lower())) == [role]
            ]
            names = [name for pattern, series in loose.items() if list(_roles_in(pattern)) == [role] for name in series]
            if inner or names:
                found[role] = _stack(inner[0], picture_names(inner[0])) if inner else _stack(place, names)
    return found


def open_folder(folder: Location) -> Contents:
    series = _series_in(folder)
    if all(map(_roles_in, series)):
        inner = [place for place in _subfolders(folder) if not _roles_in(place.name.lower())]
        if len(inner) == 1:
            return open_folder(inner[0])
    if not series:
        raise InputError(
            f"{folder} holds no scan that volrecon reads. Name the scan's file, or the folder of its views."
        )
    pattern = max(series, key=lambda pattern: (len(series[pattern]), -len(_roles_in(pattern))))
    views = series.pop(pattern)
    fields: dict[str, list[str]] = defaultdict(list)
    strays = []
    for other, names in series.items():
        # A word that the views' names have too, as in dark_wood_001, says nothing.
        roles = list(_roles_in(other) - _roles_in(pattern))
        if len(roles) == 1:
            fields[roles[0]] += names
        elif len(names) > max(1, len(views) // 20):
            raise InputError(
                f"{folder} holds two series of images, {len(views)} like {views[0]} and {len(names)} like {names[0]}. "
                "Move one away, or put 'flat' or 'dark' in the names of those fields."
            )
        else:
            strays += names
    notes = [f"left out {len(strays)} images whose names are unlike the views': {_some(strays)}"] if strays else []
    found = {role: _stack(folder, names) for role, names in fields.items()}
    with suppress(OSError):  # the folder above may not be ours to read
        found = found if len(found) == len(_ROLES) else {**_fields_near(folder), **found}
    images = _stack(folder, views) if len(views) == 1 else PictureImages(folder, in_numeric_order(folder, views))
    return Contents(images, "a folder of images", found, notes=notes)


def _roles_in(pattern: str) -> Counter[str]:
    return +Counter({role: len(words.findall(pattern)) for role, words in _ROLES.items()})


def _some(items: Sequence[object]) -> str:
    return ", ".join(map(str, items[:5])) + (" and more" if len(items) > 5 else "")


def in_numeric_order(folder: Location, names: list[str]) -> list[str]:
    """`names`, which differ only in their numbers, sorted by the number that counts the views."""
    if len(names) == 1:
        return names
    numbers = [tuple(map(int, re.findall(r"(?:(?<=[_ ])-)?[0-9]+", name))) for name in names]
    counters = [column for column in zip(*numbers, strict=True) if len(set(column)) == len(names)]
    if not counters:
        ranked = sorted(zip(numbers, names, strict=True))
        for (before, first), (after, second) in pairwise(ranked):
            if before == after:
                raise InputError(f"{folder}: {first} and {second} have the same number. Move one of them away.")
        return [name for _, name in ranked]
    # Where a name also has a time or an angle, the view's number is the one that counts most densely.
    counter = min(counters, key=lambda column: max(column) - min(column))
    ordered = [name for _, name in sorted(zip(counter, names, strict=True))]
    for rival in (column for column in counters if max(column) - min(column) == max(counter) - min(counter)):
        if ordered != [name for _, name in sorted(zip(rival, names, strict=True))]:
            raise InputError(
                f"{folder}: two numbers in names like {names[0]} could each count the views, and they give different "
                "orders. Rename the files so that only one does."
            )
    counts = sorted(counter)
    steps = np.array([after - before for before, after in pairwise(counts)])
    step = steps.min()
    gaps = np.flatnonzero(steps != step)
    if len(gaps) and (steps % step == 0).all():
        missing = [number for gap in gaps[:6] for number in range(counts[gap] + step, counts[gap + 1], step)[:6]]
        raise InputError(
            f"{folder}: there is a gap in the numbering after {ordered[gaps[0]]}; missing: {_some(missing)}. Restore "
            "those views, or renumber the rest and list their angles."
        )
    return ordered


PICTURE_READER = Reader(
    recognises=lambda start: start.startswith(PNG_MARK),
    open=lambda location, _: Contents(PictureImages(location.parent, [location.name]), "a PNG image"),
)
