"""``mfdask run``: a command's arguments and options, from a TOML file."""

from pathlib import Path
from typing import Any

import click

from mfdask.cli.console import console
from mfdask.cli.flags import Flag
from mfdask.errors import InputError, about, unknown_choice
from mfdask.io.settings import folder_of, read_toml, resolve_profile
from mfdask.specs import is_prior_spec
from mfdask.storage.paths import resolve

_COMMANDS = ("label", "grains", "convert")


@click.command(context_settings={"ignore_unknown_options": True, "allow_interspersed_args": True})
@click.argument(
    "flags", nargs=-1, required=True, metavar="JOB.toml [FLAGS]", type=click.UNPROCESSED
)
@click.pass_context
def run(context: click.Context, flags: tuple[str, ...]) -> None:
    """Run a job that is written in a TOML file.

    The file's keys are command (label, grains or convert), input, output, and the options of that
    command. Paths in it are relative to the file. FLAGS override the file, and may include --input
    and --output.

    \b
    Example:
      mfdask run job.toml --resume --memory 4GB
    """
    rest = list(flags)
    job = rest.pop(_place_of_job(rest))
    group: Any = context.find_root().command
    with console(quiet=True), about(job):
        settings = read_toml(job)
        name = str(settings.pop("command", "label")).lower()
        if name not in _COMMANDS:
            raise unknown_choice("command", name, _COMMANDS)
        command = group.commands[name]
        defaults = _defaults(command, settings, folder_of(job))
        given = {word.partition("=")[0] for word in rest}
        for flag in command.params:
            if isinstance(flag, Flag) and given & set(flag.opts):
                defaults.pop(flag.declaration.excludes or "", None)
        for key in ("input", "output"):
            defaults |= _take_flag(rest, key)
            if key not in defaults:
                raise InputError(f"the key {key} is missing")
    with command.make_context(name, rest, context.parent, default_map=defaults) as inner:
        command.invoke(inner)


def _place_of_job(words: list[str]) -> int:
    """The first word; or, after flags, the first TOML file that is not a flag's value."""
    for place, word in enumerate(words):
        is_value = place and words[place - 1] == "--cluster"
        may_be = not place or word.lower().endswith(".toml")
        if may_be and not word.startswith("-") and not is_value:
            return place
    raise click.UsageError("give the job file first: mfdask run JOB.toml [FLAGS]")


def _take_flag(words: list[str], key: str) -> dict[str, str]:
    for place, word in enumerate(words):
        if word.startswith(f"--{key}="):
            return {key: words.pop(place).partition("=")[2]}
        if word == f"--{key}" and place + 1 < len(words):
            words.pop(place)
            return {key: words.pop(place)}
    return {}


def _defaults(command: click.Command, settings: dict[str, Any], folder: Path) -> dict[str, Any]:
    parameters = {p.opts[0].lstrip("-").replace("-", "_"): p for p in command.params}
    parameters |= {"samples": parameters["sample"]} if "sample" in parameters else {}
    defaults = {}
    for key, value in settings.items():
        if key not in parameters:
            raise unknown_choice("key", key, ["command", *parameters])
        parameter = parameters[key]
        if parameter.name in defaults:
            raise InputError(f"the key {key} is given twice")
        with about(key):
            defaults[str(parameter.name)] = _value(parameter, value, folder)
    return defaults


def _value(parameter: click.Parameter, value: Any, folder: Path) -> Any:
    name = parameter.name
    if not isinstance(parameter, Flag):
        return _path(value, folder) if name in ("input", "output") else _scalar(parameter, value)
    if name == "cluster" and isinstance(value, dict):
        return resolve_profile(value, folder)
    declaration = parameter.declaration
    names_file = name == "priors" and isinstance(value, str) and not is_prior_spec(value, folder)
    if declaration.repeatable:
        items = value if isinstance(value, list) else [value]
        return [_path(i, folder) if declaration.is_path else _scalar(parameter, i) for i in items]
    if declaration.is_path or names_file:
        return _path(value, folder)
    if declaration.takes_list and isinstance(value, list):
        return ",".join(map(str, value))
    return _scalar(parameter, value)


def _scalar(parameter: click.Parameter, value: Any) -> Any:
    if isinstance(value, list | dict) or (isinstance(value, bool) and not _is_flag(parameter)):
        raise InputError(f"expected one number or text, not {value!r}")
    try:
        # As text, so that 2.5 is no whole number and true is no number, as on the command line.
        return parameter.type.convert(str(value), None, None)
    except click.BadParameter as error:
        raise InputError(error.message) from error


def _is_flag(parameter: click.Parameter) -> bool:
    return isinstance(parameter, click.Option) and parameter.is_flag


def _path(value: Any, folder: Path) -> str:
    if not isinstance(value, str) or not value or any(character < " " for character in value):
        raise InputError(f"expected a path, not {value!r}; backslashes need 'single quotes'")
    return resolve(value, folder)
