"""The Python interface: xarray in, xarray out.

The signatures are written out so that editors and type checkers can read them. A test holds them
equal to the declared options.
"""

import os
from collections.abc import Mapping, Sequence
from typing import Any, Literal

import xarray as xr

from mfdask.assembly.job import AssembleJob
from mfdask.errors import InputError
from mfdask.io.options import AngleUnit, ReadOptions, TensorOrder
from mfdask.jobs.arrays import as_array
from mfdask.jobs.life_cycle import run_job
from mfdask.jobs.options import FieldOptions, ManifoldName, RunOptions
from mfdask.labelling.fit_job import FitJob
from mfdask.labelling.job import LabelJob
from mfdask.labelling.options import FIT_OPTIONS, FeatureKind, SampleMean, Variant
from mfdask.manifolds import Manifold
from mfdask.microstructure.job import GrainsJob
from mfdask.reconstruction.job import ParentsJob


def open(
    path: Any,
    *,
    variable: str | None = None,
    tensor_order: TensorOrder | None = None,
    symmetry: str | None = None,
    columns: str | None = None,
    angle_unit: AngleUnit | None = None,
    z_step: float | None = None,
    nodata: float | str | None = None,
    alpha: Literal["mask", "channel"] | None = None,
) -> xr.DataArray:
    """Open a file as a lazy field that knows its manifold, its coordinates and its mask.

    Parameters
    ----------
    path
        A file, a folder or pattern of numbered slices, the folder of FSL's eigen files, a Zarr
        store (also at ``s3://``), or an orix CrystalMap. A list of files gives their channels.
    variable
        Which variable, image series or EBSD scan to read, if the file has several. Variables with
        commas between them become the channels of one field.
    tensor_order
        The order of a tensor's six components: ``"upper"`` (FSL), ``"lower"`` (ANTs, DIPY) or
        ``"diag"`` (MRtrix). With ``"none"`` they are six plain channels. By default the order is
        found from the data.
    symmetry
        The Laue class of each crystal phase, as in ``"m-3m,6/mmm"``, or one class for all phases.
        It overrides what the file says.
    columns
        The columns of a table of Euler angles that has no header, as in
        ``"phi1,Phi,phi2,x,y,phase"``.
    angle_unit
        The unit of the Euler angles in an EBSD file: ``"degrees"`` or ``"radians"``. It overrides
        the usual unit of the format.
    z_step
        The distance between the slices of a stack, in the unit of x and y.
    nodata
        The value of the pixels that lie outside the domain, which may be NaN. By default it is
        what the file says, and ``"none"`` ignores that. The field has it as an attribute.
    alpha
        Whether an image's alpha channel is its ``"mask"``, or a ``"channel"`` such as near
        infrared. By default it is the mask, except in a GeoTIFF that is mostly half transparent.

    Returns
    -------
    xarray.DataArray
        The field. Its dimensions are those of the grid, and then those of one pixel. An image of
        integers keeps its type.

    Raises
    ------
    InputError
        If the file cannot be read.

    Examples
    --------
    >>> import mfdask
    >>> from PIL import Image
    >>> Image.new("RGB", (60, 40), "orange").save("photo.png")
    >>> field = mfdask.open("photo.png")
    >>> dict(field.sizes)
    {'y': 40, 'x': 60, 'channel': 3}
    """
    return as_array(path, ReadOptions.take(dict(locals())))


