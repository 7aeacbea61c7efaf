"""Tables of many pieces give the same results, files and pictures as tables of one piece."""

import json
import tracemalloc

import numpy as np
import pytest
import xarray as xr
import zarr

import mfdask
from mfdask.engine.machine import PROCESS_BYTES
from mfdask.io.export import legend, staging
from mfdask.io.results import open_result
from mfdask.jobs import delivery
from mfdask.jobs.workspace import Workspace
from mfdask.microstructure.pictures.grain_sizes import GrainSizes
from mfdask.storage import Location, zarr_stores
from mfdask.tables import steps
from mfdask.workers import using_workers
from pipelines.polycrystal import KINDS, polycrystal, square_grains
from tests.grains.pieces import use_small_pieces
from tests.operations.faults import Crash, injected
from tests.operations.helpers import contents, invoke

OPTIONS = {"threshold": 15, "min_size": 9, "chunks": 64}


@pytest.fixture(scope="module")
def field():
    return polycrystal((64, 120), 480, KINDS["clean"]).field


@pytest.fixture(scope="module")
def folder(tmp_path_factory, field):
    folder = tmp_path_factory.mktemp("many")
    mfdask.grains(field, output=folder / "one.zarr", **OPTIONS)
    with pytest.MonkeyPatch.context() as monkeypatch:
        use_small_pieces(monkeypatch)
        mfdask.grains(field, output=folder / "many.zarr", **OPTIONS)
    return folder


@pytest.fixture(scope="module")
def expected(folder):
    return xr.open_zarr(folder / "one.zarr").load()


def test_the_stored_tables(folder, expected):
    assert len(list((folder / "many.zarr/grain_size/c").iterdir())) > 2
    xr.testing.assert_identical(xr.open_zarr(folder / "many.zarr").load(), expected)
    xr.testing.assert_identical(open_result(folder / "many.zarr").load(), expected)


def test_a_copy_of_some_grains_keeps_their_numbers(expected, tmp_path):
    some = expected.isel(grain=[7, 3]).drop_encoding().drop_vars(["axis", "component"])
    zarr_stores.add_variables(Location.of(tmp_path / "some.zarr"), some)
    with zarr_stores.without_zarr_remarks():
        zarr.consolidate_metadata(zarr.storage.LocalStore(tmp_path / "some.zarr"))
    assert open_result(tmp_path / "some.zarr")["grain"].values.tolist() == [7, 3]


@pytest.mark.parametrize(
    ("name", "what"),
    [
        ("a.csv", "table"),
        ("a.csv", "neighbors"),
        ("a.csv", "priors"),
        ("a.npy", "priors"),
        ("a.nii", "labels"),
    ],
)
def test_exported_files(folder, tmp_path, monkeypatch, expected, name, what):
    for source in ("one", "many"):
        (tmp_path / source).mkdir()
        words = folder / f"{source}.zarr", tmp_path / source / name, "--what", what
        assert invoke("convert", *words).exit_code == 0
        use_small_pieces(monkeypatch)
        monkeypatch.setattr(legend, "_CLASSES_PER_CALL", 100)
    assert contents(tmp_path / "one") == contents(tmp_path / "many")
    if name == "a.npy":
        np.testing.assert_array_equal(np.load(tmp_path / "many/a.npy"), expected["priors"])
    if name == "a.nii":
        count = expected.sizes["grain"]
        lines = (tmp_path / "many/a.lut").read_text(encoding="utf-8").splitlines()
        assert [int(line.split()[0]) for line in lines] == list(range(1, count + 1))
        assert lines[-1].endswith(f"grain {count - 1}")


def test_a_header_lists_only_the_first_grains(folder, tmp_path, monkeypatch):
    monkeypatch.setattr(legend, "_MOST_CLASSES_IN_A_HEADER", 10)
    outcome = invoke("convert", folder / "one.zarr", tmp_path / "a.ome.zarr")
    assert "Only the first 10 grains" in outcome.stderr
    metadata = json.loads((tmp_path / "a.ome.zarr/zarr.json").read_bytes())
    assert len(metadata["attributes"]["ome"]["image-label"]["colors"]) == 10


