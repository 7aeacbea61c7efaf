"""With ``--each file``, every file gets what a job of its own with the common model gives."""

import json
import shutil
import sys
from concurrent.futures import CancelledError
from pathlib import Path

import nibabel
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from PIL import Image
from scipy.spatial.transform import Rotation

import mfdask
from mfdask.jobs import study
from mfdask.jobs.file_list import list_files
from mfdask.jobs.session import Session
from mfdask.labelling.final_state import FinalState
from mfdask.labelling.job import LabelJob
from mfdask.manifolds.spd import anisotropy
from tests.operations.helpers import contents, invoke

COLOURS = np.array([[200, 30, 30], [30, 200, 30], [30, 30, 200], [220, 220, 40]])
PHOTOS = ["sub-1/a.png", "sub-2/a.png", "sub-10/b.png"]


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def photos():
    """Three images of different shapes. Each has the first colour, and one of its own."""
    for n, name in enumerate(PHOTOS, 1):
        classes = np.zeros((20 + 7 * n, 50 - 6 * n), int)
        classes[:, :12] = n
        noise = np.random.default_rng(n).integers(-20, 20, (*classes.shape, 3))
        Path(name).parent.mkdir()
        Image.fromarray((COLOURS[classes] + noise).astype("u1")).save(name)


def label(*more, files=PHOTOS, output="out", status=0):
    outcome = invoke("label", *files, output, "--each", "file", "--priors", 4, *more)
    assert outcome.exit_code == status, outcome.output
    return outcome


def results_of(folder):
    return {name: each for name, each in contents(Path(folder)).items() if "/labels/c/" in name}


@pytest.mark.usefixtures("photos")
@pytest.mark.parametrize("auto", [False, True])
def test_the_priors_come_from_all_files_and_the_table_has_every_file_and_class(auto):
    returned = mfdask.label("sub-*/*.png", 4, each="file", output="out", auto=auto)
    table = pd.read_csv("out/table.csv")
    pd.testing.assert_frame_equal(
        returned.to_dataframe().reset_index(drop=True), table, check_dtype=False
    )
    assert table["file"].tolist() == np.repeat(PHOTOS, 4).tolist()
    priors = xr.open_zarr("out/model.zarr")["priors"].values * 255
    assert np.abs(priors[:, None] - COLOURS).max(axis=2).min(axis=0).max() < 4
    for name, rows in table.groupby("file"):
        alone = mfdask.label(name, "out/model.zarr")["labels"]
        result = xr.open_zarr(returned.attrs["results"][name])
        np.testing.assert_array_equal(result["labels"], alone)
        assert rows["pixels"].tolist() == np.bincount(alone.values.ravel(), minlength=4).tolist()
        pixels, largest = np.asarray(Image.open(name)), rows.iloc[rows["pixels"].argmax()]
        assert largest["mean_r"] == pytest.approx(pixels[alone == largest["label"], 0].mean())
    model = mfdask.fit(PHOTOS, 4, each="file", auto=auto)
    np.testing.assert_array_equal(model["priors"] * 255, priors)
    with pytest.raises(mfdask.InputError, match="holds the results of --each file"):
        mfdask.open("out")
    assert "holds the results of --each file" in invoke("report", "out").output


def test_tensors_are_turned_into_the_frame_of_each_file():
    along = np.repeat([0, 1], 6)[:, None, None] * np.ones((12, 9, 8), int)
    in_world = 1e-3 * np.array([np.diag([1.7, 0.3, 0.3]), np.diag([0.3, 1.7, 0.3])])[along]
    turns = Rotation.from_rotvec([[0, 0, 0], [0, 0, np.pi / 2], [0.5, 0.3, 0.9]]).as_matrix()
    for n, turn in enumerate(turns):
        # FSL's tensors lie along the axes of the voxels, in a file that has this handedness.
        axes = turn * [-1, 1, 1]
        noise = np.eye(3) + np.random.default_rng(n).normal(0, 0.03, in_world.shape)
        tensors = (noise @ axes.T @ in_world @ axes @ noise.swapaxes(-1, -2))[: 12 - n]
        affine = np.eye(4)
        affine[:3, :3] = axes * (2 + n)
        image = nibabel.Nifti1Image(tensors[..., *np.triu_indices(3)].astype("f4"), affine)
        nibabel.save(image, f"{n}.nii.gz")
    table = mfdask.label("*.nii.gz", 2, each="file", output="out").to_dataframe()
    priors = xr.open_zarr("out/model.zarr")["priors"].values
    np.testing.assert_allclose(anisotropy(priors), 0.8, atol=0.01)
    first = np.argmax(priors[:, 0, 0])
    for n in range(3):
        np.testing.assert_array_equal(
            xr.open_zarr(f"out/{n}.zarr")["labels"] != first, along[: 12 - n]
        )
    volumes = table.groupby("file")["volume (mm^3)"].sum()
    np.testing.assert_allclose(volumes, [(12 - n) * 72 * (2 + n) ** 3 for n in range(3)], 1e-5)