def label(
    field: Any,
    priors: Any = None,
    *,
    manifold: ManifoldName | Manifold | None = None,
    auto: bool = False,
    features: FeatureKind | None = None,
    position: bool = False,
    weights: str | None = None,
    init_weights: str | None = None,
    epsilon: float = 1e-10,
    tolerance: float = 1e-3,
    max_iterations: int = 1000,
    cutoff: float | None = None,
    scale: float | None = None,
    variant: Variant = "paper",
    region: str | Mapping[str, slice | tuple[int, int]] | None = None,
    mask: Any = None,
    seed: int = 0,
    polish: bool | None = None,
    refine: bool = False,
    samples: Sequence[Any] | None = None,
    sample_mean: SampleMean = "riemannian",
    ndim: int | None = None,
    each: str | Sequence[str] | None = None,
    channel_dim: str | None = None,
    symmetry: str | None = None,
    phase_distance: float | None = None,
    tensor_order: TensorOrder | None = None,
    nodata: float | str | None = None,
    alpha: Literal["mask", "channel"] | None = None,
    table: bool = False,
    objects: bool = False,
    min_size: int | None = None,
    soft: bool = False,
    objective: bool = False,
    output: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
    resume: bool = False,
    ome_version: Literal["0.4", "0.5"] | None = None,
    chunks: int | Sequence[int] | None = None,
    iterations_per_pass: int | None = None,
    workers: int | None = None,
    memory: str | int | None = None,
    scheduler: Any = None,
    cluster: str | os.PathLike[str] | Mapping[str, Any] | None = None,
) -> xr.Dataset:
    """Label an image or a volume with the iterative multiplicative filter.

    Each pixel gets the label of one prior. A prior is a typical value of a class, such as a colour
    or a diffusion tensor. The filter prefers priors that are close to the pixel, and labels that
    the pixel's neighbours have.

    Parameters
    ----------
    field
        An xarray, Dask or NumPy array, or a path. Its first one to three axes are the grid, and
        the others form one pixel. NaN marks a missing pixel, which is labelled from its
        neighbours. Integers of 8 and 16 bits are scaled to [0, 1]. Complex numbers are only for
        Hermitian matrices on the manifold ``"spd"``. The variables of a Dataset, or a list of
        files, become the channels of one field.
    priors
        How many priors to learn from the data, such as 20. It can also be an array or a .npy or
        .csv file with one prior per row, an earlier result, ``"cube:8"`` for 8 values per colour
        channel, ``"cover:10"`` for pixels that are at least 10 apart, or scribbles: an image of
        class numbers that is 0 where nothing is marked, or a GeoJSON file. Distances,
        probabilities and logits take no priors.
    manifold
        What a pixel is, which decides how distances are measured: ``"euclidean"``, ``"cielab"``,
        ``"spd"``, ``"eigenvalues"`` for the size and shape of tensors, ``"axis"`` for directions
        without a sign, ``"texture"``, ``"orientation"``, ``"distances"``, ``"probabilities"``,
        ``"logits"``, or a `Manifold`. By default it is what the field says, or else Euclidean.
    auto
        Whether to choose `weights`, `scale`, `cutoff` and `polish` from the data, and to fit the
        shapes of the classes where that helps. Those that you give are kept. The result's
        attributes record the choice. Give that result as `priors` to carry it to another field.
    features
        What a drawn class is known by: ``"value"`` for a pixel's own value, or ``"context"`` for
        its surroundings too, which implies `auto`. With `auto`, held-out marks decide by default.
    position
        Whether to keep a drawn class near its marks, or to learn compact parcels. This implies
        `auto`. Such a model is refused on another grid.
    weights
        The neighbourhood over which labels are averaged, which the paper calls ρ. A wider one
        gives larger regions. Examples are ``"uniform:5"``, ``"gaussian:0.8"``, ``"gaussian:2mm"``,
        ``"gaussian:0.5x1x1,size=3"`` and ``"nonlocal:neighbors=7,window=11"``. Without `auto`,
        the default is ``"uniform:3"``.
    init_weights
        The neighbourhood over which the distances are averaged before the first iteration, which
        the paper calls α. By default it is the same as `weights`.
    epsilon
        The least probability that a label keeps in a pixel. It can be 0, and must be below 1/K for
        K priors. A smaller one smooths more.
    tolerance
        The filter stops when the mean entropy of the pixels' label probabilities is below this. It
        also stops when nothing changes any more.
    max_iterations
        The filter stops after this many iterations, with a warning, even if it has not converged.
    cutoff
        Larger distances count as this much, so that an outlier favours no label and far priors
        cost no time. For orientations it is a misorientation in degrees, and 15 is usual.
    scale
        A factor for all distances. A larger one, up to a few hundred, follows the data more and
        smooths less. Without `auto`, the default is 1.
    variant
        Which form of the filter to run: ``"paper"``, ``"apss"``, ``"additive"`` or
        ``"apss+additive"``. Two baselines do not iterate: ``"nearest"`` takes each pixel's nearest
        prior, and ``"simple"`` first smooths with the weights.
    region
        A box of indices to work on, as in ``"y=100:612,x=0:512"`` or ``{"y": slice(100, 612)}``.
        The mask and the marks are cut alike, and the result keeps its place in space.
    mask
        An array or a file, which is placed on the field by its position, or a GeoJSON file. Pixels
        where it is 0 are left out, and get the label -1.
    seed
        The random seed for the sample of pixels from which priors are learned.
    polish
        Whether to remove the thin strips of wrong labels that strong noise leaves along borders.
        Without `auto`, the default is not to.
    refine
        Whether to move each prior to the mean of its region and filter again, until the priors
        settle.
    samples
        One example field or file for each label, whose mean becomes a prior. Give either this or
        `priors`.
    sample_mean
        Which mean of each of the `samples` to take: ``"riemannian"`` or ``"arithmetic"``.
    ndim
        How many axes the grid has, if neither the field nor the priors say. Those of `each` do
        not count.
    each
        A dimension or a list of them, such as ``"time"``. Each index along them selects a slice,
        which is labelled apart and stops for itself. All slices share the priors. With ``"file"``,
        `field` is a list or a pattern of paths, `mask` may be one too, and `output` is a folder
        that gets a result for each and ``table.csv``. That table is returned, along ``row``. If
        some files fail, the others are finished before the error is raised.
    channel_dim
        The dimension that holds the components of a pixel. By default it is one with a name such
        as ``band``, ``variable`` or ``wavelength``, or else a short last one.
    symmetry
        For orientations, the Laue class of each crystal phase, as in ``"m-3m,6/mmm"``.
    phase_distance
        For orientations, the distance between two different crystal phases. By default it is 1.
    tensor_order
        The order of the components, if a tensor is given as six numbers. `open` lists the orders.
    nodata
        Pixels of this value, which may be NaN, are left out and get the label -1. By default it is
        the value that the file or the array's attributes declare, and ``"none"`` ignores that.
    alpha
        Whether an image's alpha channel is its ``"mask"`` or a ``"channel"``, as for `open`.
    table
        Whether to add each label's volume and mean to the result.
    objects
        Whether to number the connected regions of each label in ``object_id``, and to add a table
        along ``object`` with their labels, sizes, centroids and bounding boxes.
    min_size
        A connected region with fewer pixels takes the label of the neighbour with which it has the
        longest border.
    soft
        Whether to keep the filter's final state, from which ``result.mf.assignment()`` computes
        each pixel's label probabilities.
    objective
        Whether to record the paper's objective function F(W) after each iteration.
    output
        A .zarr path or URL, or a .nc file, to write the result to. Formats such as .tif get only
        the labels. A checkpoint lies beside it until the job ends.
    overwrite
        Whether to replace an existing `output`. The old one stays until the new one is complete.
    resume
        Whether to continue an interrupted job from its checkpoint, if there is one.
    ome_version
        The version of an `output` that ends in .ome.zarr. By default it is 0.5, and 0.4 is for
        viewers that lack Zarr 3.
    chunks
        The size of a chunk in pixels, as one number or one for each axis. It is rounded up to
        whole tiles. By default it is chosen to fit the memory. It does not change the result.
    iterations_per_pass
        The most iterations between two checkpoints. It does not change the result.
    workers
        How many cores to use. By default all are used.
    memory
        The most memory that the whole job may use, such as ``"2GB"``. By default it is what is
        free.
    scheduler
        Where the work runs: ``"threads"``, ``"processes"``, a Dask client or cluster, a runner of
        dask-jobqueue, or the address or file of a scheduler. By default it is the current Dask
        client, or else threads.
    cluster
        A profile that says how to get workers from a batch system, as a TOML file or a dictionary.

    Returns
    -------
    xarray.Dataset
        It holds ``labels`` on the field's grid and coordinates, ``priors`` and ``entropy``. The
        attributes ``iterations``, ``converged`` and ``stop_reason`` say how the run ended. With an
        `output` it is lazy, and without one it is in memory.

    Raises
    ------
    InputError
        If the input or a parameter cannot be used.

    Examples
    --------
    The left half of this image is red and the right half is blue, but for one wrong pixel.

    >>> import mfdask
    >>> import numpy as np
    >>> red, blue = [1.0, 0.0, 0.0], [0.0, 0.0, 1.0]
    >>> image = np.array([[red] * 4 + [blue] * 4] * 5)
    >>> image[2, 1] = blue
    >>> result = mfdask.label(image, [red, blue])
    >>> result["labels"].values[2].tolist()
    [0, 0, 0, 0, 1, 1, 1, 1]
    """
    return run_job(LabelJob, locals())


