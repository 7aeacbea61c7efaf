"""`parents` finds the known parents of generated maps, and its result is one of `grains`."""

import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.spatial.transform import Rotation

import mfdask
from benchmarks import parents as benchmark
from mfdask import InputError
from mfdask.crystal.quaternions import multiply
from mfdask.crystal.symmetry import rotations
from mfdask.io.ebsd import writers
from mfdask.microstructure.pictures import children
from mfdask.reconstruction import graph_filter
from mfdask.reconstruction.children import ParentPicker
from pipelines import transformed as maps
from pipelines.polycrystal import KINDS, Kind, polycrystal
from tests.grains.pieces import use_small_pieces
from tests.operations.faults import Crash
from tests.operations.helpers import invoke


def share_right(result, made):
    return maps.share_right(maps.parent_orientations(result), made.parents[made.truth])


@pytest.mark.parametrize(
    ("shape", "alloy", "settings"),
    [
        ((150, 150), maps.STEEL, {"hexagonal": True}),
        ((150, 150), maps.STEEL, {"retained": 0.2}),
        ((150, 150), maps.TITANIUM, {"hexagonal": True, "retained": 0.05}),
        ((36, 40, 44), maps.STEEL, {}),
        ((36, 40, 44), maps.TITANIUM, {"hexagonal": True}),
    ],
)
def test_the_parents_are_found(shape, alloy, settings):
    made = maps.transformed(shape, 4, alloy, seed=20, **settings)
    relationship = "ks" if alloy is maps.STEEL else "burgers"
    result = mfdask.parents(made.field, relationship=relationship, child_phase=1)
    assert share_right(result, made) > 0.98
    assert (result["grain_pixels"] > 100).sum() == 4
    assert result.attrs["variants"] == (24 if alloy is maps.STEEL else 12)


def test_packets_do_not_become_twins_that_never_were(monkeypatch):
    made = maps.transformed((400, 400), 30, twins=0.5, seed=22)
    result = mfdask.parents(made.field, twins="sigma3")
    true = np.count_nonzero(np.bincount(made.truth.ravel()) >= 100)
    assert (result["grain_pixels"] >= 100).sum() == pytest.approx(true, rel=0.1)
    assert (result["boundary_twin"] > 0).sum() >= 0.7 * (true - 30)
    pick = ParentPicker.pick
    monkeypatch.setattr(ParentPicker, "pick", lambda *given, **_: pick(*given, by_packet=False))
    by_child = mfdask.parents(made.field)
    assert (by_child["grain_pixels"] >= 100).sum() > (result["grain_pixels"] >= 100).sum()
    assert share_right(result, made) > max(share_right(by_child, made), 0.95)


