"""A job with `auto` has one answer, which a checkpoint keeps and a result carries on."""

import tracemalloc

import dask.array as da
import numpy as np
import pytest
import xarray as xr
from distributed import Client, LocalCluster
from scipy import stats
from scipy.spatial.transform import Rotation

import mfdask
from benchmarks.auto_fields import random_marks, stretched_colours
from mfdask import InputError
from mfdask.engine.sources import PixelArray
from mfdask.io.arrays.computing import read_from
from mfdask.labelling.auto import crops
from mfdask.labelling.auto.chooser import Chooser
from mfdask.manifolds import class_shapes
from pipelines import generated
from tests.auto.test_choices import stripes
from tests.cases import assert_identical
from tests.operations.faults import Crash, stopping_after
from tests.operations.helpers import invoke


def tensors_of_any_size(seed=0):
    """Tensors whose size is noise, so that only fitted shapes tell the classes apart."""
    field, _, truth = generated.tensors((64, 80), 8, 4, 0.1, seed=0)
    sizes = np.exp(np.random.default_rng(seed).normal(0, 2, (64, 80, 1, 1)))
    return (field * sizes).astype("f4"), truth + 1


def jobs():
    colours = stretched_colours(80)
    tensors, truth = tensors_of_any_size()
    return {
        "marks": {"field": colours.field, "priors": colours.marks[0]},
        "learned": {"field": colours.field, "priors": 6},
        "refined": {"field": colours.field, "priors": 6, "refine": True},
        "tensors": {"field": tensors, "priors": random_marks(truth, 3, 4, 0), "manifold": "spd"},
        "texture": {"field": stripes((96, 112))[0], "priors": 3, "manifold": "texture"},
    }


JOBS = jobs()


@pytest.mark.parametrize("name", JOBS)
def test_chunks_workers_and_resuming_change_nothing(name, tmp_path, monkeypatch):
    # These fields are then too large to be tried as a whole.
    monkeypatch.setattr(crops, "_MOST_PIXELS", 2048)
    job = JOBS[name] | {"auto": True}
    whole = mfdask.label(**job, workers=1)
    assert "shape_basis" in whole
    job |= {"output": tmp_path / "out.zarr", "chunks": 48, "iterations_per_pass": 3, "workers": 2}
    with stopping_after(1), pytest.raises(Crash):
        mfdask.label(**job)
    monkeypatch.delattr(Chooser, "choose")
    resumed = mfdask.label(**job, resume=True)
    assert_identical(resumed, whole)
    assert resumed.auto_choice == whole.auto_choice
    assert_identical(mfdask.label(**job, resume=True), whole)


@pytest.mark.parametrize("other", [{"auto": False}, {"weights": "uniform:3"}, {"polish": False}])
def test_a_result_with_other_options_is_not_taken_for_the_job(other, tmp_path):
    field, priors, _ = generated.colours((32, 32), 6, 4, 0.2)
    mfdask.label(field, priors, auto=True, output=tmp_path / "out.zarr")
    with pytest.raises(InputError, match="another job"):
        mfdask.label(
            field, priors, **{"auto": True} | other, output=tmp_path / "out.zarr", resume=True
        )


@pytest.mark.parametrize("name", ["learned", "texture"])
def test_a_result_carries_its_whole_model(name, tmp_path):
    first = mfdask.label(**JOBS[name], auto=True, output=tmp_path / "first.zarr")
    for auto in (False, True):
        again = mfdask.label(**JOBS[name] | {"priors": tmp_path / "first.zarr"}, auto=auto)
        assert_identical(again, first)
    changed = mfdask.label(**JOBS[name] | {"priors": first}, weights="uniform:3")
    assert (changed.attrs["weights"], changed.scale) == ("uniform:3", first.scale)
    with pytest.raises(InputError, match="leave out the cutoff"):
        mfdask.label(**JOBS[name] | {"priors": first}, cutoff=1)


def test_shapes_are_carried_into_the_frame_of_other_tensors():
    turn = Rotation.from_rotvec([0.4, 0.9, -0.3]).as_matrix()
    job = JOBS["tensors"]
    first = xr.DataArray(job["field"], attrs={"tensor_to_world": np.eye(3).tolist()})
    model = mfdask.label(**job | {"field": first}, auto=True)
    field, truth = tensors_of_any_size(seed=1)
    second = xr.DataArray(turn.T @ field @ turn, attrs={"tensor_to_world": turn.tolist()})
    assert (mfdask.label(second, model, manifold="spd").labels == truth).mean() > 0.99


