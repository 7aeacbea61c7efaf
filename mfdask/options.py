"""How an option is declared: once, with its default, its check and its help.

The flag, the key in a job file and the entry in a job's identity all follow from the declaration.
`mfdask --help` imports the declarations, so they must not import NumPy or anything else slow.
"""

import dataclasses
from collections.abc import Callable, MutableMapping
from dataclasses import dataclass
from typing import Any, Self

from mfdask.errors import InputError, real_number, unknown_choice, whole_number

# A check takes the option's name and the given value, and returns the value in its plain type.
Check = Callable[[str, Any], Any]


@dataclass(frozen=True, kw_only=True)
class Option:
    """Everything about an option but its name and its default, which its dataclass field holds."""

    help: str
    section: str  # the heading under which --help lists it
    metavar: str | None = None  # None makes it a switch, which is on or off
    flag_type: type = str  # what the text after the flag is turned into
    flag: str | None = None  # needed only if the flag is not the name with hyphens
    default_text: str | None = None  # what --help says where the default is None
    check: Check | None = None
    repeatable: bool = False
    once_is_plain: bool = False  # if repeatable and given once, its value is not put in a list
    is_path: bool = False  # in a job file, it is then relative to that file
    takes_list: bool = False  # a job file may give its comma-separated values as an array
    excludes: str | None = None  # its flag cancels this other option of a job file
    in_identity: bool = True  # False if the job adds facts about the value in its place


def option(default: Any, **declaration: Any) -> Any:
    """Declare a field of an `Options` dataclass. The keywords are the fields of `Option`."""
    return dataclasses.field(default=default, metadata={"option": Option(**declaration)})


@dataclass(frozen=True)
class Options:
    """A group of options. Subclasses declare their fields with `option`."""

    @classmethod
    def declared(cls) -> dict[str, Option]:
        """Return the declaration of each option, by its name."""
        fields = dataclasses.fields(cls)
        return {field.name: field.metadata["option"] for field in fields if field.metadata}

    @classmethod
    def take(cls, keywords: MutableMapping[str, Any]) -> Self:
        """Remove this group's options from `keywords`, and return them as a group."""
        return cls(**{name: keywords.pop(name) for name in cls.declared() if name in keywords})

    def checked(self) -> Self:
        """Return the same options with each value in its plain type, or raise InputError."""
        values = {}
        for name, declaration in self.declared().items():
            value = getattr(self, name)
            if declaration.metavar is None:
                values[name] = bool(value)
            elif declaration.check and not (value is None and getattr(type(self), name) is None):
                values[name] = declaration.check(name, value)
        return dataclasses.replace(self, **values)

    def for_identity(self) -> dict[str, Any]:
        """Return the values that a job's identity records under the options' own names."""
        names = [name for name, declaration in self.declared().items() if declaration.in_identity]
        return {name: getattr(self, name) for name in names}


def number(*, zero: bool = False, most: float | None = None) -> Check:
    """Return the check for a finite number above 0, or with `zero` one of at least 0."""
    return lambda name, value: _at_most(name, real_number(name, value, zero=zero), most)


def integer(*, least: int = 1, most: int | None = None) -> Check:
    """Return the check for a whole number."""
    return lambda name, value: _at_most(name, whole_number(name, value, least=least), most)


def one_of(choices: tuple[str, ...]) -> Check:
    """Return the check for a word, which may be in any letter case."""

    def check(name: str, value: Any) -> str:
        word = str(value).strip().lower()
        if word not in choices:
            raise unknown_choice(name.replace("_", " "), value, choices)
        return word

    return check


def _at_most(name: str, value: float, most: float | None) -> float:
    if most is not None and value > most:
        raise InputError(f"{name} must be at most {most}, not {value:.10g}")
    return value
