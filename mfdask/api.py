"""The Python interface: xarray in, xarray out."""

import os
from collections.abc import Mapping, Sequence
from typing import Any

import xarray as xr

from mfdask.io.options import ReadOptions
from mfdask.jobs.arrays import as_array
from mfdask.jobs.session import Running
from mfdask.labelling.job import LabelJob
from mfdask.labelling.model import Method
from mfdask.manifolds import Manifold
from mfdask.microstructure.job import GrainsJob
from mfdask.microstructure.screening import GrainMethod


def open(
    path: Any,
    *,
    variable: str | None = None,
    tensor_order: str | None = None,
    symmetry: str | None = None,
    columns: str | None = None,
    angle_unit: str | None = None,
    z_step: float | None = None,
) -> xr.DataArray:
    """Open a file as a lazy field, which knows its manifold, its coordinates and its mask.

    Parameters
    ----------
    path
        A file, a folder of EBSD slices, a Zarr store (also at ``s3://``), or an orix CrystalMap.
    variable
        Which variable, image series or scan to take, where the file has several.
    tensor_order
        The order of a tensor's six components, where the data leave it unclear: ``"upper"``
        (FSL), ``"lower"`` (ANTs, DIPY) or ``"diag"`` (MRtrix).
    symmetry
        The Laue class of each phase, as in ``"m-3m,6/mmm"``, in place of the file's.
    columns
        The columns of an Euler table without names, as in ``"phi1,Phi,phi2,x,y,phase"``.
    angle_unit
        ``"degrees"`` or ``"radians"``, where an EBSD file does not say.
    z_step
        The distance between the slices of a stack, in the unit of x and y.

    Returns
    -------
    xarray.DataArray
        The grid's dimensions, then those of one pixel. Integer images stay integers.

    Raises
    ------
    InputError
        If the file cannot be read.
    """
    return as_array(
        path, ReadOptions(variable, tensor_order, symmetry, columns, angle_unit, z_step)
    )


def label(
    field: Any,
    priors: Any = None,
    *,
    manifold: str | Manifold | None = None,
    weights: str = "uniform:3",
    init_weights: str | None = None,
    epsilon: float = 1e-10,
    tolerance: float = 1e-3,
    max_iterations: int = 1000,
    cutoff: float | None = None,
    scale: float = 1.0,
    variant: str = "paper",
    mask: Any = None,
    seed: int = 0,
    polish: bool = False,
    refine: bool = False,
    samples: Sequence[Any] | None = None,
    sample_mean: str = "riemannian",
    ndim: int | None = None,
    symmetry: str | None = None,
    phase_distance: float | None = None,
    tensor_order: str | None = None,
    table: bool = False,
    soft: bool = False,
    objective: bool = False,
    output: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
    resume: bool = False,
    chunks: int | Sequence[int] | None = None,
    iterations_per_pass: int | None = None,
    workers: int | None = None,
    memory: str | int | None = None,
    scheduler: Any = None,
    cluster: str | os.PathLike[str] | Mapping[str, Any] | None = None,
) -> xr.Dataset:
    """Give each pixel the label of a prior, by the iterative multiplicative filter.

    Parameters
    ----------
    field
        An xarray, Dask or NumPy array, or a path: a grid of 1 to 3 axes, then the axes of one
        pixel. NaN marks a missing pixel, which is labelled from its neighbours. 8- and 16-bit
        integers are scaled to [0, 1].
    priors
        An array of shape (K, \\*pixel); a .npy or .csv file; an earlier result; a number to find in
        the data; ``"cube:8"``; ``"cover:10"``; or scribbles, an integer image that is 0 where
        nothing is marked. None for distances, probabilities and logits.
    manifold
        ``"euclidean"``, ``"cielab"``, ``"spd"``, ``"texture"``, ``"orientation"``,
        ``"distances"``, ``"probabilities"``, ``"logits"``, or a `Manifold`. By default what the
        field says, else Euclidean.
    weights, init_weights
        The neighbourhood of the iteration (ρ) and of the start (α, by default ρ):
        ``"uniform:5"``, ``"gaussian:0.8"``, ``"gaussian:2mm"``, ``"gaussian:0.5x1x1,size=3"`` or
        ``"nonlocal:neighbors=7,window=11"``. Wider ones give larger regions.
    epsilon
        The floor of the assignment, from 0 to below 1/K. A smaller one smooths more.
    tolerance, max_iterations
        Stop when the mean entropy is below the first, when nothing changes, or at the second.
    cutoff
        Distances count only up to this, so that outliers favour no label and far priors cost
        nothing. For orientations it is a misorientation in degrees; 15 is usual.
    scale
        Multiplies the distances. Larger values, up to a few hundred, trust the data more.
    variant
        ``"paper"``, ``"apss"``, ``"additive"``, ``"apss+additive"``, or a baseline: ``"nearest"``
        prior, or ``"simple"`` labeling, which smooths with the weights and takes the nearest.
    mask
        An array or file on the grid, non-zero inside the domain. Other pixels get the label -1.
    seed
        For the sample in which priors are found.
    polish
        Remove the seams that the filter leaves along borders under strong noise.
    refine
        Alternate the filter with moving each prior to the mean of its region.
    samples, sample_mean
        In place of `priors`: one example field or file per label, whose ``"riemannian"`` or
        ``"arithmetic"`` mean is its prior.
    ndim
        How many axes the grid has, where neither the field nor the priors say.
    symmetry, phase_distance
        For orientations: see `Orientation`.
    tensor_order
        For an array of six components per tensor: see `open`.
    table, soft, objective
        Add to the result each label's volume and mean; what ``result.mf.assignment()`` needs;
        F(W) after each iteration.
    output, overwrite, resume
        A .zarr path or URL to write the result to, with a checkpoint beside it until it is done.
        An existing one is refused without `overwrite`; `resume` goes on from a checkpoint.
    chunks, iterations_per_pass
        Planned by default. Chunks are rounded up to whole tiles. Neither changes the result.
    workers, memory
        Cores, and the budget for the whole job, such as ``"2GB"``. By default, what there is.
    scheduler, cluster
        ``"threads"``, ``"processes"``, a Client or an address; or a profile of a batch system.
        By default the current Dask client, else threads.

    Returns
    -------
    xarray.Dataset
        ``labels`` on the field's grid and coordinates, ``priors``, and ``entropy``, with the
        attributes ``iterations``, ``converged`` and ``stop_reason``. It is lazy with an `output`,
        and in memory without one.

    Raises
    ------
    InputError
        If the input or a parameter cannot be used.
    """
    return LabelJob(
        field,
        priors,
        samples=samples,
        manifold=manifold,
        mask=mask,
        ndim=ndim,
        phase_distance=phase_distance,
        table=table,
        soft=soft,
        reading=ReadOptions(tensor_order=tensor_order, symmetry=symmetry),
        method=Method(
            *(weights, init_weights, epsilon, tolerance, max_iterations, cutoff, scale, variant),
            *(polish, refine, objective, seed, sample_mean),
        ),
        running=Running(
            *(output, overwrite, resume, chunks, iterations_per_pass),
            *(workers, memory, scheduler, cluster),
        ),
    ).run()


