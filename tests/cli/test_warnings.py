"""A command prints each of a reader's warnings and notes once."""

import json

import nibabel
import numpy as np
import pytest

from tests.cli.test_commands import invoke
from tests.io.ebsd.files import ctf_text, save
from tests.io.ebsd.test_binary import edax, hdf5


@pytest.fixture(autouse=True)
def slices(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "slices").mkdir()
    for z in range(3):
        save(tmp_path / "slices", f"s{z}.ctf", ctf_text(np.full((4, 5, 3), 20.0)))


def times_printed(text, command):
    return invoke(*command.split()).output.lower().count(text)


@pytest.mark.parametrize(
    "command",
    [
        "info slices",
        "grains slices out.zarr",
        "grains slices out.ctf",
        "convert slices out.zarr",
        "convert slices out.ctf",
        "plot slices out.png",
        "label slices out.zarr --priors 1",
        "label slices out.zarr --sample slices",
    ],
)
def test_the_warning_about_a_stack_is_printed_once(command):
    assert times_printed("taken to be 0.5 apart", command) == 1


@pytest.mark.parametrize("command", ["report r.zarr", "plot r.zarr r.png", "convert r.zarr r.ctf"])
def test_the_warning_about_a_results_input_is_printed_once(command):
    invoke("grains", "slices", "r.zarr")
    assert times_printed("taken to be 0.5 apart", command) == 1


def test_a_note_is_not_repeated_when_a_file_is_read_again():
    assert times_printed("the slices run from", "label slices out.zarr --sample slices") == 1


def test_stores_and_json_keep_the_note():
    invoke("convert", "slices", "field.zarr")
    assert times_printed("taken to be 0.5 apart", "info field.zarr") == 1
    assert times_printed("taken to be 0.5 apart", "grains field.zarr out.zarr") == 1
    assert "0.5 apart" in json.loads(invoke("info", "slices", "--json").stdout)["notes"][-1]


def test_the_other_scans_of_a_file_are_named_once(tmp_path):
    hdf5(tmp_path / "map.h5", edax("first"), edax("second"))
    assert times_printed("second", "info map.h5") == 1
    assert times_printed("second", "info map.h5 --variable first") == 1


def test_the_warning_about_a_tensor_order_is_printed_once():
    components = np.broadcast_to(np.float32([2, 0, 2, 0, 0, 2]), (4, 4, 4, 1, 6))
    image = nibabel.Nifti1Image(components[..., [0, 1, 3, 2, 4, 5]], np.eye(4))
    image.header.set_intent("symmetric matrix", (3,))
    nibabel.save(image, "tensors.nii")
    assert times_printed("positive definite", "info tensors.nii") == 1
