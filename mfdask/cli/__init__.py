"""The commands. Each sets up reporting, imports what it needs, and calls one job."""

import io
import sys
from typing import Any

import click

from mfdask._version import __version__
from mfdask.cli import options
from mfdask.cli.console import console
from mfdask.cli.grains import grains
from mfdask.cli.importing import importing
from mfdask.cli.jobfile import run
from mfdask.cli.pictures import plot, report


class _Commands(click.Group):
    def main(self, *args: Any, **settings: Any) -> Any:
        # A file's name can hold characters that the encoding of a pipe or a log file lacks.
        if isinstance(sys.stdout, io.TextIOWrapper):
            sys.stdout.reconfigure(errors="backslashreplace")
        # On Windows, click would take map[1].ctf for a pattern, and open map1.ctf.
        settings["windows_expand_args"] = False
        return super().main(*args, **settings)


@click.group(
    cls=_Commands,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
@click.version_option(__version__, prog_name="mfdask")
def main() -> None:
    """Label colour, tensor and orientation fields of any size.

    \b
    mfdask label photo.png out.zarr --priors 20 --weights uniform:5
    mfdask plot out.zarr out.png
    """


main.add_command(grains)
main.add_command(run)
main.add_command(plot)
main.add_command(report)


@main.command()
@options.paths
@options.priors
@options.method
@options.extras
@options.interpretation
@options.reading
@options.running
@options.checkpointed
@options.reporting
def label(input: str, as_json: bool, quiet: bool, dry_run: bool, **given: Any) -> None:
    """Give each pixel of INPUT the label of a prior.

    OUTPUT.zarr is the whole result. With .nii.gz, .nrrd, .png, .tif, .ome.zarr or .npy, only the
    labels are written.
    """
    with console(quiet, resumable=not dry_run):
        with importing():
            from mfdask.cli import summary
            from mfdask.labelling.job import LabelJob

        job = options.build(LabelJob, field=input, **given)
        facts = summary.of_job(job.forecast if dry_run else job.run, job.running.output)
    summary.show(facts, as_json)


@main.command(short_help="Write a field or a result in another format.")
@options.paths
@click.option(
    "--what",
    metavar="PART",
    help="Of a result: labels, field (each pixel replaced by its prior), priors, table or "
    "neighbors.  [default: table for .csv; field for .zarr, .ctf and .ang; else labels]",
)
@options.interpretation
@options.reading
@options.running
@options.switch("resume", "Convert again, and accept an existing OUTPUT that is equal.")
@options.quiet
def convert(quiet: bool, **given: Any) -> None:
    """Write a file as a chunked Zarr field, or a result in another format.

    OUTPUT's extension picks the format.
    """
    with console(quiet):
        with importing():
            from mfdask.commands.convert import ConvertJob

        options.build(ConvertJob, **given).run()
    click.echo(f"Wrote {given['output']}")


@main.command()
@click.argument("path")
@options.interpretation
@options.reading
@options.as_json
def info(as_json: bool, **given: Any) -> None:
    """Say what a file or a result holds, and how it will be read."""
    with console(quiet=True):
        with importing():
            from mfdask.cli import summary
            from mfdask.commands.info import InfoJob

        facts = options.build(InfoJob, **given).run()
    summary.show(facts, as_json)
