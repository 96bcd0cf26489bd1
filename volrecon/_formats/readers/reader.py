"""What a reader is, and what the user may tell it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from volrecon._errors import InputError
from volrecon._formats.contents import Contents
from volrecon._formats.images import SINOGRAM_AXES
from volrecon._formats.location import Location
from volrecon._formats.readers.axes import Axes, parse_axes

_START = 2**14  # bytes that tell a format


@dataclass(frozen=True)
class Hints:
    """What the user says about an input, where it cannot speak for itself."""

    dataset: str | None = None
    raw: str | None = None
    sinograms: bool = False
    rtk_geometry: Location | None = None
    axes: str | Sequence[str] | None = None

    @property
    def order(self) -> Axes:
        """The stored order of the axes, where the user has given one."""
        if self.axes is None:
            return SINOGRAM_AXES if self.sinograms else ()
        if self.sinograms:
            raise InputError("--sinograms stands for --axes row,view,column. Give one of them.")
        return parse_axes(self.axes)


@dataclass(frozen=True)
class Reader:
    """One kind of file."""

    open: Callable[[Location, Hints], Contents]
    recognises: Callable[[bytes], bool] = lambda start: False  # from the start of the file
    # How its names end, in lower case, so that it is found when its folder is given.
    header_endings: tuple[str, ...] = ()  # for a header that describes the images beside it
    container_endings: tuple[str, ...] = ()  # for a file that holds the views itself
    # Of several headers in one folder, one for each scan.
    one_for_each_scan: Callable[[list[Location]], list[Location]] = list
    open_in_folder: Callable[[Location, Hints], Contents] | None = None  # where a folder means more than its header
    takes_dataset: bool = False
    takes_rtk_geometry: bool = False
    one_image_is_sinogram: bool = False  # its rows are the views
    applies_axes: bool = False  # puts the views in the order of `Hints.order` itself


def damaged(location: Location | str, cause: object) -> InputError:
    return InputError(f"{location} is cut off or damaged ({cause}). Copy it again.")


def start_of(location: Location) -> bytes:
    with location.open() as file:
        return file.read(_START)


def stem_of(location: Location) -> str:
    return location.name.rpartition(".")[0]


def visible_names(folder: Location) -> list[str]:
    return [name for name in folder.names() if not name.startswith(".")]


def partner_of(location: Location, *endings: str) -> Location | None:
    """The file beside this one with the same stem, or else the only one with such an ending."""
    folder = location.parent
    files = [folder / name for name in visible_names(folder) if name.lower().endswith(endings)]
    namesakes = [file for file in files if stem_of(file).lower() == stem_of(location).lower()]
    if namesakes:
        return namesakes[0]
    return files[0] if len(files) == 1 else None