@pytest.mark.usefixtures("photos")
def test_a_bad_file_is_reported_and_is_added_once_it_is_mended():
    shutil.copy(PHOTOS[0], "good.png")
    Path("bad.png").write_bytes(Path("good.png").read_bytes()[:200])
    Image.new("L", (9, 9)).save("grey.png")
    files = ["bad.png", *PHOTOS, "absent.png", "grey.png"]
    output = label(files=files, status=2).output
    assert "3 of 6 files failed" in output
    assert "\n  absent.png: no such file" in output
    assert "\n  bad.png: the image is damaged" in output
    assert pd.read_csv("out/table.csv")["file"].unique().tolist() == PHOTOS
    assert len(json.loads(Path("out/study.json").read_bytes())["failed"]) == 3
    before = {path: path.stat().st_mtime_ns for path in Path("out").rglob("zarr.json")}
    for name in ("bad.png", "absent.png", "grey.png"):
        shutil.copy("good.png", name)
    assert "it is kept" in label("--resume", files=files).output
    assert {path: path.stat().st_mtime_ns for path in before} == before
    assert pd.read_csv("out/table.csv")["file"].unique().tolist() == files


@pytest.mark.usefixtures("photos")
@pytest.mark.parametrize("more", [[], ["--auto"]])
def test_a_model_of_files_that_have_changed_is_kept_with_a_warning_or_learned_again(more):
    label(*more)
    before = contents(Path("out"))
    assert "Warning" not in label(*more, "--resume").output
    assert "Warning" not in label(*more, "--resume", "--overwrite").output
    assert contents(Path("out")) == before
    model = contents(Path("out/model.zarr"))
    Image.fromarray(255 - np.asarray(Image.open(PHOTOS[0]))).save(PHOTOS[0])
    assert "have changed since" in label(*more, "--resume").output
    assert contents(Path("out/model.zarr")) == model
    label(*more, "--resume", "--overwrite")
    label(*more, output="new")
    assert results_of("out") == results_of("new")
    assert Path("out/table.csv").read_bytes() == Path("new/table.csv").read_bytes()


@pytest.mark.usefixtures("photos")
@pytest.mark.parametrize("chunks", [[], ["--chunks", 16]])
def test_a_stopped_study_goes_on_to_the_same_results(chunks, monkeypatch):
    label(*chunks, output="whole")
    write, calls = FinalState.write, []

    def fails_on_the_second_file(*arguments):
        calls.append(1)
        if len(calls) > 1:
            raise OSError(28, "No space left on device")
        return write(*arguments)

    with monkeypatch.context() as patch:
        patch.setattr(FinalState, "write", fails_on_the_second_file)
        assert "--resume" in label(*chunks, "--workers", 1, status=1).output
    assert Path("out/sub-1/a.zarr").exists()
    # A file of one chunk is not worth a checkpoint.
    assert Path("out/sub-2/a.zarr.partial").exists() == bool(chunks)
    assert not Path("out/table.csv").exists()
    assert "give --resume" in label(status=2).output
    assert "another job: seed was 0" in label("--resume", "--seed", 1, status=2).output
    assert "list of files has changed" in label("--resume", files=PHOTOS[1:], status=2).output
    label("--resume", *chunks)
    assert contents(Path("out")).keys() == contents(Path("whole")).keys()
    assert results_of("out") == results_of("whole")
    assert Path("out/table.csv").read_bytes() == Path("whole/table.csv").read_bytes()


