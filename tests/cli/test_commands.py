"""The commands `label`, `convert` and `info`, as a user runs them."""

import json
import os
import subprocess
import sys

import nibabel
import numpy as np
import pandas as pd
import pytest
import tifffile
import xarray as xr
from click.testing import CliRunner
from PIL import Image

import mfdask
from mfdask.cli import main
from pipelines import generated
from tests.cases import assert_identical


def invoke(*words, status=0):
    result = CliRunner().invoke(main, list(map(str, words)), catch_exceptions=False)
    assert result.exit_code == status, result.output
    return result


def facts(*words):
    """Run a command with --json, and return the summary that it prints."""
    return json.loads(invoke(*words, "--json").stdout)


@pytest.fixture
def photo(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    field = generated.colours((40, 50), 8, 4, 0.05).field
    image = np.clip(field * 255, 0, 255).astype(np.uint8)
    Image.fromarray(image).save("photo.png")
    return image


def test_help_imports_nothing_heavy():
    code = "import sys, mfdask.cli; print({'numpy', 'dask', 'xarray', 'rich'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "set()\n"


def test_labelling_a_photograph_imports_only_what_it_needs(photo):
    code = (
        "import sys; from mfdask.cli import main\n"
        "main('label photo.png r.zarr --priors 4 -q'.split(), standalone_mode=False)\n"
        "print(*sys.modules)"
    )
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).splitlines()[-1]
    libraries = "distributed h5py matplotlib nibabel orix rich s3fs tifffile tomllib"
    parts = "scipy.ndimage scipy.spatial PIL.JpegImagePlugin PIL.TiffImagePlugin"
    own = "api plot grain_finding features.texture io.ebsd io.tables"
    own += " microstructure.job commands.pictures"
    formats = "arrays.dataset arrays.zarr_store tensors.order images.tiff export.staging"
    needless = {*libraries.split(), *parts.split()}
    needless |= {f"mfdask.{name}" for name in own.split()}
    needless |= {f"mfdask.io.{name}" for name in formats.split()}
    assert "mfdask.io.images.whole" in loaded.split()
    assert not needless & set(loaded.split())


def test_a_command_leaves_no_garbage_to_collect_at_exit(photo):
    code = (
        "import atexit, gc; atexit.register(lambda: print(len(gc.get_objects())))\n"
        "from mfdask.cli import main; main(['info', 'photo.png'])"
    )
    assert int(subprocess.check_output([sys.executable, "-c", code]).split()[-1]) < 1000


def test_label_reports_in_plain_lines_and_prints_a_summary(photo):
    result = invoke("label", "photo.png", "r.zarr", "--priors", 4, "--weights", "uniform:5")
    stored = xr.open_zarr("r.zarr")
    assert_identical(stored, mfdask.label(photo, 4, weights="uniform:5"))
    assert f"Iteration {stored.iterations}: entropy" in result.stderr
    assert "\x1b" not in result.output
    assert "converged" in result.stdout
    assert facts("info", "r.zarr")["iterations"] == stored.iterations


def test_the_summary_as_json(photo):
    summary = facts("label", "photo.png", "r.zarr", "--priors", "cube:2", "--table", "-q")
    assert (summary["converged"], summary["priors"], summary["shape"]) == (True, 8, [40, 50])
    assert sum(row["pixels"] for row in summary["table"]) == 2000


def test_a_dry_run_writes_nothing(photo, tmp_path):
    plan = facts(
        "label", "photo.png", "r.zarr", "--priors", "cover:0.3", "--dry-run", "--memory", "1GB"
    )
    assert plan["memory"] <= plan["budget"] == 10**9
    assert plan["priors"] == mfdask.label(photo, "cover:0.3").sizes["prior"]
    assert [path.name for path in tmp_path.iterdir()] == ["photo.png"]


