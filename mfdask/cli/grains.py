"""``mfdask grains``."""

import gc
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import click

from mfdask.cli import options
from mfdask.cli.console import console
from mfdask.cli.options import option


@contextmanager
def _importing() -> Iterator[None]:
    """Keep the collector off the libraries, which are never garbage: now, later and at exit."""
    # A program that has them already has objects of its own, which must stay collectable.
    if "xarray" in sys.modules or not gc.isenabled():
        yield
        return
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()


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
        with _importing():
            from mfdask.cli import summary
            from mfdask.io.options import ReadOptions
            from mfdask.jobs.grains import GrainsJob
            from mfdask.jobs.grains_method import GrainMethod
            from mfdask.jobs.session import Running

        reading, method = options.take(ReadOptions, given), options.take(GrainMethod, given)
        running = options.take(Running, given)
        job = GrainsJob(input, reading=reading, method=method, running=running, **given)
        facts = summary.of_job(job.forecast if dry_run else job.run, running.output)
    summary.show(facts, as_json)
