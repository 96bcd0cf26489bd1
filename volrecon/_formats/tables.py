"""Tables of numbers as people, scanners and spreadsheets save them."""

import csv
import math
import re
import unicodedata
from collections import Counter

import numpy as np
from numpy.typing import NDArray

from volrecon._errors import InputError
from volrecon._formats.location import Location
from volrecon._formats.readers.numbering import pattern_of, sort_by_number
from volrecon._formats.text import read_text

Lines = dict[int, str]  # by their numbers in the file
Rows = dict[int, list[str]]

_NUMBER = re.compile(r"[+-]?(\d++([.,]\d*+)?|[.,]\d++)([eE][+-]?\d++)?", re.ASCII)
_SPELLINGS = str.maketrans({"\u2212": "-", "\u00b0": None, '"': None, "'": None})
_ANY_SEPARATOR = re.compile(r"[,;:\s|]+")
_SEPARATOR_BUT_COMMA = re.compile(r"[;:\s|]+")
_QUOTED_WITH_COMMA = re.compile(r'"[+-]?\d++,\d[\deE+,.-]*+"')
_QUOTED_CELL = re.compile(r',"[+-]?\d|\d",')
_SHEET_ERROR = r"(?:DIV/0!|N/[ADV]\b|NV\b|NAME\?|[A-Z]{3,8}!|#{3,}(?=[,;\t]))"  # after its #, as in #VALUE!
_COMMENT = re.compile(rf"(?<!#)#(?!{_SHEET_ERROR}).*")
_MISSING = re.compile(rf"nan?|n/a|[+-]?inf|null|none|error|#{_SHEET_ERROR}|\([\d.,]+\)", re.IGNORECASE)
_NO_VALUE = re.compile(rf"{_MISSING.pattern}|\W*", re.IGNORECASE)
_WITH_UNIT = re.compile(r"\d ?(kv|kvp|kev|mm|um|ma|mas|ua|deg|degrees|views|angles|projections|bins)\b", re.IGNORECASE)
_DATE = r"\d{4}([-/.])\d\d?\1\d\d?|\d\d?([-/.])\d\d?\2(?:\d{4}|\d\d)"
_TIME = r"\d\d?:\d\d:\d\d(?:\.\d++|,\d{3}(?=[;\s]))?(?: ?[AP]M)?(?:Z|[+-]\d\d:?\d\d)?"
_TIME_STAMP = re.compile(rf"(?<![\w.:])(?:(?:{_DATE})(?:[T _](?:{_TIME}|\d\d?:\d\d))?|{_TIME})(?![\w.:])")
_IMAGE_ENDING = r"\.(?:tiff?|png|jpe?g|bmp|fits?|fts|edf|raw|bin|dat|img|prj|dcm|ima)\b"
_BLANK = "00:00:00"  # stands for a name: it keeps its cell, and goes as a time stamp does
# For each quantity, what the heading of each of its columns says.
_HEADINGS = {
    "angles": ("angle|theta|winkel|rotpos",),
    "heights": (r"height|table|\bz\b|\bz_|_z\b",),
    "detector_shifts": (r"row|\bd?[yv]\b", r"col|\bd?[xu]\b"),
    "image shifts": (r"\bd?x\b", r"\bd?y\b"),
    "spectrum": (r"energ|^\W*(e|kev)\b", "weight|count|fluen|flux|intens|photon|share|signal"),
}
_OTHER_ANGLE_HEADINGS = (r"^\W*(deg|degrees?|rad|radians?|phi|omega|rotation)\b(?! ?c\b)",)  # where none says "angle"
_INDEX_HEADING = re.compile(r"(view|frame|image|projection)( (no\.?|number))?|index|no\.?|number", re.IGNORECASE)
_FOOTER = re.compile(r"\b(totals?|sum|mean|average)\b", re.IGNORECASE)
_UNIT = re.compile(r"[(\[]?([a-z\u00b0%/]*|-)[)\]]?", re.IGNORECASE)
_RADIANS = re.compile(r"(?<![a-z])rad(ians?)?(?![a-z])", re.IGNORECASE)
_MOST_TITLES = 20  # lines above the headings
_LONGEST_ROW = 4096  # characters, in a table with names
_FIRST_CLOCK_TIME = 1e9  # seconds since 1970, which no angle or length reaches