def test_an_output_is_not_replaced_unasked(photo):
    invoke("label", "photo.png", "r.zarr", "--priors", 2)
    assert "--overwrite" in invoke("label", "photo.png", "r.zarr", "--priors", 3, status=2).stderr
    assert xr.open_zarr("r.zarr").sizes["prior"] == 2
    assert facts("label", "photo.png", "r.zarr", "--priors", 3, "--overwrite")["priors"] == 3


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("label absent.png r.zarr --priors 2", "absent.png: no such file"),
        ("label empty.png r.zarr --priors 2", "empty.png: the file is empty"),
        ("label junk.png r.zarr --priors 2", "junk.png: "),
        ("label junk.xyz r.zarr --priors 2", "junk.xyz: "),
        (
            "label photo.png r.zarr --priors two.csv",
            "two.csv: each prior has shape 2, but each pixel 3",
        ),
        ("label photo.png r.zarr --priors junk.csv", "junk.csv: there is no row of numbers"),
        ("label photo.png r.zarr --priors 2 --weights uniform:4", "uniform:4: size must be odd"),
        ("label photo.png r.docx --priors 2", "r.docx: its extension names no format"),
        ("label photo.png absent/r.zarr --priors 2", "absent does not exist"),
        ("label photo.png photo.png --priors 2 --overwrite", "photo.png is an input too"),
        ("convert photo.png r.ctf", "holds orientations"),
        ("convert photo.png r.csv --what priors", "is a field, not a result"),
        ("convert photo.png r.jpg", "use .zarr, or one of .csv, .ctf, .ang, .dream3d, .geojson"),
        ("convert photo.png r.csv", "r.csv: .csv holds a result's table or priors"),
        ("info absent.zarr", "absent.zarr: no such file"),
    ],
)
def test_refusals_name_the_cause_and_leave_nothing(photo, tmp_path, words, cause):
    for name in ("junk.png", "junk.xyz", "junk.csv"):
        (tmp_path / name).write_text("not what it seems")
    (tmp_path / "empty.png").touch()
    (tmp_path / "two.csv").write_text("0,1\n1,0\n")
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    assert cause in invoke(*words.split(), status=2).stderr
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


@pytest.mark.parametrize("words", ["plot r.zarr a.png", "report r.zarr", "convert r.zarr a.png"])
def test_the_output_of_a_stopped_job_is_called_unfinished(photo, monkeypatch, words):
    def stop(*_):
        raise MemoryError

    monkeypatch.setattr("mfdask.jobs.session.Session.runner", stop)
    invoke("label", "photo.png", "r.zarr", "--priors", "cube:2", status=1)
    assert "r.zarr: the job is unfinished" in invoke(*words.split(), status=2).stderr


def test_info_on_a_field(photo):
    found = facts("info", "photo.png")
    assert (found["manifold"], found["shape"], found["divided_by"]) == ("euclidean", [40, 50], 255)


@pytest.mark.parametrize("name", ["photo.png", "pages.tif", "array.npy", "volume.nii"])
def test_a_variable_for_a_file_with_only_one_gets_a_warning(photo, name):
    volume = np.zeros((5, 6, 7), np.uint8)
    tifffile.imwrite("pages.tif", volume)
    np.save("array.npy", volume)
    nibabel.save(nibabel.Nifti1Image(volume, np.eye(4)), "volume.nii")
    with pytest.warns(UserWarning, match="--variable 3 is ignored"):
        assert mfdask.open(name, variable="3").equals(mfdask.open(name))


def test_a_square_map_of_probabilities_is_not_taken_for_classes_in_silence(photo):
    np.save("map.npy", np.full((30, 30), 0.5))
    words = ["info", "map.npy", "--manifold", "probabilities"]
    assert "for one map of probabilities give --ndim" in invoke(*words).stderr
    assert not invoke(*words, "--ndim", 2).stderr


