"""``mfdask label``, ``mfdask fit`` and ``mfdask grains``."""

from functools import partial
from importlib import import_module
from typing import Any

import click

from mfdask.assembly.options import AssembleOptions
from mfdask.cli import flags
from mfdask.cli.console import console
from mfdask.cli.importing import importing
from mfdask.errors import warn
from mfdask.io.options import ReadOptions
from mfdask.jobs.options import FieldOptions, RunOptions
from mfdask.labelling.options import FIT_OPTIONS, LabelOptions
from mfdask.microstructure.options import GrainOptions
from mfdask.reconstruction.options import ParentOptions

_EACH_FIELD = (
    "Dimensions such as time or time,subject. Each index along them is labelled separately, with "
    "the same priors. With file, the inputs are separate fields"
)
_FOLDER = "OUTPUT is a folder with a result for each and table.csv"
_EACH_MAP = f"With file, the inputs are separate maps, and {_FOLDER}."


@click.command(cls=flags.Command)
@click.argument("input", nargs=-1, required=True, callback=flags.one_or_several)
@click.argument("output")
@flags.flags(LabelOptions)
@flags.flags(FieldOptions, help={"each": f"{_EACH_FIELD}, and {_FOLDER}."})
@flags.flags(ReadOptions)
@flags.flags(RunOptions)
@flags.dry_run
@flags.as_json
@flags.quiet
def label(**values: Any) -> None:
    """Label an image or a volume with the multiplicative filter.

    Each pixel of INPUT gets the label of one prior. A prior is a typical value of a class, such as
    a colour or a diffusion tensor. The filter prefers priors that are close to the pixel, and
    labels that the pixel's neighbours have. Several files are read as the channels of one field,
    or with --each file as separate fields.

    If OUTPUT ends in .zarr or .nc, it holds the whole result. If it ends in .nii.gz, .nrrd, .png,
    .tif, .ome.zarr or .npy, it holds only the labels.

    \b
    Example:
      mfdask label photo.png labels.zarr --priors 20 --auto
    """
    _run("mfdask.labelling.job", "LabelJob", **values)


@click.command(cls=flags.Command)
@click.argument("input", nargs=-1, required=True, callback=flags.one_or_several)
@click.argument("output", metavar="MODEL")
@flags.flags(LabelOptions, only=FIT_OPTIONS)
@flags.flags(FieldOptions, help={"each": f"{_EACH_FIELD}."})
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
@click.argument("input", nargs=-1, required=True, callback=flags.one_or_several)
@click.argument("output")
@flags.flags(GrainOptions)
@flags.flags(FieldOptions, only=["each", "region", "mask"], help={"each": _EACH_MAP})
@flags.flags(ReadOptions, without=["nodata"], ignored=["tensor_order"])
@flags.flags(RunOptions, ignored=["iterations_per_pass"])
@flags.dry_run
@flags.as_json
@flags.quiet
def grains(**values: Any) -> None:
    """Find and measure the grains of an EBSD map.

    Neighbouring points of INPUT with similar orientations form a grain. Unindexed and misindexed
    points are then given to the grains around them.

    If OUTPUT ends in .zarr or .nc, it holds the whole result. A .csv file holds only the table of
    grains, a .ctf, .ang, .dream3d or .vti file the cleaned map with its grain ids, a .geojson file
    the boundaries, and a .tif, .png or .npy file the grain ids.

    \b
    Example:
      mfdask grains map.ctf grains.zarr --threshold 10 --quality 'mad<1.2'
    """
    _run("mfdask.microstructure.job", "GrainsJob", **values)


@click.command(cls=flags.Command)
@click.argument("input", nargs=-1, required=True, callback=flags.one_or_several)
@click.argument("output")
@flags.flags(AssembleOptions)
@flags.flags(ReadOptions, without=["nodata", "tensor_order", "alpha"])
@flags.flags(RunOptions, without=["iterations_per_pass", "ome_version"])
@flags.dry_run
@flags.as_json
@flags.quiet
def assemble(**values: Any) -> None:
    """Join EBSD tiles or slices into one map.

    INPUT is a folder of maps, several files, or one volume. The maps are registered against each
    other. Tiles start from their coordinates, their stage positions, or the numbers in their
    names. Slices are shifted, and rotated where that fits clearly better.

    OUTPUT is a field for grains. It ends in .zarr or .nc, or in .ctf, .ang, .dream3d or .vti.

    \b
    Examples:
      mfdask assemble tiles/ map.zarr --layout tiles --offsets offsets.csv
      mfdask assemble sections/ volume.zarr --layout slices --z-step 0.2
    """
    _run("mfdask.assembly.job", "AssembleJob", **values)


@click.command(cls=flags.Command)
@click.argument("input", nargs=-1, required=True, callback=flags.one_or_several)
@click.argument("output")
@flags.flags(ParentOptions)
@flags.flags(FieldOptions, only=["each", "region", "mask"], help={"each": _EACH_MAP})
@flags.flags(ReadOptions, without=["nodata"], ignored=["tensor_order"])
@flags.flags(RunOptions, ignored=["iterations_per_pass"])
@flags.dry_run
@flags.as_json
@flags.quiet
def parents(**values: Any) -> None:
    """Reconstruct the parent grains of steel or titanium.

    These are the grains that INPUT had before its phase transformation. The orientation
    relationship is fitted to the map, and each child takes the parent that its neighbours share.

    OUTPUT is as for grains, with the parents as its grains. A whole result also has each point's
    variant, packet and misfit.

    \b
    Example:
      mfdask parents martensite.ctf austenite.zarr --relationship ks
    """
    _run("mfdask.reconstruction.job", "ParentsJob", **values)


def _run(
    module: str, job: str, *, input: Any, as_json: bool, quiet: bool, dry_run: bool, **values: Any
) -> None:
    """Run the class `job` of `module`. It is imported only here, so that --help is quick."""
    with console(quiet, resumable=not dry_run):
        with importing():
            from mfdask.cli import summary
            from mfdask.jobs.life_cycle import plan_job, run_job

            job_type = getattr(import_module(module), job)
        if isinstance(masks := values.get("mask"), tuple) and "file" not in str(values.get("each")):
            warn("only the last --mask is used; one for each input needs --each file")
            values["mask"] = masks[-1]
        keywords = {"field": input, **flags.given(values)}
        action = plan_job if dry_run else run_job
        summary_of = getattr(job_type, "summary", summary.result_summary)
        run = partial(action, job_type, keywords)
        facts = summary.run_and_summarise(run, values["output"], summary_of)
    summary.show(facts, as_json)
