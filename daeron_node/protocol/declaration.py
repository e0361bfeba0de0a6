"""How a setting is declared. Its flag, its keyword and its checks all follow from the declaration."""

import enum
import types
import typing
from dataclasses import dataclass
from typing import Any, NamedTuple

from daeron_node.errors import InputError


class Group(enum.Enum):
    """The headings of `--help`, in order."""

    PROBLEM = "the problem"
    STATISTICS = "statistics"
    EFFORT = "the effort"
    SITES = "sites that go home"
    PAPER = "the paper's variants"


@dataclass(frozen=True)
class Setting:
    """What a field of `Settings` is annotated with. The field itself gives the name, type and default."""

    group: Group | None  # None: neither a shared flag nor a keyword, since other input decides its value
    help: str
    metavar: str | None = None
    choices: tuple[str, ...] = ()
    between: tuple[float, float] | None = None  # both ends are allowed
    strictly_between: tuple[float, float] | None = None
    for_loss: str = ""  # it means nothing under any other loss
    tunable: bool = False  # it may be given as "auto", for cross-validation to choose
    repeatable: bool = False  # a tuple whose flag is given once for each item, and not as A,B
    defines_job: bool = True  # False: a job stays the same job when it changes


class Field(NamedTuple):
    name: str
    kind: type  # bool, int, float, str or tuple
    default: Any
    setting: Setting

    @property
    def flag(self) -> str:
        """A switch that is on by default has a flag that turns it off."""
        return flag(f"no_{self.name}" if self.default is True else self.name)

    def check(self, value: Any) -> None:
        setting = self.setting
        if value == self.default:
            return
        if setting.choices and value not in setting.choices:
            raise InputError(f"{self.flag} must be one of {', '.join(setting.choices)}, not {value!r}")
        if limits := setting.between or setting.strictly_between:
            low, high = limits
            if not (low <= value <= high if setting.between else low < value < high):
                raise InputError(f"{self.flag} must be between {low:g} and {high:g}, not {value}")


def flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def fields_of(record: Any) -> dict[str, Field]:
    """The fields of a NamedTuple whose annotations are each `Annotated[type, Setting(...)]`."""
    fields = {}
    for name, hint in typing.get_type_hints(record, include_extras=True).items():
        kind, setting = typing.get_args(hint)
        if typing.get_origin(kind) in (types.UnionType, typing.Union):
            kind = typing.get_args(kind)[0]
        fields[name] = Field(name, typing.get_origin(kind) or kind, record._field_defaults[name], setting)
    return fields
