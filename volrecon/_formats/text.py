"""Text files as people and spreadsheets save them. Every reader of typed text starts here."""

import codecs
import re
import tomllib
from typing import Any
from xml.etree.ElementTree import Element

from volrecon._errors import InputError
from volrecon._formats.location import Location

LARGEST_TEXT = 256 * 2**20
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# tomllib's time grows with the square of the number of a key's parts.
_ENDLESS_KEY = re.compile(r"""(?:\.[ \t]*+(?:[\w-]++|"(?:[^"\\\n]|\\.)*+"|'[^'\n]*+')[ \t]*+){32}""")
_LARGEST_INTEGER = 2**63  # of TOML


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
    text = read_text(location).replace("\u00a0", " ")
    too_deep = InputError(f"{location} is nested too deeply to be a description of a scan.")
    if _ENDLESS_KEY.search(text):
        raise too_deep
    try:
        return _plain_table(tomllib.loads(text), location)
    except RecursionError:
        raise too_deep from None
    except tomllib.TOMLDecodeError as problem:
        raise InputError(
            f"{location} is not valid TOML: {problem}. Write key = value, with words in straight quotes, decimal "
            "points in numbers and forward slashes in paths."
        ) from None
    except InputError:
        raise
    except ValueError:  # from an integer of thousands of digits
        raise _too_large(location) from None


def _too_large(location: Location) -> InputError:
    return InputError(f"{location} has a whole number of more than 18 digits. Correct it.")


def _plain_table(table: dict[str, object], location: Location) -> dict[str, object]:
    lowered = {key.strip().lower(): _plain_value(value, location) for key, value in table.items()}
    if len(lowered) < len(table):
        raise InputError(f"{location} gives a key twice, in different letter case. Keep one of them.")
    return lowered


def _plain_value(value: object, location: Location) -> object:
    if isinstance(value, list):
        return [_plain_value(item, location) for item in value]
    if isinstance(value, int) and abs(value) > _LARGEST_INTEGER:
        raise _too_large(location)
    return _plain_table(value, location) if isinstance(value, dict) else value


def parse_xml(text: str, location: Location) -> Element:
    from defusedxml import DefusedXmlException, ElementTree

    try:
        return ElementTree.fromstring(text.strip())
    except DefusedXmlException:
        raise InputError(f"{location} declares XML entities, which are never expanded. Remove them.") from None
    except (ElementTree.ParseError, ValueError) as problem:
        raise InputError(f"{location} does not hold sound XML ({problem}). Write it again.") from None