@pytest.mark.usefixtures("photos")
@pytest.mark.parametrize("large", [False, True])
def test_a_cluster_gives_the_same_results_and_survives_a_bad_file(large, monkeypatch):
    from distributed import Client

    np.save("nothing.npy", np.full((9, 9, 3), np.nan))
    files, priors = ["nothing.npy", *PHOTOS], mfdask.fit(PHOTOS, 4, each="file")
    with pytest.raises(mfdask.InputError, match="1 of 4 files failed"):
        mfdask.label(files, priors, each="file", output="threads", workers=1)
    if large:
        monkeypatch.setattr(study, "_LARGE_BYTES", 0)
    settings = {"processes": False, "dashboard_address": None, "threads_per_worker": 2}
    with Client(n_workers=1, **settings), pytest.raises(mfdask.InputError, match="1 of 4 files"):
        mfdask.label(files, priors, each="file", output="cluster")
    assert len(results_of("threads")) == 3
    assert results_of("cluster") == results_of("threads")


@pytest.mark.usefixtures("photos")
def test_overwriting_removes_only_what_the_old_study_wrote():
    label()
    Path("out/notes.txt").write_text("mine", encoding="utf-8")
    label("--overwrite", "--priors", "out/model.zarr", files=PHOTOS[1:])
    assert not Path("out/sub-1/a.zarr").exists()
    assert Path("out/notes.txt").exists()
    assert Path("out/model.zarr").exists()
    assert pd.read_csv("out/table.csv")["file"].unique().tolist() == PHOTOS[1:]


@pytest.mark.usefixtures("photos")
@pytest.mark.parametrize(
    ("more", "output", "cause"),
    [
        ([], "all.csv", "the output is a folder"),
        (["--overwrite"], "sub-1", "holds the input"),
        (["--overwrite"], "other", "is not the output of --each file"),
        (["--mask", "marks.png", "--mask", "marks.png"], "out", "3 inputs, but 2 masks"),
        (
            ["--priors", "marks.png"],
            "out",
            "sub-1/a.png and 2 more: priors marks.png: marks belong",
        ),
        (["--refine"], "out", "other priors"),
        (["--position"], "out", "needs one grid"),
        (["--weights", "round:3"], "out", "weights round:3"),
    ],
)
def test_what_cannot_be_a_study_is_refused_and_leaves_nothing(more, output, cause):
    Image.new("L", (9, 9)).save("marks.png")
    Path("other/kept").mkdir(parents=True)
    before = sorted(Path().rglob("*"))
    assert cause in label(*more, output=output, status=2).output
    assert sorted(Path().rglob("*")) == before


@pytest.mark.usefixtures("photos")
@pytest.mark.parametrize("masks", [["sub-*/mask.npy"], [f"sub-{n}/mask.npy" for n in (1, 10, 2)]])
def test_a_job_file_gives_each_file_its_own_mask(masks):
    for n, name in enumerate(PHOTOS, 1):
        mask = np.zeros(np.asarray(Image.open(name)).shape[:2], bool)
        mask[: 3 * n, :20] = True
        np.save(Path(name).with_name("mask.npy"), mask)
    text = f'input = {sorted(PHOTOS)}\noutput = "out"\neach = "file"\npriors = 2\nmask = {masks}'
    Path("job.toml").write_text(text + '\nregion = "x=10:"', encoding="utf-8")
    assert invoke("run", "job.toml").exit_code == 0
    assert pd.read_csv("out/table.csv").groupby("file")["pixels"].sum()[PHOTOS].tolist() == [
        30,
        60,
        90,
    ]


@pytest.mark.parametrize(
    ("masks", "cause"),
    [
        ([], "no file matches"),
        ([2], "3 inputs, but 1 mask for"),
        ([1, 3, 10], r"sub-2.a.png the mask .*sub-03"),
        ([2, 10, 11], r"sub-1.a.png the mask .*sub-02"),
    ],
)
def test_a_pattern_never_gives_a_file_the_mask_of_another(masks, cause):
    for n in masks:
        Path(f"sub-{n:02}_mask.npy").touch()
    with pytest.raises(mfdask.InputError, match=cause):
        list_files(PHOTOS, "sub-*_mask.npy")


