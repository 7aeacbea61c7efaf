"""What a released mfdask stored must open in every later one.

An archive is made once, when its format version is first released, and never again:
python -m tests.released.test_formats
"""

import shutil
import tempfile
from functools import partial
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
import xarray as xr

import mfdask
from mfdask.engine import stores
from mfdask.engine.journal import Journal
from mfdask.io.results import FORMAT_VERSION
from mfdask.storage import Location
from mfdask.storage.checksummed import read_json
from pipelines import generated
from pipelines.transformed import transformed
from tests.operations.helpers import invoke

HERE = Path(__file__).parent
SETTINGS = {"weights": "nonlocal:neighbors=4,window=3,patch=1,sigma=1", "chunks": 32}
SETTINGS |= {"iterations_per_pass": 6, "polish": True, "soft": True, "table": True}
STOPPED_AT = {"parents": "grains", "assembled": "field"}
AUTO = {"manifold": "texture", "auto": True}
JOB = 'input = "field.zarr"\noutput = "again.zarr"\npriors = 3\nweights = "uniform:3"\n'


class Interrupt(BaseException):
    pass


def interrupted(job, stage):
    """Run a job until the first entry of a stage whose name starts so is in its journal."""
    original = Journal.commit

    def commit(journal, name, *arguments):
        original(journal, name, *arguments)
        if name.startswith(stage):
            raise Interrupt

    with mock.patch.object(Journal, "commit", commit), pytest.raises(Interrupt):
        job()


def make(folder):
    # Arrays, not paths, so that no store records a place on this machine.
    image = np.clip(generated.colours((20, 64), 6, 3, 0.1).field * 255, 0, 255).astype("u1")
    crystal = generated.orientations((16, 20), 4, 4, 0.5, unindexed=0.05).field
    np.save(folder / "image.npy", image)
    np.save(folder / "crystal.npy", crystal)
    (folder / "job.toml").write_text(JOB)
    invoke("convert", folder / "image.npy", folder / "field.zarr")
    label = partial(mfdask.label, image, 3, workers=1, **SETTINGS)
    grains = partial(mfdask.grains, crystal, symmetry="m-3m")
    with mock.patch.multiple(stores, _FEW_FILES=1, _SHARDS_PER_WORKER=1):
        label(output=folder / "labels.zarr")
    assert "sharding_indexed" in (folder / "labels.zarr/labels/zarr.json").read_text("utf-8")
    interrupted(partial(label, output=folder / "stopped.zarr"), "filter-0-6-")
    grains(output=folder / "grains.zarr")
    interrupted(partial(grains, output=folder / "half.zarr"), "cleaned")
    textures = np.random.default_rng(0).normal(128, np.repeat([4, 25], 32), (48, 64)).astype("u1")
    np.save(folder / "textures.npy", textures)
    automatic = partial(mfdask.label, textures, 2, **AUTO)
    assert "shape_whitening" in automatic(output=folder / "auto.zarr")
    interrupted(partial(automatic, output=folder / "chosen.zarr"), "filter-")
    np.save(folder / "steel.npy", steel := transformed((32, 40), 1).field.values)
    for name, job in ebsd_jobs(steel).items():
        job(output=folder / f"{name}.zarr")
        interrupted(partial(job, output=folder / f"{name}-half.zarr"), STOPPED_AT[name])


def ebsd_jobs(steel):
    slices = np.stack([steel[:28, :36], steel[2:30, 3:39]])
    return {
        "parents": partial(mfdask.parents, steel, symmetry="m-3m"),
        "assembled": partial(mfdask.assemble, slices, layout="slices", symmetry="m-3m", z_step=1),
    }


@pytest.fixture(params=range(1, FORMAT_VERSION + 1))
def stored(request, tmp_path):
    shutil.unpack_archive(HERE / f"format-{request.param}.zip", tmp_path)
    return tmp_path


def test_a_field_and_a_job_file(stored):
    image = np.load(stored / "image.npy")
    np.testing.assert_array_equal(mfdask.open(stored / "field.zarr"), image)
    assert invoke("run", stored / "job.toml").exit_code == 0
    np.testing.assert_array_equal(
        xr.open_zarr(stored / "again.zarr").labels, mfdask.label(image, 3).labels
    )


def test_resuming_accepts_a_converted_field_only_if_it_is_equal(stored):
    image, field = stored / "image.npy", stored / "field.zarr"
    assert invoke("convert", image, field, "--resume").exit_code == 0
    values = np.load(image)
    values[-1, -1, -1] ^= 1
    np.save(image, values)
    assert "exists already" in invoke("convert", image, field, "--resume").output


def test_results(stored):
    result = xr.open_zarr(stored / "labels.zarr")
    np.testing.assert_allclose(result.mf.assignment().sum("prior"), 1, rtol=1e-5)
    assert (result.mf.assignment().argmax("prior") == result.labels).mean() > 0.9
    for name, rows in (("labels", 3), ("grains", 4)):
        assert invoke("convert", stored / f"{name}.zarr", stored / f"{name}.csv").exit_code == 0
        assert len((stored / f"{name}.csv").read_text(encoding="utf-8").splitlines()) == 1 + rows


