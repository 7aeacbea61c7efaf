"""`mfdask run`, and the jobs in config/."""

import json
import shutil

import click
import nibabel
import numpy as np
import pytest
import xarray as xr
import zarr
from scipy.spatial.transform import Rotation

from mfdask.cli import main
from pipelines import generated
from tests.operations.helpers import ROOT, invoke

PATHS = 'input = "field.npy"\noutput = "out.zarr"\n'
TEXTS = {"input": "s3://b/i", "output": "s3://b/o", "priors": "cube:2"}


@pytest.fixture
def given(tmp_path, monkeypatch):
    """What a command is called with, for a job file's text or, without one, a command line."""
    calls = []
    for name in ("label", "grains", "convert"):
        monkeypatch.setattr(main.commands[name], "callback", lambda **values: calls.append(values))

    def call(text, *words):
        (tmp_path / "job.toml").write_text(text)
        outcome = invoke(*["run", tmp_path / "job.toml"] * bool(text), *words)
        assert outcome.exit_code == 0, outcome.stderr
        return calls.pop()

    return call


@pytest.mark.parametrize("command", ["label", "grains", "convert"])
def test_a_file_can_say_all_that_the_command_line_can(given, command, tmp_path):
    lines, words = [f'command = "{command}"'], [command]
    for parameter in main.commands[command].params:
        flag, kind = parameter.opts[0], parameter.type
        value = {click.INT: 7, click.FLOAT: 0.25, click.BOOL: True}.get(kind)
        value = True if getattr(parameter, "is_flag", False) else value
        value = value or TEXTS.get(parameter.name, str(tmp_path / parameter.name))
        lines.append(f"{flag.lstrip('-')} = {json.dumps(value)}")
        words += [flag] if value is True else [flag, value][not flag.startswith("-") :]
    assert given("\n".join(lines)) == given("", *words)


def test_flags_override_the_file(given):
    text = PATHS + 'workers = 2\npolish = true\npriors = 3\nscheduler = "processes"\nseed = 5'
    flags = "--workers=3 --no-polish --sample a.png --cluster c.toml --output b.zarr --input=i.png"
    values = given(text, *flags.split())
    wanted = {"workers": 3, "polish": False, "priors": None, "samples": ("a.png",), "seed": 5}
    wanted |= {"scheduler": None, "cluster": "c.toml", "output": "b.zarr", "input": "i.png"}
    assert {key: values[key] for key in wanted} == wanted


def test_paths_are_relative_to_the_file(given, tmp_path):
    text = PATHS + 'mask = "../m.png"\npriors = "p.csv"\nsamples = ["a.png"]\nchunks = [32, 64]\n'
    values = given(text + '[cluster]\nlog-directory = "logs"')
    names = {"input": "field.npy", "output": "out.zarr", "mask": "../m.png", "priors": "p.csv"}
    expected = {key: str((tmp_path / name).resolve()) for key, name in names.items()}
    assert {key: values[key] for key in names} == expected
    assert values["samples"] == (str(tmp_path / "a.png"),)
    assert values["cluster"] == {"log_directory": str(tmp_path / "logs")}
    assert values["chunks"] == "32,64"


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_a_job_runs_from_another_folder(job, expected, monkeypatch, encoding):
    text = f'# Größe\n{PATHS}Priors = "priors.npy"\nmax-iterations = 1000\n'
    (job.folder / "job.toml").write_text(text, encoding, newline="\r\n")
    monkeypatch.chdir(job.folder.parent)
    assert invoke("run", "--workers", 1, "job/job.toml").exit_code == 0
    np.testing.assert_array_equal(job.labels(), expected)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (PATHS + "tolerence = 0.1", "unknown key 'tolerence' (did you mean 'tolerance'?)"),
        (PATHS + 'layout = "tiles"', 'These are the keys of command = "label"'),
        (PATHS + 'command = "grain"', "did you mean 'grains'"),
        (PATHS + "workers = 2.5", "workers: '2.5' is not a valid integer"),
        (PATHS + "weights = true", "weights: expected one number or text"),
        (PATHS + "scale = [1]", "scale: expected one number or text"),
        (PATHS + "mask = 3", "mask: expected a path"),
        (PATHS + "dry-run = true\ndry_run = true", "dry_run is given twice"),
        (PATHS + "weights = uniform:5", "not valid TOML: Invalid value (at line 3"),
        (PATHS + 'mask = "C:\\data\\m.png"', "backslashes in 'single quotes'"),
        (PATHS + "weights = “uniform:5”", "straight quotes"),
        ('input = "field.npy"', "the key output is missing"),
    ],
)
def test_a_bad_job_file(job, text, message):
    (job.folder / "job.toml").write_text(text, "utf-8")
    outcome = invoke("run", "job.toml")
    assert outcome.exit_code == 2
    assert outcome.stderr.startswith("Error: job.toml: ")
    assert message in outcome.stderr