def test_a_pattern_may_lie_in_a_folder_with_brackets():
    Path("scans [1]").mkdir()
    for name in ("a.png", "b.png", "mask1.npy", "mask2.npy"):
        Path("scans [1]", name).touch()
    files = list_files("scans [1]/*.png", "scans [1]/*.npy")
    pairs = [(file.name, Path(file.mask).name) for file in files]
    assert pairs == [("a.png", "mask1.npy"), ("b.png", "mask2.npy")]


@pytest.mark.usefixtures("photos")
def test_masks_may_be_arrays_and_files_may_be_added():
    masks, model = [np.tri(27, 44, dtype=bool), None, None], mfdask.fit(PHOTOS, 4, each="file")
    mfdask.label(PHOTOS[:2], model, each="file", output="out", mask=masks[:2])
    before = {path: path.stat().st_mtime_ns for path in Path("out").rglob("zarr.json")}
    options = {"mask": masks, "resume": True, "overwrite": True}
    table = mfdask.label(PHOTOS, model, each="file", output="out", **options).to_dataframe()
    assert table.groupby("file")["pixels"].sum()[PHOTOS].tolist() == [27 * 14, 34 * 38, 41 * 32]
    assert {path: path.stat().st_mtime_ns for path in before} == before


@pytest.mark.usefixtures("photos")
def test_the_model_of_several_files_gives_its_tiles_and_no_shape():
    outcome = invoke("fit", *PHOTOS, "model.zarr", "--each", "file", "--priors", 4, "--json")
    facts = json.loads(outcome.stdout)
    assert "shape" not in facts
    assert facts["tiles"] >= len(PHOTOS)


def test_the_table_takes_any_names_and_times():
    names = ["=a,b", "caf\udce9" if sys.platform == "linux" else "cafe"]
    for name, times in zip(names, ([-1, 2], ["=x", "y"]), strict=True):
        values = np.random.default_rng(0).random((2, 8, 9))
        xr.DataArray(values, {"time": times}, ("time", "y", "x"), name="v").to_netcdf("a.nc")
        assert invoke("convert", "a.nc", "a.zarr").exit_code == 0
        Path("a.zarr").rename(f"{name}.zarr")
    mfdask.label([f"{name}.zarr" for name in names], [0, 1], each="file,time", output="out")
    table = pd.read_csv("out/table.csv")[::2]
    assert table["time"].tolist() == ["-1", "2", "'=x", "y"]
    assert table["file"][0] == "'=a,b.zarr"
    assert table["file"].nunique() == 2


@pytest.mark.usefixtures("photos")
def test_the_files_under_way_stop_with_their_study(monkeypatch):
    model, prepare, hosts = mfdask.fit(PHOTOS, 4, each="file"), LabelJob.prepare, []

    def is_stopped(job, *arguments):
        hosts[0].abandon()
        return prepare(job, *arguments)

    monkeypatch.setattr(LabelJob, "prepare", is_stopped)
    monkeypatch.setattr(Session, "share_workspace", lambda work: hosts.append(work.executor))
    with pytest.raises(CancelledError):
        mfdask.label(PHOTOS, model, each="file", output="out", workers=1)
    assert not results_of("out")


def test_a_warning_is_given_once_and_names_its_first_file_once():
    rows = "".join(f"0.1 0.2 0.3 {x} {y} 1 -1 0\n" for y in range(3) for x in range(3))
    for name in "ab":
        Path(f"{name}.ang").write_text("# Symmetry 43\n" + rows, encoding="utf-8")
    output = invoke("grains", "*.ang", "out", "--each", "file").output
    assert "Warning: a.ang and 1 more: no point" in output


def test_a_file_with_other_channels_is_named():
    for name, channels in (("a.nc", ["dapi", "gfp"]), ("b.nc", ["dapi", "rfp"])):
        values = np.random.default_rng(0).random((8, 9, 2))
        xr.DataArray(values, {"c": channels}, ("y", "x", "c"), name="v").to_netcdf(name)
    with pytest.warns(UserWarning, match=r"^b\.nc: the priors are for the channels dapi, gfp"):
        mfdask.fit("*.nc", 2, each="file")