def test_all_that_is_made_of_grains(stored):
    result = stored / "grains.zarr"
    for name in ("r.geojson", "r.ctf", "r.vti"):
        assert invoke("convert", result, stored / name).exit_code == 0
    assert invoke("convert", result, stored / "r.csv", "--what", "neighbors").exit_code == 0
    assert invoke("report", result, stored / "r.html").exit_code == 0
    page, has_shapes = (
        (stored / "r.html").read_text("utf-8"),
        "grain_perimeter" in xr.open_zarr(result),
    )
    assert "Misorientations" in page
    assert ("Grain shapes" in page) == has_shapes


def test_checkpoints(stored, caplog):
    image, crystal = (np.load(stored / f"{name}.npy") for name in ("image", "crystal"))
    with caplog.at_level("INFO", "mfdask"):
        labels = mfdask.label(image, 3, output=stored / "stopped.zarr", resume=True, **SETTINGS)
        grains = mfdask.grains(crystal, symmetry="m-3m", output=stored / "half.zarr", resume=True)
    assert caplog.text.count("Resuming from") == 2
    is_first_format = xr.open_zarr(stored / "grains.zarr").attrs["format_version"] == 1
    assert ("linked and filled again" in caplog.text) == is_first_format
    np.testing.assert_array_equal(labels.labels, xr.open_zarr(stored / "labels.zarr").labels)
    np.testing.assert_array_equal(grains.grain_id, xr.open_zarr(stored / "grains.zarr").grain_id)


@pytest.mark.parametrize("stored", [3], indirect=True)
def test_a_checkpoint_whose_grains_were_measured_without_perimeters(stored, caplog):
    (state,) = stored.glob("half.zarr.partial/job-*/state")
    # These are what that release wrote in its last pass, but for the rows and the report.
    (state / "measured.tables").mkdir()
    Journal(Location.of(state.parent / "journal")).commit("measured", [((0, 0), {})], "entry")
    grains = partial(mfdask.grains, np.load(stored / "crystal.npy"), symmetry="m-3m")
    with caplog.at_level("INFO", "mfdask"):
        resumed = grains(output=stored / "half.zarr", resume=True)
    assert "measured again" in caplog.text
    xr.testing.assert_equal(resumed, grains())


@pytest.mark.parametrize("stored", [1], indirect=True)
def test_a_checkpoint_whose_no_data_value_was_ignored_starts_again(stored, caplog):
    values = np.load(stored / "image.npy")
    values[:2] = 0
    image = xr.DataArray(values, attrs={"nodata": 0})
    options = {"output": stored / "stopped.zarr", "resume": True, **SETTINGS}
    with pytest.raises(mfdask.InputError, match="another job"):
        mfdask.label(image, 3, **options, scale=2)
    with caplog.at_level("INFO", "mfdask"):
        result = mfdask.label(image, 3, **options)
    assert "read this input wrongly" in caplog.text
    np.testing.assert_array_equal(result.labels, mfdask.label(image, 3, **SETTINGS).labels)
    assert (result.labels[:2] == -1).all()


@pytest.mark.parametrize("stored", range(2, FORMAT_VERSION + 1), indirect=True)
def test_a_result_and_a_checkpoint_of_auto(stored, caplog):
    textures, expected = np.load(stored / "textures.npy"), xr.open_zarr(stored / "auto.zarr").labels
    assert len(np.unique(expected)) == 2
    np.testing.assert_array_equal(mfdask.label(textures, stored / "auto.zarr").labels, expected)
    with caplog.at_level("INFO", "mfdask"):
        resumed = mfdask.label(textures, 2, output=stored / "chosen.zarr", resume=True, **AUTO)
    assert "Resuming from" in caplog.text
    np.testing.assert_array_equal(resumed.labels, expected)


@pytest.mark.parametrize("stored", range(4, FORMAT_VERSION + 1), indirect=True)
def test_parents_and_assembled_maps(stored, caplog):
    jobs = ebsd_jobs(np.load(stored / "steel.npy"))
    with caplog.at_level("INFO", "mfdask"):
        parents, field = (
            job(output=stored / f"{n}-half.zarr", resume=True) for n, job in jobs.items()
        )
    assert caplog.text.count("Resuming from") == 2
    np.testing.assert_array_equal(parents.variant, xr.open_zarr(stored / "parents.zarr").variant)
    np.testing.assert_array_equal(field, mfdask.open(stored / "assembled.zarr"))
    assert invoke("report", stored / "parents.zarr", stored / "r.html").exit_code == 0
    picture = stored / "offsets.png"
    assert invoke("plot", stored / "assembled.zarr", picture, "--view", "offsets").exit_code == 0


def test_a_checkpoint_that_was_taken_over_has_the_current_version(stored):
    image = np.load(stored / "image.npy")
    label = partial(mfdask.label, image, 3, output=stored / "stopped.zarr", resume=True, **SETTINGS)
    interrupted(label, "write")
    record = read_json(Location.of(stored / "stopped.zarr.partial" / "job.json"))
    assert record["format_version"] == FORMAT_VERSION
    np.testing.assert_array_equal(label().labels, xr.open_zarr(stored / "labels.zarr").labels)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as name:
        make(Path(name))
        shutil.make_archive(str(HERE / f"format-{FORMAT_VERSION}"), "zip", name)