def fit(
    field: Any,
    priors: Any = None,
    *,
    output: str | os.PathLike[str] | None = None,
    **options: Any,
) -> xr.Dataset:
    """Find the priors and the settings as `label` would, and label nothing.

    With marks, only the parts of the field near them and a small sample are read.

    Parameters
    ----------
    field
        An array or a path, as for `label`.
    priors
        Marks, the number of priors to learn, or any other priors of `label`.
    output
        A .zarr path or URL, or a .nc file, to write the model to.
    **options
        Those keywords of `label` that describe the field, the priors or the workers, and `auto`,
        `weights`, `init_weights`, `scale`, `cutoff` and `polish`.

    Returns
    -------
    xarray.Dataset
        The model, as plain arrays. Give it to `label` as `priors`.

    Raises
    ------
    InputError
        If the input or a parameter cannot be used.

    Examples
    --------
    >>> import mfdask
    >>> import numpy as np
    >>> model = mfdask.fit(np.repeat([[0.0, 1.0]], 8, axis=1).repeat(8, axis=0), 2, ndim=2)
    >>> mfdask.label(np.ones((2, 3)), model)["priors"].values.max().item()
    1.0
    """
    shared = (*FieldOptions.declared(), *ReadOptions.declared(), *RunOptions.declared())
    if unknown := options.keys() - {*FIT_OPTIONS, *shared}:
        raise TypeError(f"fit() got an unexpected keyword argument {min(unknown)!r}")
    return run_job(FitJob, {"field": field, "priors": priors, "output": output, **options})


