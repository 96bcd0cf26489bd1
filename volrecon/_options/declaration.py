"""An option is a field of a frozen dataclass, its group. The parser, batch files, records and help all read these."""

from collections.abc import Mapping
from dataclasses import dataclass, field, fields, replace
from typing import TYPE_CHECKING, TypeVar

from volrecon._options.kinds import Kind

if TYPE_CHECKING:
    from _typeshed import DataclassInstance

Value = TypeVar("Value")
Group = TypeVar("Group", bound="DataclassInstance")
_OPTION = "option"


@dataclass(frozen=True)
class Option:
    name: str
    default: object
    kind: Kind
    help: str
    metavar: str = ""
    label: str = ""  # what an error calls it, if not by its flag
    is_bare: bool = False  # may be given with no value, which is True in Python
    on_command_line: bool = True
    may_grow: bool = False  # a job that was cut short can go on with another value

    @property
    def flag(self) -> str:
        """One that is on by default is turned off."""
        return ("--no-" if self.default is True else "--") + self.name.replace("_", "-")

    def is_given(self, value: object) -> bool:
        """False turns off an option that is off by default, whatever its kind."""
        return value is not None and not (value is False and self.default is False)

    def check(self, value: object) -> object:
        if self.is_bare and value is True:
            return True
        return self.kind.check(self.label or self.name.replace("_", "-"), value)


def option(
    default: Value,
    kind: Kind,
    help: str,
    metavar: str = "",
    *,
    label: str = "",
    is_bare: bool = False,
    on_command_line: bool = True,
    may_grow: bool = False,
) -> Value:
    """The field of a group. The arguments are those of `Option`."""
    declared = Option("", default, kind, help, metavar, label, is_bare, on_command_line, may_grow)
    return field(default=default, metadata={_OPTION: declared})


def options_of(*groups: "type[DataclassInstance]") -> dict[str, Option]:
    return {
        member.name: replace(member.metadata[_OPTION], name=member.name)
        for group in groups
        for member in fields(group)
        if _OPTION in member.metadata
    }


def checked(group: type[Group], given: Mapping[str, object]) -> Group:
    """`group` with those of its options that are in `given`. None is the default."""
    return group(
        **{
            name: declared.check(given[name])
            for name, declared in options_of(group).items()
            if declared.is_given(given.get(name))
        }
    )
