"""``mfdask convert`` and ``mfdask info``."""

from typing import Any

import click

from mfdask.cli import flags
from mfdask.cli.console import console
from mfdask.cli.importing import importing
from mfdask.commands.options import ConvertOptions
from mfdask.io.options import ReadOptions
from mfdask.jobs.options import FieldOptions, RunOptions


@click.command(cls=flags.Command)
@click.argument("input")
@click.argument("output")
@flags.flags(ConvertOptions)
@flags.flags(FieldOptions, only=["manifold", "ndim", "each", "channel_dim", "region"])
@flags.flags(ReadOptions)
@flags.flags(
    RunOptions,
    without=["iterations_per_pass"],
    help={"resume": "Convert again, and accept an existing OUTPUT if it is equal to the new one."},
)
@flags.quiet
def convert(input: str, quiet: bool, **values: Any) -> None:
    """Write a field or a result in another format.

    The extension of OUTPUT chooses the format. With .zarr, a field is stored in chunks that later
    jobs read quickly.

    \b
    Examples:
      mfdask convert map.ctf map.zarr
      mfdask convert labels.zarr denoised.png --what field
    """
    with console(quiet):
        with importing():
            from mfdask.commands.convert import convert

        convert(input, **flags.given(values))
    click.echo(f"Wrote {values['output']}")


@click.command(cls=flags.Command)
@click.argument("path")
@flags.flags(FieldOptions, only=["manifold", "ndim", "each", "channel_dim"])
@flags.flags(ReadOptions)
@flags.as_json
def info(path: str, as_json: bool, **values: Any) -> None:
    """Say what a file or a result holds, and how it will be read.

    \b
    Example:
      mfdask info map.ctf
    """
    with console(quiet=True):
        with importing():
            from mfdask.cli import summary
            from mfdask.commands.info import describe

        facts = describe(path, **flags.given(values))
    summary.show(facts, as_json)