def assemble(
    maps: Any,
    *,
    layout: Literal["tiles", "slices"] | None = None,
    overlap: float | None = None,
    straighten: bool = False,
    offsets: str | os.PathLike[str] | None = None,
    variable: str | None = None,
    symmetry: str | None = None,
    columns: str | None = None,
    angle_unit: AngleUnit | None = None,
    z_step: float | None = None,
    output: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
    resume: bool = False,
    chunks: int | Sequence[int] | None = None,
    workers: int | None = None,
    memory: str | int | None = None,
    scheduler: Any = None,
    cluster: str | os.PathLike[str] | Mapping[str, Any] | None = None,
) -> xr.DataArray:
    """Register EBSD maps against each other, and join them into one field.

    Where tiles overlap, each point is the better of the measurements. Nothing is averaged.

    Parameters
    ----------
    maps
        A folder of maps or a pattern, a list of these or of files or fields, or one volume.
    layout
        What the maps are: ``"tiles"`` of one map, or ``"slices"`` of a volume. It must be given.
        Tiles start from their coordinates, their stage positions, or the numbers in their names.
        The names of a list of fields count from 0.
    overlap
        About how much of its width a tile shares with the next, by default 0.1. It is for tiles
        that do not state their position.
    straighten
        Whether to take out a shift that is the same between all slices. That corrects a steady
        drift, but makes slanted grains upright.
    offsets
        A .csv file for the place of each map in the field, in pixels.
    variable
        Which scan to read from each file, as for `open`.
    symmetry
        The Laue class of each crystal phase, as for `open`.
    columns
        The columns of tables that have no header, as for `open`.
    angle_unit
        The unit of the Euler angles in the files, as for `open`.
    z_step
        The distance between the slices, in the unit of x and y.
    output
        A .zarr path or URL, or an EBSD file, to write the field to. A checkpoint lies beside it
        until the job ends.
    overwrite
        Whether to replace an existing `output`. The old one stays until the new one is complete.
    resume
        Whether to continue an interrupted job from its checkpoint, if there is one.
    chunks
        The size of a chunk in pixels, as one number or one for each axis. By default it is chosen
        to fit the memory. It does not change the result.
    workers
        How many cores to use. By default all are used.
    memory
        The most memory that the job may use, such as ``"2GB"``. By default it is what is free.
    scheduler
        Where the work runs: ``"threads"``, ``"processes"``, a Dask client or cluster, a runner of
        dask-jobqueue, or the address or file of a scheduler. By default it is the current Dask
        client, or else threads.
    cluster
        A profile that says how to get workers from a batch system, as a TOML file or a dictionary.

    Returns
    -------
    xarray.DataArray
        The field, as `open` would return it. Its attribute ``assembly`` has the ``offset`` of each
        map and the ``agreement`` of each pair. With an `output` it is lazy, and without one it is
        in memory.

    Raises
    ------
    InputError
        If the maps or a parameter cannot be used.

    Examples
    --------
    These two tiles share 12 columns of a map of square grains.

    >>> import mfdask
    >>> import numpy as np
    >>> from scipy.spatial.transform import Rotation
    >>> grains = Rotation.random(160, 0).as_quat().reshape(8, 20, 4)
    >>> whole = grains.repeat(5, axis=0).repeat(5, axis=1)
    >>> tiles = [whole[:, :56], whole[:, 44:]]
    >>> field = mfdask.assemble(tiles, layout="tiles", symmetry="m-3m")
    >>> field.attrs["assembly"]["offset"]
    [[0.0, 0.0], [0.0, 44.0]]
    """
    keywords = dict(locals(), field=maps)
    del keywords["maps"]
    if str(output).lower().endswith(".vti"):
        raise InputError(f"{output} could not be opened again; write .zarr, and use mfdask convert")
    outcome = run_job(AssembleJob, keywords)
    if "field" not in outcome:
        return open(output).assign_attrs(assembly=outcome.attrs["assembly"])
    return outcome["field"]