def test_a_map_with_its_phases_in_another_order_is_named():
    rows = "".join(
        f"0.1 0.2 {x / 2} {x} {y} 1 1 {1 + x // 2}\n" for y in range(4) for x in range(4)
    )
    lists = {"a": ("Ferrite", "Austenite"), "b": ("Austenite", "Ferrite"), "c": ("Alpha", "Gamma")}
    for name, phases in lists.items():
        header = "".join(
            f"# Phase {n}\n# MaterialName {phase}\n# Symmetry 43\n"
            for n, phase in enumerate(phases, 1)
        )
        Path(f"{name}.ang").write_text(header + rows, encoding="utf-8")
    output = label(files=["*.ang"]).output
    assert "b.ang: the priors are for the phases ferrite, austenite, but the map has aus" in output
    assert output.count("Warning") == 1


@pytest.mark.usefixtures("photos")
@pytest.mark.parametrize("key", ["identity", "contents", "outdated"])
@pytest.mark.parametrize("value", [3, "text"])
def test_a_damaged_record_is_refused(key, value):
    label(files=PHOTOS[:1])
    record = json.loads(Path("out/study.json").read_bytes()) | {key: value}
    Path("out/study.json").write_text(json.dumps(record), encoding="utf-8")
    output = label("--resume", files=PHOTOS[:1], status=2).output
    assert "study.json: this file is damaged" in output


def test_results_have_names_of_their_own():
    names = ["a.ctf", "a.ang", "b.nii.gz", "c.ome.tif", "model.tif", "D.png", "d.png", "x/1.5"]
    results = ["a.ctf", "a.ang", "b", "c", "model_", "D.png", "d.png_", "x/1.5"]
    assert [file.result for file in list_files(names, None)] == [f"{n}.zarr" for n in results]


def test_no_result_lies_in_another():
    files = list_files(["a.tif", "a.zarr/0"], None)
    assert [file.result for file in files] == ["a_.zarr", "a.zarr/0.zarr"]


@pytest.mark.parametrize("paths", [["/"], ["a.tif", "/"]])
def test_an_input_without_a_name_is_refused(paths):
    with pytest.raises(mfdask.InputError, match="has no name to give to its result"):
        list_files(paths, None)


def test_a_dimension_that_is_called_file_keeps_its_meaning():
    values = np.random.default_rng(0).random((2, 8, 9))
    xr.DataArray(values, dims=("file", "y", "x"), name="v").to_netcdf("a.nc")
    assert mfdask.label("a.nc", 2, each="file")["slice_pixels"].shape == (2, 2)


def test_grains_reads_files_that_are_the_components_of_one_map():
    quaternions = np.eye(4)[np.tri(12, dtype=int)] + [1, 0, 0, 0]
    quaternions /= np.linalg.norm(quaternions, axis=-1, keepdims=True)
    for name, values in zip("wxyz", np.moveaxis(quaternions, -1, 0), strict=True):
        np.save(f"{name}.npy", values)
    result = mfdask.grains([f"{name}.npy" for name in "wxyz"], symmetry="6/mmm")
    assert sorted(result["grain_pixels"].values) == [66, 78]


def test_grains_have_a_row_for_each_map():
    for count in (2, 3):
        angles = np.repeat(np.arange(count), 5 * count) * np.ones((10, 1)) * 0.2
        quaternions = np.stack([np.cos(angles), 0 * angles, 0 * angles, np.sin(angles)], axis=-1)
        np.save(f"{count}.npy", quaternions)
    assert "--each file" in invoke("grains", "2.npy", "3.npy", "out.zarr").output
    outcome = invoke("grains", "2.npy", "3.npy", "out", "--each", "file", "--symmetry", "m-3m")
    assert outcome.exit_code == 0, outcome.output
    table = pd.read_csv("out/table.csv")
    assert table[["file", "grains"]].values.tolist() == [["2.npy", 2], ["3.npy", 3]]
    np.testing.assert_allclose(
        table["mean_diameter (px)"], np.sqrt(np.array([100, 150]) * 4 / np.pi)
    )
    assert xr.open_zarr("out/3.zarr").sizes["grain"] == 3


def test_a_row_tells_whole_grains_from_those_that_the_edge_cuts():
    for side in (0, 6):
        angles = np.zeros((12, 15))
        angles[3 : 3 + side, 3 : 3 + side] = 0.2
        np.save(f"{side}.npy", np.stack([np.cos(angles), np.sin(angles), *[0 * angles] * 2], -1))
    mfdask.grains(["0.npy", "6.npy"], each="file", symmetry="m-3m", output="out")
    table = pd.read_csv("out/table.csv")
    columns = ["whole_grains", "mean_diameter_of_whole_grains (px)", "cut_fraction"]
    np.testing.assert_allclose(table[columns], [[0, np.nan, 1], [1, 12 / np.sqrt(np.pi), 0.8]])