def test_a_stored_field_is_not_taken_for_a_result(photo):
    invoke("convert", "photo.png", "field.zarr")
    with pytest.raises(mfdask.InputError, match="no result"):
        xr.open_zarr("field.zarr").mf.field()


def test_info_gives_a_results_settings_also_those_that_are_zero(photo):
    mfdask.label(photo, 2, epsilon=0, output="labels.zarr")
    settings = facts("info", "labels.zarr")["settings"]
    assert (settings["epsilon"], "polish" in settings, "cutoff" in settings) == (0, False, False)
    field = generated.orientations((30, 30), 3, 3, 0.3).field
    mfdask.grains(field, symmetry="m-3m", threshold=8, max_gap=0, output="grains.zarr")
    expected = {"threshold": 8, "min_size": 5, "smoothing": 1.2, "max_gap": 0}
    expected |= {"absent": "unindexed", "kam_order": 1}
    assert facts("info", "grains.zarr")["settings"] == expected


def test_the_summary_prints_a_large_volume_without_an_exponent(photo):
    np.save("flat.npy", np.zeros((111, 111)))
    summary = invoke("label", "flat.npy", "r.zarr", "--priors", 1, "--table").stdout
    assert "pixels 12321, volume 12321\n" in summary


def test_the_list_of_commands_cuts_no_sentence_short():
    assert "..." not in invoke("--help").stdout.partition("Commands:")[2]


def test_a_converted_field_labels_like_its_file(photo):
    alpha = np.full((40, 50, 1), 255, np.uint8)
    alpha[:7] = 0
    Image.fromarray(np.concatenate([photo, alpha], axis=-1)).save("rgba.png")
    invoke("convert", "rgba.png", "field.zarr", "--chunks", 32, "--what", "Field")
    assert xr.open_zarr("field.zarr").field.encoding["chunks"] == (32, 32, 3)
    priors = [[0, 0, 0], [255, 255, 255], [200, 30, 30]]
    result = mfdask.label("field.zarr", priors)
    assert_identical(result, mfdask.label("rgba.png", priors))
    assert result.masked == 7 * 50


def test_convert_writes_each_part_of_a_result(photo, tmp_path):
    invoke("label", "photo.png", "r.zarr", "--priors", 4, "--table")
    result = xr.open_zarr("r.zarr")
    invoke("convert", "r.zarr", "labels.png")
    np.testing.assert_array_equal(Image.open("labels.png"), result.labels + 1)
    invoke("convert", "r.zarr", "clean.png", "--what", "field")
    np.testing.assert_array_equal(
        Image.open("clean.png"), (result.priors * 255).round().values[result.labels]
    )
    invoke("convert", "r.zarr", "table.csv")
    table = np.genfromtxt("table.csv", delimiter=",", names=True)
    np.testing.assert_array_equal(table["pixels"], np.bincount(result.labels.values.ravel()))
    for name in ("priors.csv", "priors.npy"):
        invoke("convert", "r.zarr", name, "--what", "priors")
        assert_identical(mfdask.label(photo, tmp_path / name), result)


@pytest.mark.parametrize("manifold", ["euclidean", "cielab"])
def test_a_tables_colours_are_in_the_images_own_range(photo, manifold):
    colours = np.array([[200, 30, 40], [20, 160, 60]], np.uint8)
    np.save("two.npy", colours.repeat(10, axis=0)[None].repeat(9, axis=0))
    mfdask.label("two.npy", colours, manifold=manifold, table=True, output="r.zarr")
    invoke("convert", "r.zarr", "table.csv")
    means = pd.read_csv("table.csv").filter(like="mean_")
    np.testing.assert_allclose(means, colours, atol=0.01)