def read_numbers(location: Location, per_view: int, quantity: str = "angles") -> NDArray:
    text = read_text(location)
    try:
        return parse_numbers(text, per_view, quantity)
    except InputError as problem:
        raise InputError(f"{location}: {problem}") from None


def parse_numbers(text: str, per_view: int, quantity: str = "angles") -> NDArray:
    """A table [view, per_view] from text that may have titles, an index, file names, times and decimal commas.

    Of a table with headings, the columns of `quantity` are taken.
    """
    lines = dict(enumerate(unicodedata.normalize("NFKC", text).split("\n"), 1))
    lines = _in_order_of_files(lines)
    words = _HEADINGS.get(quantity, ())
    named = _named_columns(lines, words) if len(words) == per_view else None
    if named is None and quantity == "angles" and per_view == 1:
        named = _named_columns(lines, _OTHER_ANGLE_HEADINGS)
    if named:
        cells, heading = named
        table = np.array([[_number(cell, line) for cell in row] for line, row in cells.items()])
        _refuse_thousands(cells, per_view)
        return np.degrees(table) if quantity == "angles" and _RADIANS.search(heading) else table
    if any(_QUOTED_WITH_COMMA.search(line) and _QUOTED_CELL.search(line) for line in lines.values()):
        # A comma in quotes separates nothing.
        lines = {number: ";".join(_cells(line, ",")) for number, line in lines.items()}
    lines = {number: plain for number, line in lines.items() if (plain := _plain(line))}
    start = next((place for place, line in enumerate(lines.values()) if _is_data(line)), None)
    if start is None:
        raise InputError("there are no numbers in it. Give one line for each view.")
    titles = dict(list(lines.items())[:start])
    lines = dict(list(lines.items())[start:])
    separator = _SEPARATOR_BUT_COMMA if _commas_are_decimal(lines, per_view, titles) else _ANY_SEPARATOR
    rows = {number: separator.split(line) for number, line in lines.items()}
    if not titles:
        return _table(rows, per_view)
    line, title = titles.popitem()
    _refuse_damaged_title(line, title, separator, len(next(iter(rows.values()))))
    table = _table(rows, per_view)
    if per_view == 1 and _INDEX_HEADING.fullmatch(title) and _is_index(table[:, 0]):
        raise InputError(f"its only column, '{title}' on line {line}, numbers the views. Add a column of {quantity}.")
    return table


def _uncommented(line: str) -> str:
    return _COMMENT.sub("", line)


def _plain(line: str) -> str:
    bare = _uncommented(line)
    return _TIME_STAMP.sub("", bare.translate(_SPELLINGS)).strip().strip(" \t,;|[]")


def _cells(line: str, separator: str) -> list[str]:
    if separator == " ":  # a unit in brackets belongs to its heading, and a time to its date
        return _TIME_STAMP.sub("time", re.sub(r" (?=[(\[])", "", line)).split()
    try:
        return next(csv.reader([line], delimiter=separator), [])
    except csv.Error:  # which leaves the line to be judged as one cell
        return [line]


def _in_order_of_files(lines: Lines) -> Lines:
    """Where lines name images: the views' lines, in the order of the views, with the names blanked."""
    names: dict[int, str] = {}
    for number, line in lines.items():
        if len(line) < _LONGEST_ROW and (name := _image_name(_uncommented(line))):
            names[number] = name
    if 2 * len(names) <= sum(any(map(str.isdigit, line)) for line in lines.values()) or len(names) < 2:
        return lines
    usual, _ = Counter(map(pattern_of, names.values())).most_common(1)[0]
    views = {number: name for number, name in names.items() if pattern_of(name) == usual}
    if len(views) <= len(names) // 2:
        views = names
    order = list(views)
    if len(set(views.values())) == len(views) and len(set(map(pattern_of, views.values()))) == 1:
        numbers = {name: number for number, name in views.items()}
        order = [numbers[name] for name in sort_by_number("its names", list(numbers))[0]]
    first = min(names)
    above = {number: line for number, line in lines.items() if number < first}
    below = {number: line for number, line in lines.items() if number > first and number not in names}
    return {**above, **{number: lines[number].replace(views[number], _BLANK) for number in order}, **below}


