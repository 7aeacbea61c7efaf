"""Turning declared options into flags, and listing them in --help under their headings."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import replace
from typing import Any

import click

from mfdask.jobs.options import OUTPUT_SECTION
from mfdask.options import Option, Options

Decorator = Callable[[Any], Any]

_MESSAGES_SECTION = "What is printed"


class Flag(click.Option):
    """A flag that knows the declaration that it was made from."""

    def __init__(self, *arguments: Any, declaration: Option, **settings: Any) -> None:
        super().__init__(*arguments, **settings)
        self.declaration = declaration


class Command(click.Command):
    """A command whose help has a heading for each section of its flags."""

    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        sections: dict[str, list[tuple[str, str]]] = {}
        for parameter in self.get_params(ctx):
            if isinstance(parameter, click.Option) and (record := parameter.get_help_record(ctx)):
                sections.setdefault(section_of(parameter), []).append(record)
        for heading, records in sections.items():
            with formatter.section(heading):
                formatter.write_dl(records)


def section_of(parameter: click.Parameter) -> str:
    """Return the heading under which a flag is listed."""
    return parameter.declaration.section if isinstance(parameter, Flag) else _MESSAGES_SECTION


def flags(
    group: type[Options],
    *,
    only: Collection[str] | None = None,
    without: Collection[str] = (),
    ignored: Collection[str] = (),
    help: Mapping[str, str] | None = None,
) -> Decorator:
    """Add a flag to a command for each option of `group`, or for those in `only`.

    The options in `without` get no flag. Those in `ignored` do nothing for this command: they are
    accepted, because scripts may give them, but are not listed. `help` replaces some help texts.
    """

    def add(command: Any) -> Any:
        for name, declaration in reversed(group.declared().items()):
            if name not in without and (only is None or name in only):
                declaration = replace(declaration, help=(help or {}).get(name, declaration.help))
                add_flag = _flag(name, getattr(group, name), declaration, ignored=name in ignored)
                command = add_flag(command)
        return command

    return add


def _flag(name: str, default: Any, declaration: Option, *, ignored: bool = False) -> Decorator:
    flag = declaration.flag or f"--{name.replace('_', '-')}"
    settings: dict[str, Any] = {
        "cls": Flag,
        "declaration": declaration,
        "hidden": ignored,
        "expose_value": not ignored,
    }
    if declaration.metavar is None:
        # The negative form lets a flag turn off what a job file has turned on.
        both = f"{flag}/--no-{flag[2:]}"
        return click.option(both, name, default=default, help=declaration.help, **settings)
    shown = f"{default:g}" if isinstance(default, float) else default
    shown = declaration.default_text if default is None else shown
    return click.option(
        flag,
        name,
        metavar=declaration.metavar,
        type=click.UNPROCESSED if declaration.flag_type is object else declaration.flag_type,
        multiple=declaration.repeatable,
        callback=one_or_several if declaration.once_is_plain else None,
        help=declaration.help + ("" if shown is None else f"  [default: {shown}]"),
        **settings,
    )


def one_or_several(_: click.Context, __: click.Parameter, values: tuple[str, ...]) -> Any:
    return values[0] if len(values) == 1 else values or None


def given(values: Mapping[str, Any]) -> dict[str, Any]:
    """Return the flags that the user gave, so that the others keep their declared defaults."""
    return {name: value for name, value in values.items() if value is not None}


dry_run = _flag(
    "dry_run",
    False,
    Option(
        help="Print the plan, with the memory and disk space that the job needs, and stop.",
        section=OUTPUT_SECTION,
    ),
)
as_json = click.option("--json", "as_json", is_flag=True, help="Print the summary as JSON.")
quiet = click.option("--quiet", "-q", is_flag=True, help="Show no progress.")
