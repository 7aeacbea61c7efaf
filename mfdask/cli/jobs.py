"""``mfdask label``, ``mfdask fit`` and ``mfdask grains``."""

from importlib import import_module
from typing import Any

import click

from mfdask.cli import flags
from mfdask.cli.console import console
from mfdask.cli.importing import importing
from mfdask.io.options import ReadOptions
from mfdask.jobs.options import FieldOptions, RunOptions
from mfdask.labelling.options import FIT_OPTIONS, LabelOptions
from mfdask.microstructure.options import GrainOptions


def _one_or_several(_: click.Context, __: click.Parameter, paths: tuple[str, ...]) -> Any:
    return paths[0] if len(paths) == 1 else paths


@click.command(cls=flags.Command)
@click.argument("input", nargs=-1, required=True, callback=_one_or_several)
@click.argument("output")
@flags.flags(LabelOptions)
@flags.flags(FieldOptions)
@flags.flags(ReadOptions)
@flags.flags(RunOptions)
@flags.dry_run
@flags.as_json
@flags.quiet
def label(**values: Any) -> None:
    """Label an image or a volume with the multiplicative filter.

    Each pixel of INPUT gets the label of one prior. A prior is a typical value of a class, such as
    a colour or a diffusion tensor. The filter prefers priors that are close to the pixel, and
    labels that the pixel's neighbours have. Several files are read as the channels of one field.

    If OUTPUT ends in .zarr or .nc, it holds the whole result. If it ends in .nii.gz, .nrrd, .png,
    .tif, .ome.zarr or .npy, it holds only the labels.

    \b
    Example:
      mfdask label photo.png labels.zarr --priors 20 --auto
    """
    _run("mfdask.labelling.job", "LabelJob", **values)


@click.command(cls=flags.Command)
@click.argument("input", nargs=-1, required=True, callback=_one_or_several)
@click.argument("output", metavar="MODEL")
@flags.flags(LabelOptions, only=FIT_OPTIONS)
@flags.flags(FieldOptions)
@flags.flags(ReadOptions)
@flags.flags(RunOptions, without=["ome_version"], ignored=["chunks", "iterations_per_pass"])
@flags.as_json
@flags.quiet
def fit(**values: Any) -> None:
    """Make a model of the classes, and label nothing.

    The priors and the settings are found as label would find them. MODEL ends in .zarr or .nc.
    Give it to label as --priors, for this field or for others like it. With marks, only the parts
    of INPUT near them and a small sample are read.

    \b
    Example:
      mfdask fit scan.zarr model.zarr --priors marks.zarr --auto
    """
    _run("mfdask.labelling.fit_job", "FitJob", dry_run=False, **values)


@click.command(cls=flags.Command)
@click.argument("input")
@click.argument("output")
@flags.flags(GrainOptions)
@flags.flags(FieldOptions, only=["mask"])
@flags.flags(ReadOptions, without=["nodata"], ignored=["tensor_order"])
@flags.flags(RunOptions, ignored=["iterations_per_pass"])
@flags.dry_run
@flags.as_json
@flags.quiet
def grains(**values: Any) -> None:
    """Find and measure the grains of an EBSD map.

    Neighbouring points of INPUT with similar orientations form a grain. Unindexed and misindexed
    points are then given to the grains around them.

    If OUTPUT ends in .zarr, it holds the whole result. A .csv file holds only the table of grains,
    a .ctf, .ang, .dream3d or .vti file the cleaned map with its grain ids, a .geojson file the
    boundaries, and a .tif, .png or .npy file the grain ids.

    \b
    Example:
      mfdask grains map.ctf grains.zarr --threshold 10 --quality 'mad<1.2'
    """
    _run("mfdask.microstructure.job", "GrainsJob", **values)


def _run(
    module: str, job: str, *, input: Any, as_json: bool, quiet: bool, dry_run: bool, **values: Any
) -> None:
    """Run the class `job` of `module`. It is imported only here, so that --help is quick."""
    with console(quiet, resumable=not dry_run):
        with importing():
            from mfdask.cli import summary
            from mfdask.jobs.life_cycle import plan_job, run_job

            job_type = getattr(import_module(module), job)
        keywords = {"field": input, **flags.given(values)}
        action = plan_job if dry_run else run_job
        facts = summary.run_and_summarise(lambda: action(job_type, keywords), values["output"])
    summary.show(facts, as_json)
