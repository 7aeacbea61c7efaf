"""``mfdask grains``."""

from typing import Any

import click

from mfdask.cli import options
from mfdask.cli.console import console
from mfdask.cli.importing import importing
from mfdask.cli.options import option


@click.command()
@options.paths
@option("--threshold", "DEGREES", "The misorientation that parts two grains.  [default: 5]", float)
@option("--min-size", "PIXELS", "Smaller grains are given to a neighbour.  [default: 5]", int)
@option(
    "--smoothing",
    "PIXELS",
    "How far a border is straightened where it runs through bad points.  [default: 1.2]",
    float,
)
@option("--quality", "LIMIT", "What a point needs to count as indexed: 'ci>0.1' or 'mad<1.2'.")
@option("--max-gap", "PIXELS", "Wider gaps, such as pores, stay empty.  [default: 6]", int)
@option("--mask", "FILE", "Non-zero inside the domain.")
@options.reading
@options.running
@options.checkpointed
@options.reporting
def grains(input: str, as_json: bool, quiet: bool, dry_run: bool, **given: Any) -> None:
    """Find the grains of the EBSD map INPUT.

    OUTPUT.zarr is the whole result. With .csv, only the grain table is written; with .ctf or .ang,
    the cleaned map; with .tif, .png or .npy, the grain ids.
    """
    with console(quiet, resumable=not dry_run):
        with importing():
            from mfdask.cli import summary
            from mfdask.microstructure.job import GrainsJob

        job = options.build(GrainsJob, field=input, **given)
        facts = summary.of_job(job.forecast if dry_run else job.run, job.running.output)
    summary.show(facts, as_json)