def test_the_command_plans_and_keeps_a_negative_flag(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("field.npy", generated.colours((64, 64), 8, 4, 0.4).field)
    words = ["label", "field.npy", "out.zarr", "--priors", 4, "--auto"]
    assert "Auto chose" in invoke(*words, "--dry-run").stderr
    assert invoke(*words).exit_code == 0
    assert xr.open_zarr("out.zarr").polish
    assert invoke(*words, "--no-polish", "--overwrite").exit_code == 0
    assert not xr.open_zarr("out.zarr").polish


@pytest.mark.parametrize("seed", range(3))
def test_the_distance_to_a_shape_is_the_negative_log_likelihood_of_scipy(seed):
    rng = np.random.default_rng(seed)
    field, priors, _ = generated.tensors((5, 7), 3, 3, 0.5, seed)
    points, manifold = field.reshape(-1, 3, 3).astype(float), mfdask.SPD()
    points = (points + points.swapaxes(1, 2)) / 2
    basis, factors = rng.normal(size=(4, 9)), rng.normal(size=(3, 4, 6))
    scatters = factors @ factors.swapaxes(1, 2)
    whitening = np.linalg.inv(np.linalg.cholesky(scatters))
    shapes = class_shapes.ClassShapes(class_shapes.origin_at(manifold, priors[0]), basis, whitening)
    x, centres = (manifold.log(each, priors[0]) @ basis.T for each in (points, priors))
    expected = [
        -stats.multivariate_t(centre, scatter, df=8).logpdf(x)
        for centre, scatter in zip(centres, scatters, strict=True)
    ]
    assert np.ptp(shapes.distance_function(manifold, priors)(points) - expected) < 1e-5


def test_a_result_carries_its_manifold_and_a_table_its_features(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    job = JOBS["texture"]
    first = mfdask.label(**job, auto=True, output="first.zarr")
    assert_identical(mfdask.label(job["field"], "first.zarr"), first)
    assert invoke("convert", "first.zarr", "priors.csv", "--what", "priors").exit_code == 0
    from_table = mfdask.label(**job | {"priors": "priors.csv"}, auto=True)
    assert (from_table.labels == first.labels).mean() > 0.9


def test_a_crop_reads_only_the_stored_chunks_that_it_touches():
    values = np.random.default_rng(0).random((64, 64, 4))
    read = []

    def block_at(block_id):
        read.append(block_id)
        return values[
            tuple(slice(n * i, n * i + n) for n, i in zip((16, 16, 2), block_id, strict=True))
        ]

    lazy = da.map_blocks(block_at, chunks=((16,) * 4, (16,) * 4, (2, 2)), meta=values[:0, :0, :0])
    box = np.s_[10:20, 35:45]
    np.testing.assert_array_equal(read_from(PixelArray(lazy, 2).parts, box), values[box])
    assert sorted(read) == [(0, 2, 0), (0, 2, 1), (1, 2, 0), (1, 2, 1)]


def test_a_cluster_with_a_persisted_field_gives_the_same_result():
    job = JOBS["marks"] | {"auto": True}
    alone = mfdask.label(**job)
    loopback = dict.fromkeys(["dashboard_address", "worker_dashboard_address"], "127.0.0.1:0")
    cluster = LocalCluster(
        n_workers=2,
        threads_per_worker=1,
        processes=False,
        host="127.0.0.1",
        protocol="tcp",
        **loopback,
    )
    with cluster, Client(cluster):
        field = da.from_array(job["field"], (30, 50, 3)).persist()
        assert_identical(mfdask.label(**job | {"field": field}, chunks=48), alone)


def test_a_dry_run_for_other_processes_starts_none(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delattr(Chooser, "survey")
    np.save("field.npy", generated.colours((64, 64), 8, 4, 0.4).field)
    words = ["label", "field.npy", "out.zarr", "--priors", 4, "--auto", "--dry-run"]
    outcome = invoke(*words, "--scheduler", "processes", "--workers", 1, "--memory", "2GB")
    assert outcome.exit_code == 0
    assert "Auto chooses the settings when the job runs" in outcome.stderr


@pytest.mark.parametrize("from_marks", [False, True])
def test_many_bands_fit_into_a_small_budget(from_marks):
    rng = np.random.default_rng(0)
    classes = np.indices((145, 145))[1] // 50
    field = (1000 * rng.random((3, 200))[classes] + 300 * rng.random((145, 145, 200))).astype("u2")
    priors = np.where(np.arange(145)[:, None] % 40, 0, classes + 1) if from_marks else 3
    tracemalloc.start()
    try:
        result = mfdask.label(field, priors, auto=True, ndim=2, memory="700MB")
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert len(np.unique(3 * result["labels"].values + classes)) == 3
    # The budget leaves 270 MB for data.
    assert peak < 270e6
