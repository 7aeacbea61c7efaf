"""Labels, entropies and iteration counts do not depend on how a job is cut up or run."""

from functools import cache

import dask.array as da
import numpy as np
import pytest
from distributed import Client, LocalCluster
from hypothesis import given, settings
from hypothesis import strategies as st

import mfdask
from tests.cases import assert_identical, case

# Each job has a kind of test data, the shape of its grid, and its options.
JOBS = {
    "plain": ("euclidean", (65, 97), {"weights": "uniform:5"}),
    "line": ("euclidean", (321,), {"weights": "uniform:7"}),
    "volume": ("spd3", (17, 18, 33), {"weights": "gaussian:0.5"}),
    "slice": ("euclidean", (1, 33, 49), {}),
    "wide": ("euclidean", (81, 66), {"weights": "uniform:35x3", "init_weights": "uniform:3x37"}),
    "cutoff": ("phases", (49, 70), {"cutoff": 15, "scale": 64}),
    "stalling": ("euclidean", (49, 65), {"epsilon": 0.01}),
    "apss": ("euclidean", (49, 65), {"variant": "apss"}),
    "additive": ("euclidean", (49, 65), {"variant": "additive", "cutoff": 0.5}),
    "no floor": ("euclidean", (49, 65), {"epsilon": 0, "tolerance": 0.01}),
    "nonlocal": ("euclidean", (65, 70), {"weights": "nonlocal:window=5,patch=2"}),
    "nonlocal volume": ("spd3", (17, 17, 33), {"weights": "nonlocal:window=3,patch=1,sigma=1"}),
    "polish": ("euclidean", (65, 97), {"polish": True}),
    "texture": ("euclidean", (49, 70), {"manifold": "texture", "priors": 3}),
    "cielab": ("euclidean", (49, 70), {"manifold": "cielab"}),
    "learned": ("spd3", (49, 70), {"priors": 4, "refine": True}),
    "cover": ("cubic", (49, 70), {"priors": "cover:25"}),
}


def run(name, stored_side=None, **run_options):
    """Label a job's field. With `stored_side`, the field is a Dask array with such chunks."""
    kind, shape, options = JOBS[name]
    sample = case(kind, shape)
    field = sample.field
    if name == "texture":
        field = np.nan_to_num(field)
    if stored_side:
        field = da.from_array(
            field, chunks=(stored_side,) * len(shape) + (2,) * (field.ndim - len(shape))
        )
    options = {"priors": sample.priors, "manifold": sample.manifold, "mask": sample.mask} | options
    return mfdask.label(field, **options, **run_options)


@cache
def in_one_chunk(name):
    return run(name, chunks=1000, workers=1)


@pytest.mark.parametrize("name", JOBS)
@settings(max_examples=3)
@given(st.data())
def test_any_chunks_passes_and_workers(name, data):
    ndim = len(JOBS[name][1])
    result = run(
        name,
        stored_side=data.draw(st.sampled_from([None, 13, 40])),
        chunks=data.draw(st.lists(st.integers(1, 40), min_size=ndim, max_size=ndim)),
        iterations_per_pass=data.draw(st.none() | st.integers(2, 20)),
        workers=data.draw(st.integers(1, 3)),
    )
    assert_identical(result, in_one_chunk(name))


def test_one_iteration_per_pass():
    assert_identical(run("volume", chunks=16, iterations_per_pass=1), in_one_chunk("volume"))


@pytest.mark.parametrize("flip", [1, -1], ids=["forwards", "backwards"])
@pytest.mark.parametrize("way", ["along x", "along y", "through corners"])
def test_a_change_wakes_the_quiet_chunks_that_it_reaches(way, flip):
    """A label spreads into missing pixels, by one pixel in each iteration."""
    field = np.full({"along x": (32, 96), "along y": (96, 32)}.get(way, (96, 96)), np.nan)
    field[:8, :8] = 1
    mask = np.ones(field.shape, bool)
    if way == "through corners":
        mask = np.kron(np.eye(3), np.ones((32, 32))) > 0
    field, mask = field[::flip, ::flip], mask[::flip, ::flip]
    options = {"mask": mask, "scale": 100, "tolerance": 0, "workers": 1}
    whole = mfdask.label(field, [0.0, 1.0], chunks=96, **options)
    assert (whole.labels.values[mask] == 1).all()
    assert_identical(
        mfdask.label(field, [0.0, 1.0], chunks=32, iterations_per_pass=4, **options), whole
    )


def test_a_tight_budget():
    assert_identical(run("plain", memory="465MB"), in_one_chunk("plain"))


def test_the_current_client_does_the_work():
    loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "protocol": "tcp"}
    cluster = LocalCluster(
        n_workers=2,
        threads_per_worker=1,
        processes=False,
        worker_dashboard_address="127.0.0.1:0",
        **loopback,
    )
    names = ["plain", "nonlocal", "learned"]
    expected = [in_one_chunk(name) for name in names]
    with cluster, Client(cluster):
        for name, reference in zip(names, expected, strict=True):
            assert_identical(run(name, stored_side=40, chunks=32), reference)
        assert all(worker.state.executed_count for worker in cluster.workers.values())