@pytest.mark.parametrize("chunks", [None, (1, 16, 16)])
def test_the_table_of_a_stack_has_the_rows_of_each_subject(chunks):
    roots = np.eye(3) + np.random.default_rng(0).normal(0, 0.15, (3, 24, 20, 3, 3))
    roots[:2, 9:] *= np.array([2, 3])[:, None, None, None, None]
    dims = "subject", "y", "x", "row", "column"
    stack = xr.DataArray(roots @ roots.swapaxes(-1, -2), {"subject": ["a", "b", "=c"]}, dims)
    options = {"priors": [np.eye(3), 5 * np.eye(3)], "manifold": "spd", "table": True}
    mfdask.label(stack, each="subject", output="all.zarr", chunks=chunks, **options)
    assert invoke("convert", "all.zarr", "all.csv").exit_code == 0
    table = pd.read_csv("all.csv")
    assert table.pop("subject").tolist() == ["a", "a", "b", "b", "'=c", "'=c"]
    for n, subject in enumerate(stack):
        mfdask.label(subject, output=f"{n}.zarr", **options)
        assert invoke("convert", f"{n}.zarr", f"{n}.csv").exit_code == 0
        np.testing.assert_allclose(table[2 * n : 2 * n + 2], pd.read_csv(f"{n}.csv"), atol=1e-4)
    assert invoke("convert", "all.zarr", "totals.csv", "--what", "totals").exit_code == 0
    assert pd.read_csv("totals.csv")["pixels"].tolist() == [840, 600]


@pytest.mark.parametrize("dim", ["pixels", "image_value", "mean_c0", "start_x"])
def test_a_dimension_that_is_named_like_a_column_keeps_its_own(dim):
    stack = xr.DataArray([np.tri(8), np.tri(8, k=1)], {dim: ["a", "b"]}, (dim, "y", "x"))
    options = {"table": True, "objects": True, "variant": "nearest"}
    mfdask.label(stack, [0, 1], each=dim, output="all.zarr", **options)
    for what in ("table", "objects"):
        assert invoke("convert", "all.zarr", f"{what}.csv", "--what", what).exit_code == 0
        table = pd.read_csv(f"{what}.csv")
        assert table.get(f"{dim}_", table[dim]).tolist() == ["a", "a", "b", "b"]
        assert sorted(table["pixels"]) == [21, 28, 36, 43]


def test_channels_of_one_name_keep_their_columns():
    image = xr.DataArray(np.tile([0.25, 0.5], (8, 8, 1)), {"c": ["a", "a"]}, ("y", "x", "c"))
    mfdask.label(image, [[0.25, 0.5], [1, 1]], table=True, output="a.zarr")
    for what, prefix in (("table", "mean_"), ("priors", "")):
        assert invoke("convert", "a.zarr", f"{what}.csv", "--what", what).exit_code == 0
        row = pd.read_csv(f"{what}.csv").iloc[0]
        assert row[[f"{prefix}c0", f"{prefix}c1"]].tolist() == [0.25, 0.5]


@pytest.mark.parametrize("dtype", [None, "string"])
def test_subjects_may_be_named_by_an_index_of_pandas(dtype):
    image = xr.DataArray(np.tri(8), dims=("y", "x"))
    stack = xr.concat([image, image], pd.Index(["a", "bc"], dtype, name="subject"))
    result = mfdask.label(stack, [0, 1], each="subject", table=True, output="all.zarr")
    assert result["subject"].values.tolist() == ["a", "bc"]
    assert invoke("convert", "all.zarr", "all.csv").exit_code == 0
    assert pd.read_csv("all.csv")["subject"].tolist() == ["a", "a", "bc", "bc"]


@pytest.mark.usefixtures("photos")
def test_a_result_that_gives_the_priors_is_not_replaced():
    label()
    before = contents(Path("out"))
    outcome = label("--overwrite", "--priors", "out/sub-1/a.zarr", status=2)
    assert "is an input, and would be replaced" in outcome.stderr
    assert contents(Path("out")) == before
