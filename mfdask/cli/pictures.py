"""The commands that draw."""

from typing import Any

import click

from mfdask.cli import options
from mfdask.cli.console import console
from mfdask.cli.importing import importing

_drawing = options.group(
    options.option("--input", "FILE", "What was labelled.  [default: the file the result names]"),
    options.option(
        "--direction", "AXIS", "Of inverse-pole-figure colours: x, y or z.  [default: z]"
    ),
    click.option(
        "--slice",
        "slices",
        metavar="AXIS=N",
        help="Of a volume, as in z=12 or z=12,x=40.  [default: the three central slices]",
    ),
    options.switch("overwrite", "Replace an existing file."),
)


@click.command()
@click.argument("path")
@click.argument("picture")
@options.option(
    "--view",
    "NAME",
    "compare (before and after), result, input, labels, phases, priors, sizes or entropy.  "
    "[default: the first that there is]",
)
@_drawing
@options.interpretation
@options.reading
def plot(path: str, picture: str, view: str | None, **given: Any) -> None:
    """Draw a field or a result.

    PICTURE ends in .png, .pdf, .svg or .jpg.
    """
    with console(quiet=True):
        with importing():
            from mfdask.commands import pictures

        pictures.plot(path, picture, view, options.build(pictures.Drawing, **given))
    click.echo(f"Wrote {picture}")


@click.command(short_help="Write one HTML page about a result.")
@click.argument("result")
@click.argument("page", required=False)
@_drawing
@options.reading
def report(result: str, page: str | None, **given: Any) -> None:
    """Write one HTML page with a result's pictures, figures and parameters.

    By default PAGE lies beside RESULT, and ends in .html.
    """
    with console(quiet=True):
        with importing():
            from mfdask.commands import pictures

        page = pictures.report(result, page, options.build(pictures.Drawing, **given))
    click.echo(f"Wrote {page}")
