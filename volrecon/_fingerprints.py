"""Telling whether two jobs would give the same result."""

import hashlib
import pickle
import sys
import sysconfig
import uuid
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from types import CodeType, FunctionType, MethodType, ModuleType

import numpy as np

from volrecon._version import __version__

_INSTALLED = tuple(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib"))


def digest(items: Iterable[object]) -> str:
    """A short fingerprint of arrays and of things with a stable repr."""
    summary = hashlib.sha256()
    for item in items:
        summary.update(np.ascontiguousarray(item).data if isinstance(item, np.ndarray) else repr(item).encode())
    return summary.hexdigest()[:24]


@dataclass(frozen=True)
class Fact:
    """One of the things that decide a result."""

    name: str  # its key in a store's record, and so part of the stored format
    value: object  # as JSON holds it
    stops_resuming: bool = True  # an unfinished result with another value cannot be completed
    outdates: bool = True  # a finished result with another value is not the one asked for
    in_first_release: Callable[[], object] | None = None  # its value as release 0.1.0 would have recorded it


RELEASE = Fact("the version", __version__, outdates=False)


class Identity:
    """All that decides a result."""

    def __init__(self, facts: Iterable[Fact]) -> None:
        self._facts = {fact.name: fact for fact in facts}

    def as_record(self) -> dict[str, object]:
        return {name: fact.value for name, fact in self._facts.items()}

    def changes(self, earlier: Mapping[str, object]) -> list[Fact]:
        """The facts that were different in the record of an `earlier` job."""
        facts = {**{name: Fact(name, None) for name in earlier}, **self._facts}
        is_first = earlier.get(RELEASE.name) == "0.1.0"
        return [
            fact
            for name, fact in facts.items()
            if earlier.get(name) != (fact.in_first_release() if is_first and fact.in_first_release else fact.value)
        ]


def names_of(facts: Iterable[Fact]) -> str:
    return ", ".join(fact.name for fact in facts)


def function_name(function: object) -> str:
    while isinstance(function, partial):
        function = function.func
    return str(getattr(function, "__name__", type(function).__name__))


def function_digest(function: object) -> str:
    """Of a user's function: its code and all that it refers to. What cannot be looked into never matches again."""
    return digest(_contents(function, {}))


def _contents(item: object, seen: dict[int, object]) -> Iterator[object]:
    """`seen` also keeps its items alive, so that no id is used twice."""
    if item is None or isinstance(item, bool | int | float | complex | str | bytes):
        yield item
    elif isinstance(item, np.ndarray) and not item.dtype.hasobject:
        yield from (item.shape, item.dtype.str, item)
    elif id(item) not in seen:
        seen[id(item)] = item
        yield type(item).__name__
        for part in _parts(item):
            yield from _contents(part, seen)


def _parts(item: object) -> Iterable[object]:
    if isinstance(item, list | tuple):
        return item
    if isinstance(item, set | frozenset):
        return sorted(item, key=repr)
    if isinstance(item, dict):
        return list(item.items())
    if isinstance(item, partial):
        return item.func, item.args, item.keywords
    if isinstance(item, MethodType | staticmethod | classmethod):
        return item.__func__, getattr(item, "__self__", None)
    if isinstance(item, property):
        return (item.fget,)
    if isinstance(item, CodeType):
        return item.co_code, item.co_consts, item.co_names
    if isinstance(item, FunctionType):
        return _function_parts(item)
    if isinstance(item, ModuleType):
        return _members(item) if _is_users(item.__name__) else (item.__name__, getattr(item, "__version__", None))
    if isinstance(item, type):
        return (item.__bases__, _members(item)) if _is_users(item.__module__) else (item.__module__, item.__qualname__)
    if _is_users(type(item).__module__) and hasattr(item, "__dict__"):
        return type(item), vars(item)
    if hasattr(item, "__wrapped__"):  # as by numba or a cache
        return (item.__wrapped__,)
    try:
        return (pickle.dumps(item),)
    except Exception:  # objects refuse in many ways
        return (uuid.uuid4().hex,)


def _function_parts(function: FunctionType) -> list[object]:
    enclosed = [cell.cell_contents for cell in function.__closure__ or () if "empty" not in repr(cell)]
    parts = [function.__code__, function.__defaults__, function.__kwdefaults__, enclosed]
    if not _is_users(function.__module__):
        return [function.__module__, function.__qualname__, *parts]
    names = sorted(set(_names_in(function.__code__)) & function.__globals__.keys())
    return [*parts, [function.__globals__[name] for name in names]]


def _names_in(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names_in(constant)


def _members(owner: type | ModuleType) -> list[object]:
    members = vars(owner).items()
    return [pair for pair in members if not pair[0].startswith("__") or isinstance(pair[1], FunctionType)]


def _is_users(module: str | None) -> bool:
    """Whether a module is a script, a notebook or a file that can be edited, and not an installed library."""
    if module not in sys.modules or module == "__main__":
        return True
    file = getattr(sys.modules[module], "__file__", None)
    return file is not None and not file.startswith(_INSTALLED) and "site-packages" not in file
