"""Chunks, interruptions and schedulers change nothing."""

import json

import numpy as np
import pytest
import xarray as xr
from click.testing import CliRunner
from hypothesis import given, settings
from hypothesis import strategies as st

import mfdask
from benchmarks import grains_accuracy, grains_large
from mfdask import InputError
from mfdask.cli import main
from mfdask.io.ebsd import writers
from pipelines.polycrystal import KINDS, Kind, polycrystal
from tests.operations.faults import Crash, stopping_after
from tests.operations.helpers import KILLED, finished, with_fault


@settings(max_examples=8)
@given(
    shape=st.sampled_from([(100, 130), (97, 161), (3, 200), (1, 70, 100), (36, 35, 50)]),
    pixels=st.sampled_from([15, 100, 2000]),
    kind=st.sampled_from(list(KINDS)),
    hexagonal=st.booleans(),
    threshold=st.sampled_from([2, 5, 20]),
    min_size=st.sampled_from([1, 5, 60]),
    smoothing=st.sampled_from([0, 0.5, 1.5]),
    max_gap=st.sampled_from([0, 1, 6, 9]),
    kam_order=st.sampled_from([1, 2, 6]),
    twins=st.sampled_from([None, "sigma3"]),
    seed=st.integers(0, 1000),
)
def test_chunks_change_nothing(shape, pixels, kind, hexagonal, seed, **options):
    count = np.prod(shape) // pixels + 1
    field = polycrystal(shape, count, KINDS[kind], seed=seed, hexagonal=hexagonal).field
    field[..., 20:45, 25:36, :] = np.nan
    mask = np.random.default_rng(seed).random(shape) > (0.03 if seed % 2 else 0)
    whole, chunked = (mfdask.grains(field, mask=mask, chunks=n, **options) for n in (512, 1))
    xr.testing.assert_identical(whole, chunked)
    found = whole["grain_id"].values
    np.testing.assert_array_equal(np.bincount(found[found >= 0]), whole["grain_pixels"])


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    path = tmp_path_factory.mktemp("map") / "map.ctf"
    writers.write(polycrystal((128, 128), 30, KINDS["awful"]).field, path)
    return path


@pytest.fixture(scope="module")
def expected(path):
    return mfdask.grains(path)


def interrupt(path, output, entries):
    """Crash a job once it has finished `entries` windows, and return the stage of each."""
    with pytest.raises(Crash), stopping_after(entries) as seen:
        mfdask.grains(path, output=output, chunks=32, workers=1)
    return seen


@pytest.mark.parametrize("entries", [1, 6])
def test_resume_does_only_what_is_left(path, expected, tmp_path, entries):
    with stopping_after(0) as everything:
        mfdask.grains(path, chunks=32, workers=1)
    before = interrupt(path, tmp_path / "out.zarr", entries)
    with stopping_after(0) as after:
        result = mfdask.grains(path, output=tmp_path / "out.zarr", resume=True, workers=1)
    assert len(before) + len(after) == len(everything)
    xr.testing.assert_identical(result.load(), expected)


def test_a_damaged_or_foreign_checkpoint_is_refused(path, tmp_path):
    interrupt(path, output := tmp_path / "out.zarr", 1)
    with pytest.raises(InputError, match=r"threshold was 5\.0"):
        mfdask.grains(path, output=output, resume=True, threshold=10)
    for record in tmp_path.glob("out.zarr.partial/*/state/*/*"):
        record.write_bytes(record.read_bytes()[:-1] + b"?")
    with pytest.raises(InputError, match="damaged"):
        mfdask.grains(path, output=output, resume=True)


def test_resume_after_sigkill(path, expected, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    words = ["grains", str(path), "out.zarr", "--chunks", "32"]
    # Linking ends at about the 100th change to a file, and filling at about the 150th.
    assert finished(with_fault("SIGKILL", 125, words))[0] == KILLED
    assert any(tmp_path.glob("out.zarr.partial/*/journal/parts-*/*.json"))
    result = mfdask.grains(path, output="out.zarr", resume=True)
    xr.testing.assert_identical(result.load(), expected)


def test_worker_processes(path, expected):
    result = mfdask.grains(path, chunks=64, scheduler="processes", workers=1)
    xr.testing.assert_identical(result, expected)


def test_a_job_file_and_its_dry_run(path, expected, tmp_path):
    job = tmp_path / "job.toml"
    job.write_text(f"command = 'grains'\ninput = '{path}'\noutput = 'out.zarr'\nmax_gap = 6\n")
    plan = CliRunner().invoke(main, ["run", str(job), "--dry-run", "--json", "--memory", "1GB"])
    assert json.loads(plan.stdout)["memory"] <= 1e9
    assert list(tmp_path.iterdir()) == [job]
    assert CliRunner().invoke(main, ["run", str(job), "--quiet"]).exit_code == 0
    xr.testing.assert_identical(xr.open_zarr(tmp_path / "out.zarr").load(), expected)


def test_the_benchmarks_run(capsys, monkeypatch, tmp_path):
    monkeypatch.delenv("MFDASK_MTEX_PYTHON", raising=False)
    grains_accuracy.main(["--side", "40", "--grains", "4", "--maps", "1"])
    assert "| clean | 4 | 4 |" in capsys.readouterr().out
    one = polycrystal((40, 40), 4, KINDS["clean"])
    true = grains_large.write_mosaic(tmp_path / "map.zarr", one, copies=2)
    assert mfdask.grains(tmp_path / "map.zarr").sizes["grain"] == true == 16


def test_the_benchmark_can_leave_out_the_filter():
    field = polycrystal((60, 60), 12, KINDS["awful"]).field
    with grains_accuracy.without_filter():
        unfiltered = mfdask.grains(field)
    assert (unfiltered["labels"] != mfdask.grains(field)["labels"]).any()


def test_chunks_with_no_region_nearby():
    field = polycrystal((100, 200), 20, KINDS["clean"]).field
    field[:, 40:] = np.nan
    xr.testing.assert_identical(mfdask.grains(field, chunks=1), mfdask.grains(field))


@pytest.mark.parametrize("shape", [(1, 1), (9, 1), (1, 9), (1, 1, 9)])
def test_the_thinnest_maps(shape):
    result = mfdask.grains(polycrystal(shape, 1, Kind()).field)
    assert result["grain_pixels"].values.tolist() == [np.prod(shape)]
    assert result.sizes["boundary"] == 0


@pytest.mark.parametrize(("shape", "name"), [((8, 8), "clean.ctf"), ((2, 8, 8), "clean.ang")])
def test_a_format_that_cannot_hold_the_map_is_refused_at_once(tmp_path, shape, name):
    with pytest.raises(InputError, match="write a"):
        mfdask.grains(polycrystal(shape, 1, Kind(), hexagonal=True).field, output=tmp_path / name)
    assert not any(tmp_path.iterdir())