def _image_name(line: str) -> str | None:
    ending = re.search(_IMAGE_ENDING, line, re.IGNORECASE)
    if ending is None:
        return None
    # Spaces belong to a name where something else separates the cells.
    separator = next((mark for mark in '"\t;' if mark in line), "," if re.search(r"\D,|,\D", line) else " ")
    return line[: ending.end()].rpartition(separator)[2].strip()


def _named_columns(lines: Lines, words: tuple[str, ...]) -> tuple[Rows, str] | None:
    """Of a table whose headings name a column for each of `words`, those columns and the first one's heading."""
    numbered = [(number, line) for number, line in lines.items() if line.strip(" \t,;")]
    for place, (_, line) in enumerate(numbered[:_MOST_TITLES]):
        separator = next((mark for mark in ";\t," if mark in line), " ")
        headings = _cells(line.lstrip("# ") if separator == " " else line, separator)
        columns = _columns_called(headings, words)
        if columns is None:
            continue
        below = {number: row for number, row in numbered[place + 1 :] if _uncommented(row).strip()}
        if below and _FOOTER.search(below[last := list(below)[-1]]):
            del below[last]
        table = {number: _cells(row, separator) for number, row in below.items()}
        if not table or any(len(row) != len(headings) for row in table.values()):
            continue
        rows = {number: [_bare(row[column]) for column in columns] for number, row in table.items()}
        if len(headings) == 1 and any(not _NUMBER.fullmatch(row[0]) or "," in row[0] for row in rows.values()):
            continue  # a title above lines that may have several numbers
        heading = headings[columns[0]]
        first_line, first_row = next(iter(rows.items()))
        is_units = all(_UNIT.fullmatch(cell.strip()) for cell in table[first_line])
        if is_units and len(rows) > 1 and first_row[0].lower() not in ("", "nan", "inf", "n/a"):
            heading += f" {rows.pop(first_line)[0]}"
        return rows, heading
    return None


def _bare(cell: str) -> str:
    return cell.translate(_SPELLINGS).partition(" #")[0].strip()


def _columns_called(headings: list[str], words: tuple[str, ...]) -> list[int] | None:
    matches = [
        [column for column, heading in enumerate(headings) if re.search(word, heading, re.IGNORECASE)] for word in words
    ]
    if len(matches[0]) == 1 and len(headings) == len(words) == 2:  # the other column needs no known name
        return [matches[0][0], 1 - matches[0][0]]
    columns = [match[0] for match in matches if len(match) == 1]
    return columns if len(set(columns)) == len(words) else None


def _is_data(line: str) -> bool:
    return all(_NUMBER.fullmatch(cell) or cell.lower() in ("nan", "inf") for cell in _ANY_SEPARATOR.split(line))


def _is_mistyped_number(cell: str) -> bool:
    """As 3O is, and the heading Y1 is not."""
    others = sum(not character.isdigit() for character in cell)
    return not _NUMBER.fullmatch(cell) and 2 * others < len(cell) + cell[:1].isdigit()


def _refuse_damaged_title(number: int, line: str, separator: re.Pattern[str], width: int) -> None:
    """The line above the data may be their first, damaged, and must not be lost as a title."""
    if _WITH_UNIT.search(line):
        return
    cells = separator.split(line)
    are_numbers = [bool(_NUMBER.fullmatch(cell)) for cell in cells]
    has_typo = [_is_mistyped_number(cell) for cell in cells]
    starts_as_data = are_numbers[0] or has_typo[0] or _NO_VALUE.fullmatch(cells[0])
    has_digits = any(are_numbers) or any(has_typo)
    is_row = len(cells) == width or (width > 1 and sum(are_numbers) + sum(has_typo) >= len(cells) / 2)
    # "Scan 7" is a title, but a word beside a number in a table of commas or semicolons is as likely a fault.
    is_cell = len(cells) == width and bool(re.search(r"[,;\t]", line))
    # With spaces left in them, as in "about 20,900".
    wide_cells = [cell.strip() for cell in re.split(r"[,;\t]", line)]
    is_partly_data = len(wide_cells) == width > 1 and any(map(_NUMBER.fullmatch, wide_cells))
    is_all_missing = all(map(_MISSING.fullmatch, wide_cells))
    if (has_digits and is_row and (starts_as_data or is_cell)) or is_partly_data or is_all_missing:
        raise InputError(
            f"line {number}, {line[:40]!r}, may be a title or a damaged first row. Correct it, or put # before a title."
        )


