"""``mfdask plot`` and ``mfdask report``."""

from typing import Any

import click

from mfdask.cli import flags
from mfdask.cli.console import console
from mfdask.cli.importing import importing
from mfdask.commands.options import PictureOptions
from mfdask.io.options import ReadOptions
from mfdask.jobs.options import FieldOptions


@click.command(cls=flags.Command)
@click.argument("path")
@click.argument("picture")
@flags.flags(PictureOptions)
@flags.flags(FieldOptions, only=["manifold", "ndim", "each", "channel_dim", "region", "mask"])
@flags.flags(ReadOptions)
def plot(path: str, picture: str, **values: Any) -> None:
    """Draw a field or a result.

    The name of PICTURE must end in .png, .pdf, .svg or .jpg.

    \b
    Example:
      mfdask plot grains.zarr sizes.png --view sizes
    """
    with console(quiet=True):
        with importing():
            from mfdask.commands import pictures

        pictures.plot(path, picture, **flags.given(values))
    click.echo(f"Wrote {picture}")


@click.command(cls=flags.Command, short_help="Write one HTML page about a result.")
@click.argument("result")
@click.argument("page", required=False)
@flags.flags(PictureOptions, without=["view", "marks"])
@flags.flags(ReadOptions)
def report(result: str, page: str | None, **values: Any) -> None:
    """Write one HTML page with a result's pictures, figures and parameters.

    If PAGE is not given, the page is written beside RESULT, with the extension .html.

    \b
    Example:
      mfdask report grains.zarr
    """
    with console(quiet=True):
        with importing():
            from mfdask.commands import pictures

        page = pictures.report(result, page, **flags.given(values))
    click.echo(f"Wrote {page}")