def grains(
    field: Any,
    *,
    threshold: float = 5.0,
    min_size: int = 5,
    smoothing: float = 1.2,
    quality: str | None = None,
    max_gap: int = 6,
    mask: Any = None,
    symmetry: str | None = None,
    output: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
    resume: bool = False,
    chunks: int | Sequence[int] | None = None,
    workers: int | None = None,
    memory: str | int | None = None,
    scheduler: Any = None,
    cluster: str | os.PathLike[str] | Mapping[str, Any] | None = None,
) -> xr.Dataset:
    """Find the grains of an EBSD map, clean it, and measure the grains and their boundaries.

    Parameters
    ----------
    field
        A path, an orix CrystalMap, or an array: a grid of 2 or 3 axes, then a quaternion
        (w, x, y, z) and optionally its phase, from 1. NaN marks an unindexed point.
    threshold
        The misorientation, in degrees, that parts two grains. 2 to 15 is usual.
    min_size
        A grain of fewer pixels is given to the neighbour with which it shares the most border.
    smoothing
        The length, in pixels, over which a border is straightened where it runs through bad
        points; at most 5. Good points never change sides.
    quality
        What a point needs to count as indexed, such as ``"ci>0.1"`` or ``"mad<1.2,bc>40"``.
    max_gap
        The widest gap, in pixels, that is filled; at most 50. Wider ones stay wholly empty.
    mask
        An array or file on the grid, non-zero inside the domain.
    symmetry
        The Laue class of each phase, as in ``"m-3m,6/mmm"``, in place of the field's.
    output, overwrite, resume, chunks, workers, memory, scheduler, cluster
        As for `label`.

    Returns
    -------
    xarray.Dataset
        On the grid, ``grain_id``, the cleaned ``orientation`` and ``phase``, and ``status``; the
        tables ``grain_*`` and ``boundary_*``. It is lazy with an `output`, and in memory without.

    Raises
    ------
    InputError
        If the input or a parameter cannot be used.
    """
    return GrainsJob(
        field,
        mask,
        ReadOptions(symmetry=symmetry),
        GrainMethod(threshold, min_size, smoothing, quality, max_gap),
        Running(output, overwrite, resume, chunks, None, workers, memory, scheduler, cluster),
    ).run()