def test_text_is_made_by_the_driver_if_the_workers_cannot_see_its_folder(tmp_path):
    class Elsewhere:
        is_local = False

        def map(self, calls, memory):
            return [[None] for _ in calls]

    with using_workers(Elsewhere()):
        staging.write_text(tmp_path / "a.txt", "µ", str.upper, ["ab", "c"], memory=0)
    assert contents(tmp_path) == {"a.txt": "µABC".encode()}


def test_the_sizes_for_pictures(folder, expected, small_pieces):
    sizes = GrainSizes.of(open_result(folder / "many.zarr"))
    diameters, pixels = expected["grain_diameter"].values, expected["grain_pixels"].values
    np.testing.assert_array_equal(
        np.sort(np.repeat(sizes.diameter, sizes.count)), np.sort(diameters)
    )
    np.testing.assert_array_equal(sizes.largest, np.argsort(-pixels, kind="stable")[:100])
    assert sizes.mean_diameter(1) == pytest.approx(diameters.mean())
    for count in (1, 2, 130, 131):
        some = GrainSizes.of(expected.isel(grain=slice(count)))
        assert some.median_diameter() == some.median_diameter(1) == np.median(diameters[:count])


def test_a_job_returns_long_tables_only_if_they_fit(
    field, expected, tmp_path, small_pieces, monkeypatch
):
    tables = mfdask.grains(field, output=tmp_path / "a.csv", **OPTIONS)
    xr.testing.assert_equal(tables, expected.drop_dims(["y", "x"]))
    monkeypatch.setattr(delivery, "_LOADING_FACTOR", 1e12)
    with pytest.warns(UserWarning, match="returned Dataset lacks them"):
        summary = mfdask.grains(field, output=tmp_path / "b.csv", **OPTIONS)
    assert (list(summary), summary.sizes["grain"]) == (["entropy"], expected.sizes["grain"])
    assert contents(tmp_path / "a.csv") == contents(tmp_path / "b.csv")


def test_a_crash_between_or_within_the_steps_resumes_with_other_ranges(
    field, expected, tmp_path, small_pieces, monkeypatch
):
    monkeypatch.setattr(steps, "_MOST_ROWS", 10**6)
    with injected(tmp_path) as whole:
        mfdask.grains(field, output=tmp_path / "whole.zarr", workers=1, **OPTIONS)
    paths = [path for _, path in whole.events]
    places = ["regions-4.", "grains.", "grain_size"]
    for n, place in enumerate(places):
        at = [number for number, path in enumerate(paths) if place in path]
        output = tmp_path / f"{n}.zarr"
        with injected(tmp_path, at[-1 if n % 2 else len(at) // 2]), pytest.raises(Crash):
            mfdask.grains(field, output=output, workers=1, **OPTIONS)
        with monkeypatch.context() as resumed:
            resumed.setattr(steps, "_MOST_ROWS", 1000)
            result = mfdask.grains(field, output=output, resume=True, **OPTIONS)
        xr.testing.assert_identical(result.load(), expected)


def test_tiny_grains_stay_within_the_plan_and_out_of_the_journal(tmp_path, caplog, monkeypatch):
    field = square_grains((500, 500), 2).field
    mfdask.grains(field[:40, :40])
    monkeypatch.setattr(Workspace, "_discard_checkpoint", lambda _: None)
    tracemalloc.start()
    try:
        with caplog.at_level("INFO", "mfdask"):
            result = mfdask.grains(field, output=tmp_path / "a.zarr", min_size=4, memory="560MB")
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    promised = float(caplog.text.partition("at most ")[2].partition("MB")[0]) * 1e6
    assert result.sizes["grain"] > 60_000
    assert peak < promised - PROCESS_BYTES
    assert (
        sum(map(len, contents(next(tmp_path.glob("a.zarr.partial/*/journal"))).values())) < 10_000
    )