def test_variant_packet_and_misfit_describe_each_point():
    made = maps.transformed((100, 100), 2, retained=0.1, kind=Kind(noise=0.4), seed=23)
    result = mfdask.parents(made.field, child_phase=1, maps="grod")
    is_kept, points = result["status"].values == 0, made.field.values
    is_child, is_retained = (is_kept & (points[..., 4] == n) for n in (1, 2))
    variant, packet, misfit = (result[name].values for name in ("variant", "packet", "misfit"))
    assert (variant[is_child] > 0).all()
    assert not variant[is_retained].any()
    assert np.isnan(misfit[is_retained]).all()
    np.testing.assert_allclose(
        result["orientation"].values[is_retained], points[is_retained], atol=1e-6
    )
    np.testing.assert_array_equal(packet, (variant + 5) // 6)

    parents = result["grain_orientation"].values[result["grain_id"].values[is_child], :4]
    ideal = multiply(rotations("m-3m"), np.array(result.attrs["fitted_relationship"]))
    angles = maps.cubic_angles(multiply(parents[:, None], ideal), points[is_child][:, None, :4])
    np.testing.assert_allclose(misfit[is_child], angles.min(axis=1), atol=0.05)
    np.testing.assert_allclose(misfit[is_child], result["grod"].values[is_child], atol=0.05)
    # The numbers of the variants stand for the same rotations in every grain.
    assert len({*zip(variant[is_child], angles.argmin(axis=1), strict=True)}) <= 24
    # A packet's plane of the parent lies along a {110} plane of each of its children.
    planes = np.array([[1, 1, 1], [1, -1, 1], [-1, 1, 1], [1, 1, -1]])[packet[is_child] - 1]
    parent, child = (
        Rotation.from_quat(q, scalar_first=True) for q in (parents, points[is_child][:, :4])
    )
    in_child = np.sort(abs(child.inv().apply(parent.apply(planes / 3**0.5))))
    assert np.median(in_child @ [0, 0.5**0.5, 0.5**0.5]) > np.cos(np.radians(3))


def test_retained_austenite_decides_between_a_parent_and_its_twin():
    """Both maps have the same children, which are of the one packet that fits both."""
    three_fold = Rotation.from_rotvec(np.outer([0, 120, 240, 180], [3**-0.5] * 3), degrees=True)
    *symmetries, twin = three_fold.as_quat(scalar_first=True)
    stripes = multiply(np.array(symmetries), maps.STEEL.rotation)
    for parent in (symmetries[0], twin):
        field = np.ones((20, 60, 5))
        field[..., :4] = np.tile(stripes.repeat(5, axis=0), (4, 1))
        field[:4, :4] = *parent, 2
        options = {"symmetry": "m-3m,m-3m", "child_phase": 1, "zero_angles": "indexed"}
        result = mfdask.parents(field, relationship="gt", **options)
        assert (maps.cubic_angles(maps.parent_orientations(result), parent) < 1).all()


def test_a_twin_of_one_variant_is_told_by_the_packet_beside_it():
    twin = np.array([0, 1, 1, 1]) / 3**0.5
    variants = multiply(rotations("m-3m"), maps.STEEL.rotation)
    planes = Rotation.from_quat(rotations("m-3m"), scalar_first=True).apply(twin[1:])
    is_shared = abs(planes @ twin[1:]) > 0.99
    # The last packet lies between other children of its parent, and the twin touches its end.
    stripes = [*variants[~is_shared][:9], *variants[is_shared], *variants[~is_shared][9:]]
    field = np.tile(np.repeat(stripes, 4, axis=0), (46, 1, 1))
    field[40:] = np.nan
    field[40:, 44:52] = multiply(twin, variants[~is_shared][0])
    result = mfdask.parents(field, symmetry="m-3m", relationship="gt", max_gap=0)
    assert maps.cubic_angles(maps.parent_orientations(result)[43, 48], twin) < 1


def test_children_that_fit_no_parent_stay_as_they_are():
    made = maps.transformed((150, 250), 6, seed=24)
    field = made.field.copy()
    field[:, 170:] = polycrystal((150, 80), 60, Kind(noise=0.4), seed=1).field.values
    result = mfdask.parents(field)
    phase, is_kept = result["phase"].values, result["status"].values == 0
    assert (phase[:, :170] == 2).mean() > 0.98
    assert (phase[:, 170:] == 1).mean() > 0.75
    stays = (phase == 1) & is_kept
    np.testing.assert_allclose(result["orientation"].values[stays], field.values[stays], atol=1e-6)
    assert not result["variant"].values[stays].any()


@pytest.mark.parametrize("symmetry", ["m-3m", "6/mmm"])
def test_a_map_without_the_relationship_gets_a_warning(symmetry):
    field = polycrystal((150, 150), 200, KINDS["clean"], symmetry=symmetry).field
    with pytest.warns(UserWarning, match="does not show the relationship"):
        result = mfdask.parents(field)
    assert result.attrs["relationship_change"] == 0
    assert result.attrs["reconstructed_fraction"] < 0.25


@pytest.mark.parametrize("shape", [(1, 1), (9, 1), (12, 12)])
def test_a_single_grain_stays(shape):
    with pytest.warns(UserWarning, match="does not show"):
        result = mfdask.parents(polycrystal(shape, 1, Kind()).field)
    assert result["grain_phase"].values.tolist() == [1]
    assert "boundary_misfit" not in result.attrs
    assert children.sections(result)


def test_a_map_without_children_keeps_its_grains():
    field = maps.transformed((60, 60), 3, retained=1, scatter=0).field
    with pytest.warns(UserWarning, match="does not show"):
        assert mfdask.parents(field, child_phase=1)["grain_phase"].values.tolist() == [2, 2, 2]


def named(field, *phases):
    entries = [{"name": name} for name, _ in phases]
    return field.assign_attrs(
        phases=entries, manifold_settings={"symmetry": [s for _, s in phases]}
    )


@pytest.fixture(scope="module")
def steel():
    return maps.transformed((90, 110), 3, twins=0.5, seed=25).field


@pytest.mark.parametrize(
    ("others", "options", "parent"),
    [
        ([], {}, "Austenite"),
        ([("Iron fcc", "m-3m"), ("Fe3C", "mmm")], {}, "Iron fcc"),
        ([("Iron fcc", "m-3m")], {"parent_phase": "new"}, "Austenite"),
        ([("Martensite", "m-3m")], {"child_phase": "iron BCC"}, "Austenite"),
        ([("A", "m-3m"), ("B", "m-3m")], {"parent_phase": 3}, "B"),
    ],
)
def test_the_phases_are_chosen(steel, others, options, parent):
    result = mfdask.parents(named(steel, ("Iron bcc", "m-3m"), *others), **options)
    assert result.attrs["transformation"] == f"{parent} to Iron bcc"
    phase = int(result["phase"].median())
    assert result.attrs["input_attrs"]["phases"][phase - 1]["name"] == parent


@pytest.mark.parametrize(
    ("second", "options", "message"),
    [
        ("m-3m", {}, r"give --child-phase, one of 1 \(A\), 2 \(B\)"),
        ("6/mmm", {}, "give --relationship"),
        ("mmm", {"relationship": "burgers"}, "no phase suits the child"),
        ("mmm", {"relationship": "burgers", "child_phase": "A"}, "four indices are for hexagonal"),
        ("mmm", {"child_phase": "C"}, "unknown phase"),
        ("mmm", {"parent_phase": "A"}, "both the parent and the child"),
        ("mmm", {"parent_threshold": 30}, "at most 20"),
    ],
)
def test_unclear_phases_are_refused(steel, second, options, message):
    with pytest.raises(InputError, match=message):
        mfdask.parents(named(steel, ("A", "m-3m"), ("B", second)), **options)


def test_an_undeclared_phase_is_not_taken_for_the_parent():
    points = maps.transformed((60, 60), 1, retained=0.2).field.values
    with pytest.raises(InputError, match="there is a phase 2"):
        mfdask.parents(points, symmetry="m-3m")


@pytest.mark.parametrize(
    ("shape", "alloy", "hexagonal"),
    [((90, 110), maps.STEEL, True), ((34, 36, 35), maps.TITANIUM, False)],
)
def test_chunks_and_ranges_change_nothing(shape, alloy, hexagonal, monkeypatch):
    kind = Kind(noise=0.7, wild=0.03, unindexed=0.1)
    field = maps.transformed(shape, 3, alloy, retained=0.1, kind=kind, hexagonal=hexagonal).field
    monkeypatch.setattr(graph_filter, "_MOST_NEIGHBOURS", 5)
    options = {"child_phase": 1, "maps": "kam"}
    whole = mfdask.parents(field, **options)
    use_small_pieces(monkeypatch)
    xr.testing.assert_identical(mfdask.parents(field, chunks=1, **options), whole)


def test_worker_processes(steel):
    result = mfdask.parents(steel, chunks=64, scheduler="processes", workers=1)
    xr.testing.assert_identical(result, mfdask.parents(steel))


def test_resume_repeats_no_finished_step(steel, tmp_path, monkeypatch):
    expected, iterate, calls = mfdask.parents(steel), graph_filter._iterate, []

    def failing_once(*arguments, **keywords):
        calls.append(None)
        if len(calls) == graph_filter.ITERATIONS + 3:
            raise Crash
        return iterate(*arguments, **keywords)

    monkeypatch.setattr(graph_filter, "_iterate", failing_once)
    options = {"output": tmp_path / "out.zarr", "chunks": 64, "resume": True}
    with pytest.raises(Crash):
        mfdask.parents(steel, **options)
    with pytest.raises(InputError, match="relationship was ks, and is now nw"):
        mfdask.parents(steel, relationship="nw", **options)
    xr.testing.assert_identical(mfdask.parents(steel, **options).load(), expected)
    assert len(calls) == 2 * graph_filter.ITERATIONS + 3


@pytest.mark.parametrize("jobs", [(mfdask.grains, mfdask.parents), (mfdask.parents, mfdask.grains)])
def test_grains_and_parents_are_not_the_same_job(jobs, tmp_path):
    field = maps.transformed((60, 60), 1, retained=0.1).field
    field = named(field, ("Ferrite", "m-3m"), ("Austenite", "m-3m"))
    options = {"output": tmp_path / "out.zarr", "threshold": 3, "resume": True}
    jobs[0](field, **options)
    with pytest.raises(InputError, match="relationship was"):
        jobs[1](field, **options)


def test_a_job_file_and_the_exports_of_its_result(steel, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    contrast = np.arange(steel[..., 0].size).reshape(steel.shape[:2]) % 200 + 1
    writers.write(steel.assign_coords(bc=(("y", "x"), contrast)), tmp_path / "map.ctf")
    keys = "command = 'parents'\ninput = 'map.ctf'\noutput = 'out.zarr'\nchild_phase = 1\n"
    (tmp_path / "job.toml").write_text(keys + "relationship = 'nw'\n", encoding="utf-8")
    summary = json.loads(invoke("run", "job.toml", "--json").stdout)
    assert summary["reconstructed_fraction"] > 0.98
    for words in ("convert out.zarr a.ctf", "convert out.zarr a.csv", "report out.zarr a.html"):
        assert invoke(*words.split()).exit_code == 0
    result, cleaned = xr.open_zarr("out.zarr"), mfdask.open("a.ctf")
    assert [each["name"] for each in cleaned.attrs["phases"]][1] == "Austenite"
    assert (
        np.nanmax(maps.cubic_angles(cleaned.values[..., :4], result["orientation"].values[..., :4]))
        < 0.1
    )
    is_kept = result["status"].values == 0
    np.testing.assert_array_equal(cleaned["bc"].values[is_kept], contrast[is_kept])
    assert "Austenite" in (tmp_path / "a.csv").read_text("utf-8")
    page = (tmp_path / "a.html").read_text("utf-8")
    assert all(title in page for title in ("Orientation relationship", "Packets", "Misfit"))
    assert "These are the parent grains" in page
    assert "before cleaning" not in page


def test_info_and_the_table_of_a_study_say_which_map_lacks_the_relationship(steel, tmp_path):
    paths = [tmp_path / name for name in ("a.ctf", "b.ctf")]
    writers.write(steel, paths[0])
    writers.write(polycrystal((60, 60), 30, KINDS["clean"]).field, paths[1])
    assert invoke("parents", *paths, tmp_path / "study", "--each", "file").exit_code == 0
    table = pd.read_csv(tmp_path / "study/table.csv")
    assert table["relationship_is_shown"].tolist() == [True, False]
    invoke("parents", paths[1], tmp_path / "b.zarr", "--relationship", "nw", "--twins", "sigma3")
    text = " ".join(invoke("info", tmp_path / "b.zarr").output.split())
    assert "relationship nw relationship is shown False" in text
    assert "(groups of twins)" in text


def test_the_real_bainite(data, capsys, monkeypatch):
    monkeypatch.delenv("MFDASK_MTEX_PYTHON", raising=False)
    benchmark.main(["--only", "bainite"])
    assert float(capsys.readouterr().out.splitlines()[-1].split("|")[3].strip(" %")) > 88


@pytest.mark.parametrize(
    "name", ["ebsdlib_EdaxAngOnly.h5", "mtex_twins.ctf", "mtextools_MEA_60CR_1C.ctf"]
)
def test_twins_and_rolling_are_not_taken_for_a_transformation(data, name):
    with pytest.warns(UserWarning, match="does not show"):
        mfdask.parents(data / "ebsd" / name)


@pytest.mark.parametrize(
    ("others", "parent"),
    [
        ([("TiN", 4.24)], "Austenite"),
        ([("Cr23C6", 10.6), ("Iron", 3.66)], "Iron"),
        ([("Iron", 1)], "Iron"),
        ([("Iron fcc", 2)], "Iron fcc"),
    ],
)
def test_a_precipitate_is_not_taken_for_the_parent(steel, others, parent):
    entries = [
        {"name": name, "lattice": [a, a, a, 90, 90, 90], "space_group": 225 if n else 229}
        for n, (name, a) in enumerate([("Ferrite", 2.87), *others])
    ]
    settings = {"symmetry": ["m-3m"] * len(entries)}
    result = mfdask.parents(steel.assign_attrs(phases=entries, manifold_settings=settings))
    assert result.attrs["transformation"] == f"{parent} to Ferrite"


def test_naming_the_parent_leaves_the_other_phase_as_the_child(steel):
    result = mfdask.parents(named(steel, ("A", "m-3m"), ("B", "m-3m")), parent_phase="B")
    assert result.attrs["transformation"] == "B to A"


def test_austenite_is_not_taken_for_the_child_of_tetragonal_martensite(steel):
    field = named(steel, ("Martensite", "4/mmm"), ("Austenite", "m-3m"))
    with pytest.raises(mfdask.InputError, match=r"Martensite is 4/mmm.*--symmetry m-3m"):
        mfdask.parents(field)
    result = mfdask.parents(field, symmetry="m-3m", child_phase="Martensite")
    assert result.attrs["transformation"] == "Austenite to Martensite"
