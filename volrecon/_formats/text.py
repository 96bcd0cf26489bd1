"""Text files as people and spreadsheets save them. Every reader of typed text starts here."""

import codecs
import csv
import re
import tomllib
import unicodedata
from typing import Any

import numpy as np
from numpy.typing import NDArray

from volrecon._errors import InputError
from volrecon._formats.location import Location

LARGEST_TEXT = 256 * 2**20
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"), (codecs.BOM_UTF32_BE, "utf-32"), (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"), (codecs.BOM_UTF16_BE, "utf-16"),
)  # fmt: skip
_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d+)?", re.ASCII)
_SPELLINGS = str.maketrans({"\u2212": "-", "\u00b0": None, '"': None, "'": None})


def decode(content: bytes) -> str:
    """Text with plain newlines, from UTF-8, UTF-16, UTF-32 or, failing those, Windows-1252."""
    encoding = next((name for mark, name in _MARKS if content.startswith(mark)), "utf-8")
    if encoding == "utf-8" and b"\0" in content[:2]:
        encoding = "utf-16-be" if content[0] == 0 else "utf-16-le"
    try:
        text = content.decode(encoding, "strict" if encoding == "utf-8" else "replace")
    except UnicodeDecodeError:
        text = content.decode("cp1252", errors="replace")
    return text.replace("\r\n", "\n").replace("\r", "\n").replace("\ufeff", "").rstrip("\x1a")


def read_text(location: Location, largest: int = LARGEST_TEXT) -> str:
    try:
        if location.size() > largest:
            raise InputError(f"{location} is larger than {largest >> 20} MiB, so it is not the text file meant.")
        return decode(location.read_bytes())
    except FileNotFoundError:
        raise InputError(f"{location} does not exist. Check the name.") from None
    except OSError as problem:
        raise InputError(f"{location} cannot be read: {problem.strerror or problem}.") from None


def read_toml(location: Location) -> dict[str, Any]:
    """The tables of a TOML file, with keys in lower case."""
    text = read_text(location)
    try:
        return _lower_keys(tomllib.loads(text.replace("\u00a0", " ")), location)
    except RecursionError:
        raise InputError(f"{location} is nested too deeply to be a description of a scan.") from None
    except tomllib.TOMLDecodeError as problem:
        raise InputError(
            f"{location} is not valid TOML: {problem}. Write key = value, with words in straight quotes, decimal "
            "points in numbers and forward slashes in paths."
        ) from None


def _lower_keys(value: Any, location: Location) -> Any:
    if isinstance(value, list):
        return [_lower_keys(item, location) for item in value]
    if not isinstance(value, dict):
        return value
    lowered = {key.strip().lower(): _lower_keys(item, location) for key, item in value.items()}
    if len(lowered) < len(value):
        raise InputError(f"{location} gives a key twice, in different letter case. Keep one of them.")
    return lowered


def read_numbers(location: Location, per_view: int) -> NDArray:
    try:
        return parse_numbers(read_text(location), per_view)
    except InputError as problem:
        raise problem if str(location) in str(problem) else InputError(f"{location}: {problem}") from None


def parse_numbers(text: str, per_view: int) -> NDArray:
    """A table [view, per_view] from text that may have titles, an index column and decimal commas."""
    text = _angle_column(unicodedata.normalize("NFKC", text)) if per_view == 1 else unicodedata.normalize("NFKC", text)
    numbered = ((number, line.partition("#")[0].strip(" \t,;[]")) for number, line in enumerate(text.split("\n"), 1))
    lines = {number: plain for number, line in numbered if (plain := line.translate(_SPELLINGS).strip(" \t,;"))}
    start = next((number for number, line in lines.items() if _is_data(line, per_view)), None)
    if start is None:
        raise InputError("there are no numbers in it. Give one line for each view.")
    titles = [line for number, line in lines.items() if number < start]
    lines = {number: line for number, line in lines.items() if number >= start}
    separators = r"[;:\s|]+" if _commas_are_decimal(list(lines.values()), per_view, titles) else r"[,;:\s|]+"
    rows = [[_number(cell, number) for cell in re.split(separators, line)] for number, line in lines.items()]
    if len(rows) == 1 and len(rows[0]) % per_view == 0:
        return np.reshape(rows, (-1, per_view))
    for number, row in zip(lines, rows, strict=True):
        if len(row) != len(rows[0]):
            raise InputError(
                f"line {number} has {len(row)} numbers and line {start} has {len(rows[0])}. Make them alike."
            )
    table = np.array(rows)
    if table.shape[1] == per_view + 1 and _is_index(table[:, 0]):
        return table[:, 1:]
    if table.shape[1] != per_view:
        raise InputError(
            f"its lines have {table.shape[1]} numbers each. Give {per_view} for each view, after the view's number if "
            "you like."
        )
    return table


def _angle_column(text: str) -> str:
    """Of a table whose headings name one column as the angle, that column; any other text as it is."""
    lines = text.split("\n")
    for number, line in enumerate(lines[:20]):
        if separator := next((mark for mark in ";\t," if mark in line), None):
            headings = next(csv.reader([line[:4096]], delimiter=separator))
            named = [
                place for place, name in enumerate(headings) if re.search("angle|theta|winkel|rotpos", name.lower())
            ]
            rows = (
                [next(csv.reader([row[:4096]], delimiter=separator), []) for row in lines[number + 1 :]]
                if len(named) == 1
                else []
            )
            if any(rows) and all(len(row) == len(headings) for row in rows if any(map(str.strip, row))):
                cells = [
                    (row[named[0]].strip().replace(",", ".") or "nan") if any(map(str.strip, row)) else ""
                    for row in rows
                ]
                return "\n" * (number + 1) + "\n".join(cells)
    return text


def _is_data(line: str, per_view: int) -> bool:
    """A line of a wide table that starts with a number is data even if damaged, so that it is not lost as a title."""
    are_numbers = [
        bool(_NUMBER.fullmatch(cell)) or cell.lower() in ("nan", "inf") for cell in re.split(r"[,;:\s|]+", line)
    ]
    return all(are_numbers) or (per_view > 1 and are_numbers[0])


def _number(cell: str, line: int) -> float:
    if not _NUMBER.fullmatch(cell) or not np.isfinite(value := float(cell.replace(",", "."))):
        raise InputError(f"line {line} has {cell[:40]!r} where a number belongs. Correct or remove that line.")
    return value


def _is_index(column: NDArray) -> bool:
    return bool(column[0] in (0, 1) and (np.diff(column) == 1).all())


def _commas_are_decimal(lines: list[str], per_view: int, titles: list[str]) -> bool:
    joined = "\n".join(lines)
    if "," not in joined or "." in joined or re.search(r",\s|\s,|,[+-]|,\d+,", joined):
        return False
    if per_view > 1 or re.search(r"[;:\t |]", joined) or not all("," in line for line in lines):
        return True
    # "3,5" on every line is three and a half, or view 3 at 5 degrees.
    pairs = np.array([[_number(cell, 1) for cell in line.split(",", 1)] for line in lines])
    if len(lines) == 1 or (titles and "," in titles[-1] and _is_index(pairs[:, 0])):
        return False
    if not _is_index(pairs[:, 0]) or np.ptp(pairs[:, 1]) == 0:
        return True
    if np.ptp(np.diff(pairs[:, 1])) == 0 and len(lines) > 10:
        return False
    raise InputError(
        f"a line such as '{lines[-1]}' may be one angle with a decimal comma, or a view number and an angle. Use "
        "decimal points, or semicolons between the columns."
    )
