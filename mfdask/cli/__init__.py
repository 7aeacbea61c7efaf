"""The commands. Each sets up reporting, imports what it needs, and calls one function."""

import io
import sys
from typing import Any

import click

from mfdask._version import __version__
from mfdask.cli.compiling import compile_command
from mfdask.cli.files import convert, info
from mfdask.cli.jobfile import run
from mfdask.cli.jobs import assemble, fit, grains, label, parents
from mfdask.cli.pictures import plot, report
from mfdask.cli.viewing import view


class _Commands(click.Group):
    """The group of commands, set up so that any file name can be given and printed."""

    def main(self, *args: Any, **settings: Any) -> Any:
        # A file's name can hold characters that the encoding of a pipe or a log file lacks.
        if isinstance(sys.stdout, io.TextIOWrapper):
            sys.stdout.reconfigure(errors="backslashreplace")
        # On Windows, click would treat map[1].ctf as a pattern, and open map1.ctf.
        settings["windows_expand_args"] = False
        return super().main(*args, **settings)


@click.group(
    cls=_Commands,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
@click.version_option(__version__, prog_name="mfdask")
def main() -> None:
    """Label colour, tensor and orientation fields of any size, and find grains in EBSD maps.

    Run mfdask COMMAND --help to see the options of one command.

    \b
    Examples:
      mfdask label photo.png labels.zarr --priors 20 --auto
      mfdask grains map.ctf grains.zarr
      mfdask plot grains.zarr grains.png
    """


for _command in (
    label,
    fit,
    assemble,
    grains,
    parents,
    run,
    convert,
    info,
    plot,
    report,
    view,
    compile_command,
):
    main.add_command(_command)