@pytest.mark.parametrize("name", ["absent.toml", "field.npy", "."])
def test_what_is_no_job_file(job, name):
    outcome = invoke("run", name)
    assert (outcome.exit_code, outcome.stderr.startswith(f"Error: {name}: ")) == (2, True)


def shipped(folder, name, output):
    shutil.copy(ROOT / "config" / name, folder)
    outcome = invoke("run", folder / name, "--workers", 1)
    assert outcome.exit_code == 0, outcome.stderr
    return xr.open_zarr(folder / output)


def purity(labels, truth):
    """The share of pixels that lie in the commonest true class of their label."""
    return sum(np.bincount(truth[labels == n]).max() for n in np.unique(labels)) / truth.size


def test_the_job_for_an_image(tmp_path):
    sample = generated.colours((64, 64), 4, 4, 0.05)
    zarr.create_array(tmp_path / "image.zarr", data=sample.field)
    result = shipped(tmp_path, "large-image.toml", "image-labels.zarr")
    assert result.attrs["weights"] == "uniform:5"
    assert purity(result["labels"].values, sample.truth) > 0.95


def test_the_job_for_a_tensor_volume(tmp_path):
    sample = generated.tensors((16, 16, 16), 3, 3, 0.05)
    image = nibabel.Nifti1Image(sample.field[..., None, *np.tril_indices(3)], np.eye(4))
    image.header.set_intent("symmetric matrix", (3,))
    image.to_filename(tmp_path / "tensors.nii.gz")
    result = shipped(tmp_path, "tensor-volume.toml", "tensors-labels.zarr")
    assert "label_fa" in result
    assert purity(result["labels"].values, sample.truth) > 0.95


def test_the_job_for_an_orientation_map(tmp_path):
    sample = generated.orientations((40, 40), 4, 4, 0.3)
    turns = Rotation.from_quat(sample.field.reshape(-1, 4), scalar_first=True)
    angles = turns.as_euler("ZXZ", degrees=True) % 360
    rows = [
        f"1\t{n % 40}\t{n // 40}\t8\t0\t{a}\t{b}\t{c}\t0.5" for n, (a, b, c) in enumerate(angles)
    ]
    head = [
        *("Channel Text File", "JobMode\tGrid", "XCells\t40", "YCells\t40", "XStep\t1", "YStep\t1"),
        *("Phases\t1", "3.6;3.6;3.6\t90;90;90\tCopper\t11\t225"),
        "Phase\tX\tY\tBands\tError\tEuler1\tEuler2\tEuler3\tMAD",
    ]
    (tmp_path / "map.ctf").write_text("\n".join(head + rows) + "\n")
    result = shipped(tmp_path, "orientation-map.toml", "map-grains.zarr")
    assert result.sizes["grain"] == 4
    assert purity(result["grain_id"].values, sample.truth) > 0.95
