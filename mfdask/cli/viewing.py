"""``mfdask view``."""

from importlib.util import find_spec
from typing import Any

import click

from mfdask.cli import flags
from mfdask.cli.console import console
from mfdask.commands.options import PictureOptions, ViewOptions
from mfdask.errors import InputError
from mfdask.io.options import ReadOptions
from mfdask.jobs.options import FieldOptions


@click.command(cls=flags.Command, short_help="Open a field or a result in napari.")
@click.argument("paths", nargs=-1, required=True, metavar="PATH...")
@flags.flags(ViewOptions)
@flags.flags(PictureOptions, only=["input", "direction"])
@flags.flags(FieldOptions, only=["manifold", "ndim", "each", "channel_dim", "mask"])
@flags.flags(ReadOptions)
def view(paths: tuple[str, ...], **values: Any) -> None:
    """Open a field or a result in napari, to paint classes, try settings and run the job.

    Several files are the channels of one field. Only what is in view is read.
    This needs the extra view: pip install 'mfdask[view]'.

    \b
    Example:
      mfdask view scan.zarr
    """
    with console(quiet=True):
        if not all(map(find_spec, ("napari", "tomli_w"))):
            raise InputError("view needs napari; install it with pip install 'mfdask[view]'")
        from mfdask.viewer import window

        path, keywords = list(paths) if paths[1:] else paths[0], flags.given(values)
        picture = PictureOptions.take(keywords).checked()
        window.open_window(path, input=picture.input, direction=picture.direction, **keywords)
    window.run()