def grains(
    field: Any,
    *,
    threshold: float = 5.0,
    min_size: int = 5,
    smoothing: float = 1.2,
    quality: str | None = None,
    max_gap: int = 6,
    absent: Literal["unindexed", "empty"] = "unindexed",
    zero_angles: Literal["indexed", "unindexed"] | None = None,
    pseudo_symmetry: str | Sequence[str] | None = None,
    maps: str | Sequence[str] | None = None,
    kam_order: int = 1,
    kam_limit: float | None = None,
    twins: str | Sequence[str] | None = None,
    each: Literal["file"] | None = None,
    region: str | Mapping[str, slice | tuple[int, int]] | None = None,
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
    """Find the grains of an EBSD map, clean the map, and measure the grains and their boundaries.

    Neighbouring points with similar orientations form a grain. Unindexed and misindexed points are
    then given to the grains around them.

    Parameters
    ----------
    field
        A path, an orix CrystalMap, or an array. An array has a grid of two or three axes, and then
        an axis with a quaternion (w, x, y, z) and optionally its phase, counted from 1. NaN marks
        an unindexed point.
    threshold
        The grain boundary threshold angle, in degrees. Values from 2 to 15 are usual.
    min_size
        A grain with fewer pixels joins the neighbour with which it has the longest boundary.
    smoothing
        The length in pixels over which a boundary is straightened where it runs through unindexed
        or misindexed points. The limit is 5. Well-indexed points never change sides.
    quality
        A condition such as ``"ci>0.1"`` or ``"mad<1.2,bc>40"``. Points that do not meet it are
        treated as unindexed.
    max_gap
        The widest unindexed gap that is filled, in pixels. Wider ones stay wholly empty. The limit
        is 50.
    absent
        How to treat the cells that an EBSD file does not list: like unindexed points, or as cells
        that are never filled. The area outside the scan stays empty either way.
    zero_angles
        How to treat points with the Euler angles 0, 0, 0, which some programs write where indexing
        has failed. By default the data decide.
    pseudo_symmetry
        One or several rotations that the indexing confuses, each as an angle in degrees and a
        crystal axis, such as ``"60:100"`` or ``"Forsterite=60:100"``. Each point takes the variant
        that its neighbourhood has. With ``"none"``, wrong phases are not corrected either.
    maps
        Further maps, as in ``"kam,grod"``. ``kam`` is the kernel average misorientation, and comes
        with ``grain_kam``. ``grod`` is each point's misorientation to its grain's mean.
    kam_order
        Neighbour order of the KAM kernel, up to 10: 1 takes the nearest neighbours.
    kam_limit
        KAM leaves out the neighbours whose misorientation is above this angle, in degrees.
    twins
        One or several twin laws, each a CSL type such as ``"sigma3"``, or an angle and a crystal
        axis as in ``"86.3:11-20"``. They add ``boundary_twin``, ``grain_parent`` and the attribute
        ``twin_fraction``.
    each
        With ``"file"``, `field` is a list or a pattern of paths, and `output` a folder, as for
        `label`. The table has a row of statistics for each map.
    region
        A box of indices to work on, as for `label`.
    mask
        An array or a file, as for `label`. Pixels where it is 0 are left out.
    symmetry
        The Laue class of each crystal phase, as in ``"m-3m,6/mmm"``, or one class for all phases.
        It overrides what the field says.
    output
        A .zarr path or URL to write the result to. A checkpoint lies beside it until the job ends.
    overwrite
        Whether to replace an existing `output`. The old one stays until the new one is complete.
    resume
        Whether to continue an interrupted job from its checkpoint, if there is one.
    chunks
        The size of a chunk in pixels, as one number or one for each axis. By default it is chosen
        to fit the memory. It does not change the result.
    workers
        How many cores to use. By default all are used.
    memory
        The most memory that the job may use, such as ``"2GB"``. By default it is what is free.
    scheduler
        Where the work runs: ``"threads"``, ``"processes"``, a Dask client or cluster, a runner of
        dask-jobqueue, or the address or file of a scheduler. By default it is the current Dask
        client, or else threads.
    cluster
        A profile that says how to get workers from a batch system, as a TOML file or a dictionary.

    Returns
    -------
    xarray.Dataset
        On the grid it holds ``grain_id``, the cleaned ``orientation`` and ``phase``, and
        ``status``. The variables ``grain_*`` and ``boundary_*`` are the columns of two tables.
        With an `output` it is lazy, and without one it is in memory.

    Raises
    ------
    InputError
        If the input or a parameter cannot be used.

    Examples
    --------
    This map has two cubic grains that are 30° apart, and one unindexed point.

    >>> import mfdask
    >>> import numpy as np
    >>> half = np.radians(30) / 2
    >>> quaternions = np.zeros((10, 20, 4))
    >>> quaternions[:, :8] = 1, 0, 0, 0
    >>> quaternions[:, 8:] = np.cos(half), 0, 0, np.sin(half)
    >>> quaternions[4, 3] = np.nan
    >>> result = mfdask.grains(quaternions, symmetry="m-3m")
    >>> result["grain_pixels"].values.tolist()
    [80, 120]
    >>> result["boundary_misorientation"].values.round(1).tolist()
    [30.0]
    """
    return run_job(GrainsJob, locals())


def parents(
    field: Any,
    *,
    relationship: str | None = None,
    fit_relationship: bool = True,
    child_phase: str | int | None = None,
    parent_phase: str | int | None = None,
    parent_threshold: float | None = None,
    threshold: float = 3.0,
    min_size: int = 5,
    smoothing: float = 1.2,
    quality: str | None = None,
    max_gap: int = 6,
    absent: Literal["unindexed", "empty"] = "unindexed",
    zero_angles: Literal["indexed", "unindexed"] | None = None,
    pseudo_symmetry: str | Sequence[str] | None = None,
    maps: str | Sequence[str] | None = None,
    kam_order: int = 1,
    kam_limit: float | None = None,
    twins: str | Sequence[str] | None = None,
    each: Literal["file"] | None = None,
    region: str | Mapping[str, slice | tuple[int, int]] | None = None,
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
    """Reconstruct the grains that a map of steel or titanium had before it transformed.

    The orientation relationship is fitted to the boundaries between the children. Each child then
    takes the parent that its neighbours share, and retained parent phase counts as evidence.

    Parameters
    ----------
    field
        A path, an orix CrystalMap, or an array, as for `grains`.
    relationship
        The orientation relationship from which the fit starts: ``"ks"`` (Kurdjumov-Sachs), ``"nw"``
        (Nishiyama-Wassermann), ``"gt"`` (Greninger-Troiano), ``"burgers"``, or the parallel planes
        and directions of parent and child, as in ``"(111)[-101]=(011)[-1-11]"``. By default it is
        ``"ks"`` for cubic phases, and ``"burgers"`` for hexagonal ones.
    fit_relationship
        Whether to fit the relationship to the boundaries of the map.
    child_phase
        The name or number of the phase that the transformation has made. By default it is the one
        that suits the relationship.
    parent_phase
        The name or number of the retained parent phase, or ``"new"`` to add a cubic one. By default
        it is the one that suits the relationship, or else a new one.
    parent_threshold
        Neighbours whose parents differ by less than this angle, in degrees, belong to one parent
        grain. By default it is 6 to 10, by the scatter of the children. The limit is 20.
    threshold
        The threshold angle for the boundaries between children, in degrees.
    min_size
        As for `grains`.
    smoothing
        As for `grains`.
    quality
        As for `grains`.
    max_gap
        As for `grains`.
    absent
        As for `grains`.
    zero_angles
        As for `grains`.
    pseudo_symmetry
        As for `grains`.
    maps
        Further maps of the parent orientations, as for `grains`.
    kam_order
        As for `grains`.
    kam_limit
        As for `grains`.
    twins
        Twin laws for the boundaries between the parent grains, as for `grains`.
    each
        With ``"file"``, `field` is a list or a pattern of paths, as for `grains`.
    region
        As for `grains`.
    mask
        As for `grains`.
    symmetry
        As for `grains`.
    output
        As for `grains`.
    overwrite
        As for `grains`.
    resume
        As for `grains`.
    chunks
        As for `grains`.
    workers
        As for `grains`.
    memory
        As for `grains`.
    scheduler
        As for `grains`.
    cluster
        As for `grains`.

    Returns
    -------
    xarray.Dataset
        A result of `grains`, whose ``grain_id`` and ``orientation`` are those of the parents.
        Children that fit no parent stay as they are. It also has the maps ``variant``, ``packet``
        and ``misfit``, and its attributes say how well the relationship fits.

    Raises
    ------
    InputError
        If the input or a parameter cannot be used.

    Examples
    --------
    This map has 24 stripes, which are the variants of one parent with the cube orientation.

    >>> import mfdask
    >>> import numpy as np
    >>> from scipy.spatial.transform import Rotation
    >>> parallel = [[1, 1, 1], [-1, 0, 1]], [[0, 1, 1], [-1, -1, 1]]
    >>> ks, _ = Rotation.align_vectors(*parallel, weights=[np.inf, 1])
    >>> variants = (Rotation.create_group("O") * ks).as_quat(scalar_first=True)
    >>> stripes = np.tile(variants.repeat(4, axis=0), (10, 1, 1))
    >>> result = mfdask.parents(stripes, relationship="ks", symmetry="m-3m")
    >>> result["grain_pixels"].values.tolist()
    [960]
    >>> len(np.unique(result["variant"]))
    24
    """
    return run_job(ParentsJob, locals())
