"""``mfdask run``, which reads the arguments and options of a command from a TOML file."""

from pathlib import Path
from typing import Any

import click

from mfdask.cli.console import console
from mfdask.cli.flags import Flag
from mfdask.errors import InputError, about, unknown_choice
from mfdask.io.settings import folder_of, read_toml, resolve_profile
from mfdask.specs import is_prior_spec, is_scheduler_file
from mfdask.storage.paths import resolve

_COMMANDS = ("label", "fit", "assemble", "grains", "parents", "convert")


@click.command(context_settings={"ignore_unknown_options": True, "allow_interspersed_args": True})
@click.argument(
    "flags", nargs=-1, required=True, metavar="JOB.toml [FLAGS]", type=click.UNPROCESSED
)
@click.pass_context
def run(context: click.Context, flags: tuple[str, ...]) -> None:
    """Run a job that is written in a TOML file.

    The file's keys are command (label, fit, assemble, grains, parents or convert), input, output,
    and the options of that command. Paths in it are relative to the file. FLAGS override the file,
    and may include --input and --output.

    \b
    Example:
      mfdask run job.toml --resume --memory 4GB
    """
    words = list(flags)
    job = words.pop(_position_of_job_file(words))
    group: Any = context.find_root().command
    with console(quiet=True), about(job):
        settings = read_toml(job)
        name = str(settings.pop("command", "label")).lower()
        if name not in _COMMANDS:
            raise unknown_choice("command", name, _COMMANDS)
        command = group.commands[name]
        defaults = _defaults_from_file(command, settings, folder_of(job))
        # A flag also overrides the key that it excludes, as --cluster does with scheduler.
        given = {word.partition("=")[0] for word in words}
        for flag in command.params:
            if isinstance(flag, Flag) and given & set(flag.opts):
                defaults.pop(flag.declaration.excludes or "", None)
        for key in ("input", "output"):
            defaults |= _take_flag(words, key)
            if key not in defaults:
                raise InputError(f"the key {key} is missing; add it to the file, or give --{key}")
        if command.params[0].nargs == -1 and isinstance(defaults["input"], str):
            defaults["input"] = [defaults["input"]]
    with command.make_context(name, words, context.parent, default_map=defaults) as inner:
        command.invoke(inner)


def _position_of_job_file(words: list[str]) -> int:
    """Return which word names the job file.

    This is the first word. If flags come first, it is the first TOML file that is not the value of
    ``--cluster``.
    """
    for position, word in enumerate(words):
        is_profile = position > 0 and words[position - 1] == "--cluster"
        is_candidate = position == 0 or word.lower().endswith(".toml")
        if is_candidate and not word.startswith("-") and not is_profile:
            return position
    raise click.UsageError("give the job file first: mfdask run JOB.toml [FLAGS]")


def _take_flag(words: list[str], key: str) -> dict[str, str]:
    """Remove ``--KEY VALUE`` from `words`, and return it as a setting if it was there."""
    for position, word in enumerate(words):
        if word.startswith(f"--{key}="):
            return {key: words.pop(position).partition("=")[2]}
        if word == f"--{key}" and position + 1 < len(words):
            words.pop(position)
            return {key: words.pop(position)}
    return {}


def _defaults_from_file(
    command: click.Command, settings: dict[str, Any], folder: Path
) -> dict[str, Any]:
    """Check the keys of a job file, and return them as the defaults of the command's flags."""
    parameters = {p.opts[0].lstrip("-").replace("-", "_"): p for p in command.params}
    if "sample" in parameters:
        parameters["samples"] = parameters["sample"]
    defaults = {}
    for key, value in settings.items():
        if key not in parameters:
            error = unknown_choice("key", key, ["command", *parameters])
            raise InputError(f'{error}. These are the keys of command = "{command.name}"')
        parameter = parameters[key]
        if parameter.name in defaults:
            raise InputError(f"the key {key} is given twice")
        with about(key):
            defaults[str(parameter.name)] = _convert_value(parameter, value, folder)
    return defaults


def _convert_value(parameter: click.Parameter, value: Any, folder: Path) -> Any:
    """Convert a TOML value to what its parameter expects. Relative paths start in `folder`."""
    name = parameter.name
    if not isinstance(parameter, Flag):
        if parameter.nargs == -1 and isinstance(value, list):
            return [_convert_path(item, folder) for item in value]
        if name in ("input", "output"):
            return _convert_path(value, folder)
        return _convert_scalar(parameter, value)
    if name == "cluster" and isinstance(value, dict):
        return resolve_profile(value, folder)
    declaration = parameter.declaration
    names_file = name == "priors" and isinstance(value, str) and not is_prior_spec(value, folder)
    names_file |= name == "scheduler" and is_scheduler_file(value)
    if declaration.repeatable:
        items = value if isinstance(value, list) else [value]
        if declaration.is_path:
            return [_convert_path(item, folder) for item in items]
        return [_convert_scalar(parameter, item) for item in items]
    if declaration.is_path or names_file:
        return _convert_path(value, folder)
    if declaration.takes_list and isinstance(value, list):
        return ",".join(map(str, value))
    return _convert_scalar(parameter, value)


def _convert_scalar(parameter: click.Parameter, value: Any) -> Any:
    if isinstance(value, list | dict) or (isinstance(value, bool) and not _is_switch(parameter)):
        raise InputError(f"expected one number or text, not {value!r}")
    try:
        # Converting the text refuses what the command line refuses, such as 2.5 for an integer.
        return parameter.type.convert(str(value), None, None)
    except click.BadParameter as error:
        raise InputError(error.message) from error


def _is_switch(parameter: click.Parameter) -> bool:
    return isinstance(parameter, click.Option) and parameter.is_flag


def _convert_path(value: Any, folder: Path) -> str:
    if not isinstance(value, str) or not value or any(character < " " for character in value):
        raise InputError(f"expected a path, not {value!r}; backslashes need 'single quotes'")
    return resolve(value, folder)