def _table(rows: Rows, per_view: int) -> NDArray:
    numbers = [[_number(cell, line) for cell in cells] for line, cells in rows.items()]
    if len(numbers) == 1 and len(numbers[0]) % per_view == 0:
        return np.reshape(numbers, (-1, per_view))
    first_line = next(iter(rows))
    width = len(rows[first_line])
    for line, cells in rows.items():
        if len(cells) != width:
            raise InputError(
                f"line {line} has {len(cells)} numbers and line {first_line} has {width}. Make them alike, and write "
                "no marks between thousands."
            )
    _refuse_thousands(rows, per_view)
    table = np.array(numbers)
    if width > per_view:
        table = table[:, ~(table > _FIRST_CLOCK_TIME).all(axis=0)]
    if table.shape[1] == per_view + 1 and _is_index(table[:, 0]):
        return table[:, 1:]
    if table.shape[1] != per_view:
        raise InputError(
            f"its lines have {width} numbers each. Give {per_view} for each view, after the view's number if you "
            "like, or put headings above the columns."
        )
    return table


def _refuse_thousands(rows: Rows, per_view: int) -> None:
    """1,500 beside 900 is one and a half or fifteen hundred, unless another number shows what the mark means."""
    for mark in ",.":
        grouped = re.compile(rf"[+-]?[1-9]\d{{0,2}}[{mark}]\d{{3}}")
        marked = [(line, cell) for line, cells in rows.items() for cell in cells if mark in cell]
        if not marked or not all(grouped.fullmatch(cell) for _, cell in marked):
            continue
        for column in zip(*rows.values(), strict=True):
            plain = [abs(float(cell.replace(",", "."))) for cell in column if mark not in cell]
            # A point is the usual decimal mark, so it takes hundreds beside it in a table of weights to doubt that.
            is_doubtful = mark == "," or (per_view == 2 and max(plain, default=0) >= 100)
            if 0 < len(plain) < len(column) and is_doubtful:
                line, cell = next((line, cell) for line, cell in marked if cell in column)
                raise InputError(
                    f"line {line} has {cell}, which may be {cell.replace(mark, '')} or a decimal fraction. Write no "
                    "marks between thousands, and decimals with a point and another digit."
                )


def _not_a_number(cell: str, line: int) -> InputError:
    return InputError(f"line {line} has {cell[:40]!r} where a number belongs. Correct or remove that line.")


def _number(cell: str, line: int) -> float:
    value = float(cell.replace(",", ".")) if _NUMBER.fullmatch(cell) else math.nan
    if not math.isfinite(value):
        raise _not_a_number(cell, line)
    return value


def _is_index(column: NDArray) -> bool:
    return bool(column[0] in (0, 1) and (np.diff(column) == 1).all())


def _commas_are_decimal(lines: Lines, per_view: int, titles: Lines) -> bool:
    joined = "\n".join(lines.values())
    if "," not in joined or re.search(r",\s|\s,|,[+-]|,\d++,", joined):
        return False
    if re.search(r"[;:\t |]", joined):
        return "." not in joined or not re.search(r"\.\d*+,|,\d*+\.", joined)
    if "." in joined or per_view > 1:
        return False
    if not all("," in line for line in lines.values()):
        return True
    # "3,5" on every line is three and a half, or view 3 at 5 degrees.
    pairs = np.array([[_number(cell, number) for cell in line.split(",", 1)] for number, line in lines.items()])
    has_two_headings = bool(titles) and "," in list(titles.values())[-1]
    if len(lines) == 1 or (has_two_headings and _is_index(pairs[:, 0])):
        return False
    if not _is_index(pairs[:, 0]) or np.ptp(pairs[:, 1]) == 0:
        return True
    if np.ptp(np.diff(pairs[:, 1])) == 0 and len(lines) > 10:
        return False
    raise InputError(
        f"a line such as '{list(lines.values())[-1]}' may be one angle with a decimal comma, or a view number and an "
        "angle. Use decimal points, or semicolons between the columns."
    )
