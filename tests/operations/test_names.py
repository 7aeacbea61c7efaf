"""Every legal file name works, and a job touches nothing but its own output."""

import os
import shutil
import sys
import tempfile
from pathlib import Path

import h5py
import numpy as np
import pytest
import xarray as xr
from hypothesis import example, given, settings
from hypothesis import strategies as st

import mfdask
from pipelines import generated
from tests.operations.helpers import contents, finished, invoke

# What URLs, patterns, shells and format strings give a meaning to.
PIECES = ["a", "b", "#", ";", "%", "%41", "%d", "&", "=", "@", "[ab]", "{0}", "$HOME", "~", "'"]
PIECES += [" a", ",", "+", "!", ".a", "-", "µ", "試料"]
if sys.platform != "win32":
    PIECES += ["?", "*", ":", "::", "s3:", "\\", '"', "<", "|", "\n", "\t", " "]
if sys.platform == "linux":
    PIECES.append(os.fsdecode(b"\xe9"))  # from a computer that does not use UTF-8
NAMES = st.lists(st.sampled_from(PIECES), min_size=1, max_size=4).map("".join)
ENDINGS = [".zarr", ".ome.zarr", ".npy", ".png", ".tif", ".ome.tif", ".nii.gz", ".nrrd", ".nhdr"]
SIDE_FILES = (".itksnap.txt", ".ctbl", ".lut", ".raw.gz")

IMAGE = np.zeros((24, 40), np.uint8)
IMAGE[:, 15:] = 200


def plant_neighbours(root, path):
    """Put a file wherever a part of `path` leads, and where a pattern in it could."""
    text = path.relative_to(root).as_posix()
    places = {text[:end].rstrip(" ./") for end in range(1, len(text) - len("".join(path.suffixes)))}
    for place in sorted(places | {"", "a", "b", "A"}):
        (root / place).mkdir(parents=True, exist_ok=True)
        (root / place / "keep.txt").write_bytes(b"mine")


@settings(max_examples=30)
@given(folder=NAMES, stem=NAMES, ending=st.sampled_from(ENDINGS))
@example(folder="steel#2", stem="labels", ending=".png")
@example(folder="#3", stem="out", ending=".zarr")
@example(folder="a;b", stem="a#b", ending=".ome.zarr")
@example(folder="a", stem=" a%d 1 2 1", ending=".nhdr")
@example(folder="a", stem="._a", ending=".nhdr")
def test_any_name_works_and_its_neighbours_are_untouched(folder, stem, ending):
    with tempfile.TemporaryDirectory() as name:
        root = Path(name)
        field, output = (root / folder / f"{stem}{part}" for part in ("-in.zarr", f"-out{ending}"))
        plant_neighbours(root, root / folder / f"{stem}-x")
        np.save(root / folder / f"{stem}.npy", IMAGE)
        before = contents(root)

        assert invoke("convert", root / folder / f"{stem}.npy", field).exit_code == 0
        for flags in ([], ["--overwrite"]):
            outcome = invoke("label", field, output, "--priors", 2, *flags)
            assert outcome.exit_code == 0, outcome.stderr
        variable = "labels" if ending == ".zarr" else None
        labels = mfdask.open(output, variable=variable).values.squeeze()
        labels = labels if labels.shape[:2] == IMAGE.shape else labels.T
        differs = np.atleast_3d(labels != labels[0, 0]).any(axis=-1)
        np.testing.assert_array_equal(differs, IMAGE > 0)

        after = contents(root)
        assert after.items() >= before.items()
        for new in (root / each for each in after.keys() - before.keys()):
            is_side_file = new.parent == output.parent and new.name.endswith(SIDE_FILES)
            assert new.is_relative_to(field) or new.is_relative_to(output) or is_side_file


