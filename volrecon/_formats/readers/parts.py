"""A tall object that was scanned in several circles, one above the other."""

from collections.abc import Sequence
from dataclasses import dataclass

from volrecon._errors import InputError
from volrecon._formats.contents import Contents
from volrecon._formats.location import Location


@dataclass(frozen=True)
class ScanPart:
    header: Location
    contents: Contents
    lift: float  # of the stage, in mm from any zero


def join_parts(parts: Sequence[ScanPart]) -> Contents:
    """One scan of all the parts."""
    names = ", ".join(f"{part.header.name} at {part.lift:g} mm" for part in parts)
    raise InputError(
        f"{parts[0].header.parent} holds one object in {len(parts)} parts, which volrecon cannot join: {names}. Name "
        "the header of one part."
    )


def warn_of_other_parts(contents: Contents, description: str) -> None:
    contents.warnings.append(f"this is {description}, so the volume shows only a part of the object.")