@pytest.mark.parametrize("kind", ["priors", "drawn", "grains"])
def test_image_value_is_a_rows_number_in_the_label_image(photo, kind):
    if kind == "grains":
        field = generated.orientations((40, 50), 5, 5, 0.3).field
        ids = mfdask.grains(field, symmetry="m-3m", output="r.zarr").grain_id.values
    else:
        marks = np.zeros((40, 50), np.uint8)
        marks[5, 5], marks[20, 25], marks[35, 45] = 9, 4, 200
        priors = marks if kind == "drawn" else 4
        mask = np.indices(marks.shape)[0] > 1
        ids = mfdask.label(photo, priors, mask=mask, table=True, output="r.zarr").labels.values
    invoke("convert", "r.zarr", "table.csv")
    invoke("convert", "r.zarr", "labels.png")
    table, image = pd.read_csv("table.csv"), np.asarray(Image.open("labels.png"))
    assert len(table) > 2
    for number, pixels, value in zip(
        table.iloc[:, 0], table.pixels, table.image_value, strict=True
    ):
        np.testing.assert_array_equal(image == value, ids == number)
        assert np.count_nonzero(image == value) == pixels > 0


def test_labels_are_written_directly_to_nifti_with_the_users_numbers(tmp_path):
    volume = np.repeat([0.0, 1.0], 6)[:, None, None] * np.ones((12, 9, 7), "f4")
    marks = np.zeros(volume.shape, np.uint8)
    marks[1, 1, 1], marks[10, 1, 1] = 9, 4
    affine = np.diag([2.0, -3, 4, 1])
    for name, values in (("volume", volume), ("marks", marks)):
        nibabel.save(nibabel.Nifti1Image(values, affine), tmp_path / f"{name}.nii")
    invoke(
        "label",
        tmp_path / "volume.nii",
        tmp_path / "out.nii.gz",
        "--priors",
        tmp_path / "marks.nii",
    )
    written = nibabel.load(tmp_path / "out.nii.gz")
    np.testing.assert_array_equal(written.get_fdata(), np.where(volume, 4, 9))
    np.testing.assert_array_equal(written.affine, affine)


def test_a_newer_format_is_refused(photo, tmp_path):
    invoke("label", "photo.png", "r.zarr", "--priors", 2)
    root = tmp_path / "r.zarr" / "zarr.json"
    root.write_text(root.read_text().replace('"format_version": 4', '"format_version": 99'))
    assert "upgrade mfdask" in invoke("info", "r.zarr", status=2).stderr


def test_kernels_compile_once_and_give_the_same_bits_on_a_plain_processor(photo, tmp_path):
    plain = {"NUMBA_CACHE_DIR": str(tmp_path / "cache"), "NUMBA_CPU_NAME": "generic"}
    command = [sys.executable, "-m", "mfdask", "label", "photo.png", "r.zarr", "--priors", "4"]
    first, second = (
        subprocess.run(
            [*command, "--overwrite"],
            env=os.environ | plain,
            capture_output=True,
            text=True,
            check=True,
        )
        for _ in range(2)
    )
    assert first.stderr.count("once per install") == 1
    assert "once per install" not in second.stderr
    assert_identical(xr.open_zarr("r.zarr"), mfdask.label(photo, 4))


@pytest.mark.parametrize(
    ("file", "priors", "weights", "missing"),
    [
        ("images/mandrill.tiff", "20", "uniform:5", 0),
        ("dti/fsl_ortho_tensor.nii.gz", "4", "gaussian:0.5", 634),
        ("ebsd/mtex_twins.ctf", "cover:10", "gaussian:0.8", 46),
    ],
)
def test_the_main_job_on_real_files(data, tmp_path, file, priors, weights, missing):
    summary = facts(
        "label", data / file, tmp_path / "r.zarr", "--priors", priors, "--weights", weights
    )
    assert (summary["converged"], summary["missing"]) == (True, missing)
    assert summary["labels_used"] >= 0.8 * summary["priors"]
    invoke("plot", tmp_path / "r.zarr", tmp_path / "r.png")
    assert len(Image.open(tmp_path / "r.png").getcolors(2**24)) > summary["labels_used"]