def test_a_store_is_not_taken_for_the_one_that_its_name_starts_with(job):
    np.save("dark.npy", IMAGE // 2)
    np.save("light.npy", IMAGE)
    invoke("convert", "dark.npy", "s.zarr")
    invoke("convert", "light.npy", "s.zarr#2.zarr")
    np.testing.assert_array_equal(mfdask.open("s.zarr#2.zarr"), IMAGE)
    np.testing.assert_array_equal(mfdask.open("s.zarr#2.zarr/field"), IMAGE)


@pytest.mark.parametrize("name", ["Sample #3", "a;b [1] 100%d $x 試料", "~a"])
def test_every_command_and_every_kind_of_input_in_an_awkward_folder(job, name):
    folder = job.folder / name
    folder.mkdir()
    os.chdir(folder)
    xr.DataArray(IMAGE, dims=("y", "x"), name="v").to_netcdf("plain.nc", engine="h5netcdf")
    with h5py.File("plain.h5", "w") as file:
        file["v"] = IMAGE
    for ending in (".nc", ".h5"):
        shutil.move(f"plain{ending}", name + ending)
        np.testing.assert_array_equal(mfdask.open(name + ending), IMAGE)
    np.save(f"{name}.npy", generated.orientations((24, 32), 4, 4, 0.5).field)
    Path(f"{name}.csv").write_text("0\n200\n", encoding="utf-8")
    Path(f"{name}.toml").write_text(
        f"input = '{name}.h5'\noutput = '{name}.zarr'\npriors = '{name}.csv'\nsoft = true\n",
        encoding="utf-8",
    )
    for words in (
        ["run", f"{name}.toml"],
        ["label", f"{name}.nc", "again.zarr", "--priors", f"{name}.zarr"],
        ["info", f"{name}.zarr"],
        ["plot", f"{name}.zarr", f"{name}.png"],
        ["report", f"{name}.zarr"],
        ["convert", f"{name}.npy", f"{name}.ctf", "--symmetry", "m-3m"],
        ["grains", f"{name}.ctf", f"{name} grains.zarr"],
        ["convert", f"{name} grains.zarr", f"{name}.ang"],
    ):
        outcome = invoke(*words)
        assert outcome.exit_code == 0, outcome.stderr
    np.testing.assert_array_equal(mfdask.open("again.zarr/labels"), IMAGE > 0)
    assert job.left() == [name]


@pytest.mark.skipif(sys.platform == "win32", reason="Windows limits the length of the whole path")
@pytest.mark.parametrize("ending", [".zarr", ".nhdr"])
def test_a_name_of_the_greatest_length(job, ending):
    name = "n" * (255 - len(ending)) + ending
    assert invoke(*job.words(output=name)).exit_code == 0
    assert invoke("info", name).exit_code == 0


@pytest.mark.skipif(sys.platform == "win32", reason="Windows allows no colon in a name")
def test_a_file_of_priors_whose_name_starts_like_a_kind_of_priors(job, expected):
    shutil.copy("priors.npy", "cube:1.npy")
    np.testing.assert_array_equal(job.run(priors="cube:1.npy")["labels"], expected)


def test_the_real_command_takes_a_name_as_it_is(job, monkeypatch):
    # On Windows a program expands its own patterns, and a pipe has no Chinese characters.
    monkeypatch.setenv("PYTHONIOENCODING", "cp1252")
    np.save("map1.npy", IMAGE // 2)
    np.save("map[1].npy", IMAGE)
    status, errors = finished([sys.executable, "-m", "mfdask", "convert", "map[1].npy", "試料.npy"])
    assert status == 0, errors
    np.testing.assert_array_equal(np.load("試料.npy"), IMAGE)


def refused_as_an_input(*words, cause="over or into the input"):
    before = contents(Path())
    outcome = invoke(*words, "--overwrite")
    assert (outcome.exit_code, cause in outcome.stderr) == (2, True)
    assert contents(Path()) == before


def test_an_input_under_another_name_is_not_written_over(job):
    # Where letter case counts, a hard link gives one file both names.
    if not Path("FIELD.npy").exists():
        os.link("field.npy", "FIELD.npy")
    refused_as_an_input("convert", "field.npy", "FIELD.npy")
    invoke("convert", "field.npy", "field.zarr")
    refused_as_an_input("convert", "field.zarr", Path("field.zarr", "field", "out.npy"))
    refused_as_an_input("convert", Path("field.zarr", "field"), "field.zarr")


def test_a_side_file_of_the_output_is_not_written_over_one_of_the_input(job):
    invoke("convert", "field.npy", "scan.nhdr")
    Path("scan.nhdr").rename("renamed.nhdr")
    cause = f"Error: {job.folder / 'scan.raw.gz'} is an input too"
    refused_as_an_input("convert", "renamed.nhdr", "scan.nhdr", cause=cause)


def test_a_result_without_an_extension_that_gives_the_priors_is_an_input(job):
    job.run()
    job.output.rename("earlier")
    refused_as_an_input("label", "field.npy", "earlier/out.zarr", "--priors", "earlier")
