"""Tiles are cut from a known map, and must give that map again."""

import csv
import json
from pathlib import Path

import h5py
import numpy as np
import pytest
import xarray as xr
from scipy.spatial.transform import Rotation

import mfdask
from mfdask.assembly import mosaic, registering
from mfdask.io.outputs import write_field
from pipelines.cutting import cut_into_tiles, write_pieces
from pipelines.polycrystal import KINDS, Kind, as_field, polycrystal
from tests.io.ebsd import files
from tests.operations.helpers import invoke

WHOLE = polycrystal((120, 170), 150, KINDS["clean"]).field
CORNERS = [(y, x) for y in (0, 52) for x in (0, 51, 102)]


@pytest.fixture(autouse=True)
def _in_own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def tiles(maps, **options):
    return mfdask.assemble(maps, layout="tiles", **options)


def offsets(field):
    record = field.attrs["assembly"]
    return dict(zip(record["file"], map(tuple, record["offset"]), strict=True))


def unplaced(y, x, height=68, width=68):
    return as_field(WHOLE.values[y : y + height, x : x + width])


def succeeds(*words):
    outcome = invoke(*words)
    assert outcome.exit_code == 0, outcome.output
    return outcome


@pytest.mark.parametrize(("hexagonal", "suffix"), [(False, ".ctf"), (True, ".ang")])
def test_files_with_stage_errors_give_the_whole_map(hexagonal, suffix):
    made = polycrystal((121, 130), 120, Kind(noise=1), hexagonal=hexagonal).field
    write_field(made, Path(f"whole{suffix}"))
    whole = mfdask.open(f"whole{suffix}").compute()
    pieces = cut_into_tiles(whole, (3, 2), overlap=22, noise=0, unindexed=0)
    corners = write_pieces(pieces, Path("tiles"), suffix)
    succeeds("assemble", "tiles", "map.zarr", "--layout", "tiles", "--offsets", "offsets.csv")
    with Path("offsets.csv").open() as file:
        assert {r["file"]: (int(r["y"]), int(r["x"])) for r in csv.DictReader(file)} == corners
    field = mfdask.open("map.zarr")
    assert field.attrs.get("hexagonal") == whole.attrs.get("hexagonal")
    assert field.attrs["step"] == pytest.approx(whole.attrs["step"], rel=1e-4)
    np.testing.assert_allclose(abs((field.values * whole.values)[..., :4].sum(axis=2)), 1, 1e-5)
    assert set(whole.coords) < set(field.coords)


def test_a_hexagonal_map_may_begin_with_a_shifted_row():
    whole = polycrystal((71, 90), 80, Kind(noise=1), hexagonal=True).field
    whole = whole.assign_attrs(first_row=0.0, step=[0.75**0.5, 1.0])
    field = tiles([whole[2:, 35:], whole[1:, :55]])
    assert field.attrs["hexagonal"] == "even"
    np.testing.assert_array_equal(field[1:], whole[2:])
    np.testing.assert_allclose(field["x"], whole["x"], atol=1e-9)
    np.testing.assert_allclose(field["y"], whole["y"][1:])
    assert field["mask"][0].values.tolist() == [True] * 55 + [False] * 35


@pytest.mark.parametrize(
    "names",
    [
        [f"a2_r{r}c{c}" for r in (1, 2) for c in (1, 2, 3)],
        [f"x{c}_y{r}" for r in (0, 1) for c in (0, 1, 2)],
        [f"{3 * r + c}_field_{c}_{1 - r}" for r in (0, 1) for c in (0, 1, 2)],
        [f"field {n}" for n in (8, 9, 10, 13, 12, 11)],
        [f"Site {n} Map Data {m}" for n, m in enumerate((7, 8, 10, 11, 12, 15))],
        [f"row{n // 3}_{n}" for n in range(6)],
        [f"tile {r}.{c}" for r in (1, 2) for c in (1, 2, 3)],
    ],
)
def test_names_place_tiles_of_different_sizes(names):
    for name, (y, x) in zip(names, CORNERS, strict=True):
        write_field(unplaced(y, x, 68 - y // 3, 68 - x // 9), Path(f"{name}.ctf"))
    field = tiles("*.ctf", overlap=0.2)
    assert offsets(field) == {f"{n}.ctf": c for n, c in zip(names, CORNERS, strict=True)}


def test_folders_may_name_the_places():
    for y, x in CORNERS:
        (folder := Path(f"r{y // 50}c{x // 50}")).mkdir()
        write_field(unplaced(y, x), folder / "map.ctf")
    assert list(offsets(tiles("*/map.ctf", overlap=0.25)).values()) == CORNERS


def test_a_missing_tile_leaves_a_hole_that_grains_does_not_fill():
    for y, x in CORNERS[:4] + CORNERS[5:]:
        write_field(unplaced(y, x), Path(f"r{y // 50}c{x // 50}.ctf"))
    field = tiles("*.ctf", overlap=0.25)
    hole = np.zeros(WHOLE.shape[:2], bool)
    hole[68:, 68:102] = True
    np.testing.assert_array_equal(~field["mask"], hole)
    np.testing.assert_array_equal(mfdask.grains(field, absent="empty")["grain_id"] < 0, hole)
    # By default, the corners of the hole are narrow enough to be gaps.
    assert (mfdask.grains(field)["grain_id"][70:, 68:102] < 0).all()


def _euler(points):
    return Rotation.from_quat(np.nan_to_num(points[..., :4], nan=1), scalar_first=True).as_euler(
        "ZXZ"
    ) % (2 * np.pi)


def _write_cpr(name, points, stage):
    records = np.zeros(68 * 68, [("phase", "u1"), ("angles", "<f4", 3)])
    records["phase"], records["angles"] = points[:, 4] > 0, _euler(points)
    records.tofile(f"{name}.crc")
    Path(f"{name}.cpr").write_text(
        "[Job]\nxCells=68\nyCells=68\nGridDistX=2\nGridDistY=2\n[Fields]\nCount=3\nField1=3\n"
        "Field2=4\nField3=5\n[Phases]\nCount=1\n[Phase1]\nLaueGroup=11\n"
        f"[StagePosition]\nXPos={stage[0]}\nYPos={stage[1]}\n"
    )


def _write_h5oina(name, points, stage):
    header = {"X Cells": 68, "Y Cells": 68, "X Step": 2, "Y Step": 2, "Phases/1/Laue Group": 11}
    header |= {"Stage Position/X": stage[0], "Stage Position/Y": stage[1]}
    with h5py.File(f"{name}.h5oina", "w") as file:
        file["1/EBSD/Data/Euler"] = _euler(points)
        file["1/EBSD/Data/Phase"] = (points[:, 4] > 0).astype("u1")
        for key, value in header.items():
            file[f"1/EBSD/Header/{key}"] = [value]


@pytest.mark.parametrize("write", [_write_cpr, _write_h5oina])
def test_a_stage_may_run_against_the_map(write):
    Path("tiles").mkdir()
    for name, (y, x) in zip("fedcba", CORNERS, strict=True):
        stage = 12 - 0.002 * (x + y // 9), 7 + 0.002 * (y + x // 20)
        write(f"tiles/{name}", unplaced(y, x).values.reshape(-1, 5), stage)
    field = tiles("tiles")
    assert field.attrs["assembly"]["stated_by"] == "stage positions"
    assert list(offsets(field).values()) == CORNERS[::-1]


def test_tiles_may_list_other_phases():
    grains = np.random.default_rng(0).permutation(96).reshape(8, 12).repeat(5, 0).repeat(5, 1)
    angles, phases = files.angles(96)[grains], 1 + grains % 2
    phases[:, 50:] = 3
    listed = [files.CUBIC, files.HEXAGONAL, files.QUARTZ]
    Path("a.ctf").write_text(files.ctf_text(angles[:, :40], phases[:, :40], listed[:2]), "utf-8")
    second = files.ctf_text(angles[:, 25:], 4 - phases[:, 25:], listed[::-1], origin=(14, 1))
    Path("b.ctf").write_text(second, "utf-8")
    field = tiles(["a.ctf", "b.ctf"])
    files.assert_angles(field, angles, phases)
    assert [each["name"] for each in field.attrs["phases"]] == ["Iron fcc", "Magnesium", "Quartz"]
    assert files.symmetry(field) == ["m-3m", "6/mmm", "-3m:y"]


@pytest.mark.parametrize(("column", "better"), [("mad", np.less), ("ci", np.greater)])
def test_the_better_measurement_is_taken_whole(column, better):
    rng = np.random.default_rng(0)
    left, right = (
        each.field.assign_coords({n: (("y", "x"), rng.random((120, 100))) for n in (column, "bs")})
        for each in cut_into_tiles(WHOLE, (1, 2))
    )
    field, left, right = tiles([left, right])[:, 70:100], left[:, 70:], right[:, :30]
    ranks = [np.isfinite(each.values[..., 0]).astype(int) for each in (left, right)]
    is_left = np.where(
        ranks[0] == ranks[1], better(left[column].values, right[column].values), ranks[0]
    )
    np.testing.assert_array_equal(field, np.where(is_left[..., None], left, right))
    for name in (column, "bs"):
        expected = np.where(is_left, left[name], right[name]).astype("f4")
        np.testing.assert_array_equal(field[name], expected)


def _with_grains(labels):
    quaternions = Rotation.random(labels.max() + 1, 0).as_quat()
    return as_field(np.dstack([quaternions[labels], np.ones(labels.shape)]))


@pytest.mark.parametrize(
    "labels",
    [np.zeros((70, 130), int), np.indices((70, 130))[0] // 35, np.indices((70, 130)).sum(0) // 100],
    ids=["one grain", "a straight boundary", "a slanted boundary"],
)
def test_an_overlap_that_fits_at_many_offsets_keeps_the_stated_one(labels):
    left, right = (each.field for each in cut_into_tiles(_with_grains(labels), (1, 2), seed=1))
    with pytest.warns(
        UserWarning, match=r"1 of 1 pairs could not be registered \(map 0 with map 1"
    ):
        field = tiles([left, right])
    stated = [float(right[dim][0] - left[dim][0]) for dim in "yx"]
    assert stated != [0, 50]
    assert np.diff(field.attrs["assembly"]["offset"], axis=0).tolist() == [stated]


def test_tiles_that_only_touch_are_not_pushed_into_each_other():
    whole = polycrystal((200, 120), 25, Kind(noise=0.5)).field
    with pytest.warns(UserWarning, match="could not be registered"):
        np.testing.assert_array_equal(tiles([whole[:, :60], whole[:, 60:]]), whole)


def test_two_straight_boundaries_place_a_tile_together():
    y, x = np.indices((150, 150))
    labels = np.where((y < 45) | (x < 45), 4 + y // 7 * 30 + x // 7, 2 * (y > 120) + (x > 120))
    pieces = list(cut_into_tiles(_with_grains(labels), (2, 2), error=5))
    field = tiles([each.field for each in pieces])
    assert list(offsets(field).values()) == [each.corner for each in pieces]


@pytest.fixture
def folder():
    return write_pieces(cut_into_tiles(WHOLE, (2, 2)), Path("tiles"))


def test_chunks_and_workers_do_not_change_the_field(folder):
    expected = tiles("tiles", workers=1)
    xr.testing.assert_identical(tiles("tiles", chunks=(32, 48), output="a.zarr").load(), expected)
    xr.testing.assert_identical(tiles("tiles", scheduler="processes", workers=2), expected)
    for name in ("map.ctf", "map.nc"):
        exported = tiles("tiles", output=name)
        np.testing.assert_allclose(abs(exported.values), abs(expected.values), atol=1e-4)
        assert offsets(exported) == folder


def test_a_job_goes_on_where_it_stopped(folder, monkeypatch):
    expected, calls = tiles("tiles"), []
    monkeypatch.setattr(mosaic, "CHUNK_SIDE", {2: 32})
    monkeypatch.setattr("mfdask.engine.journal._SECONDS_BETWEEN_ENTRIES", 0)
    read = mosaic.Mosaic.read

    def failing(self, box):
        calls.append(box)
        if len(calls) == 15:
            raise OSError("the disk is gone")
        return read(self, box)

    monkeypatch.setattr(mosaic.Mosaic, "read", failing)
    options = {"output": "map.zarr", "chunks": 32, "workers": 1, "resume": True}
    with pytest.raises(OSError, match="the disk is gone"):
        tiles("tiles", **options)
    monkeypatch.delattr(registering.Registrar, "register")
    xr.testing.assert_identical(tiles("tiles", **options).load(), expected)
    assert len(calls) < 15 + 4 * 6
    calls.clear()
    tiles("tiles", offsets="late.csv", **options)
    assert not calls
    assert Path("late.csv").read_text().splitlines()[2] == "tile_r0_c1.ctf,0,70"
    write_pieces(cut_into_tiles(WHOLE, (2, 2), noise=0.6), Path("tiles"))
    with pytest.raises(mfdask.InputError, match="another job: the input has changed"):
        tiles("tiles", **options)


def test_a_job_file_a_dry_run_and_the_picture(folder):
    Path("job.toml").write_text(
        'command = "assemble"\ninput = "tiles"\noutput = "map.zarr"\nlayout = "tiles"\n'
        'offsets = "offsets.csv"\n'
    )
    assert json.loads(succeeds("run", "job.toml", "--dry-run", "--json").stdout)["n_chunks"]
    assert sorted(each.name for each in Path().iterdir()) == ["job.toml", "tiles"]
    facts = json.loads(succeeds("run", "job.toml", "--json").stdout)
    assert (facts["shape"], facts["tiles"], facts["registered"]) == ([120, 170], 4, facts["pairs"])
    succeeds("plot", "map.zarr", "offsets.svg", "--view", "offsets")
    picture = Path("offsets.svg").read_text("utf-8")
    assert "tile_r1_c1" in picture
    assert f">{100 * facts['least_agreement']:.0f}<" in picture


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("tiles m.zarr", "give --layout tiles or --layout slices"),
        ("tiles m.png --layout tiles", "names no format"),
        ("tiles m.zarr --layout tiles --offsets o.txt", "ends in .csv"),
        ("tiles m.zarr --layout tiles --offsets o.txt --dry-run", "ends in .csv"),
        ("empty m.zarr --layout tiles", "the folder empty holds no EBSD maps"),
        ("a.ctf ./a.ctf m.zarr --layout slices", "a.ctf is given twice"),
        ("tiles m.zarr --layout tiles --offsets old.csv", "old.csv"),
        ("tiles m.zarr --layout tiles --z-step 1", "is for slices"),
        ("tiles m.zarr --layout slices --overlap 0.2", "is for tiles"),
        ("tiles/tile_r0_c0.ctf m.zarr --layout tiles", "only one map"),
        ("nothing m.zarr --layout tiles", "nothing: no such file"),
        ("a.ctf fine.ctf m.zarr --layout tiles", "fine.ctf has a square grid with steps of 0.5"),
        ("a.ctf b.ctf m.zarr --layout tiles", "name them by row and column"),
        ("a.ctf far.ctf m.zarr --layout tiles", "check the position of"),
        ("a.ctf cut.ctf m.zarr --layout tiles", "cut.ctf: the line of column names"),
        ("a.ctf b.ang m.zarr --layout tiles", "a mix of .ang and .ctf"),
    ],
)
def test_what_cannot_be_assembled_is_refused(words, message):
    Path("tiles").mkdir()
    Path("empty").mkdir()
    grids = {
        "a": (1, 0),
        "b": (1, 0),
        "fine": (0.5, 0),
        "far": (1, 9000),
        "tiles/tile_r0_c0": (1, 0),
    }
    for name, (step, origin) in grids.items():
        text = files.ctf_text(files.angles(4, 4), step=step, origin=origin)
        Path(f"{name}.ctf").write_text(text, "utf-8")
    Path("cut.ctf").write_text(text[:60], "utf-8")
    Path("old.csv").write_text("mine")
    outcome = invoke("assemble", *words.split())
    assert outcome.exit_code != 0
    assert message in outcome.output
    assert not list(Path().glob("m.*"))


@pytest.mark.parametrize("dim", "yx")
def test_coordinates_may_decrease(dim):
    whole = WHOLE.assign_coords({dim: 5 - WHOLE[dim]})
    field = tiles([whole[50:, :100], whole[:70, :100], whole[:, 70:]])
    np.testing.assert_array_equal(field, whole)
    np.testing.assert_allclose(field[dim], whole[dim])
    assert field.attrs["step"] == [1, 1]
    with pytest.raises(mfdask.InputError, match=r"steps of .*-1"):
        tiles([whole[:, :100], WHOLE[:, 70:]])


def test_x_may_be_the_first_axis():
    field = tiles([each.transpose("x", "y", ...) for each in (WHOLE[:, :100], WHOLE[:, 70:])])
    np.testing.assert_array_equal(field, WHOLE)


def test_a_phase_is_known_in_any_letter_case():
    left, right = (
        part.assign_attrs(phases=[{"name": name}])
        for part, name in [(WHOLE[:, :100], "Nickel"), (WHOLE[:, 70:], "NICKEL")]
    )
    field = tiles([left, right])
    assert [each["name"] for each in field.attrs["phases"]] == ["Nickel"]
    np.testing.assert_array_equal(field, WHOLE)


def test_a_tile_with_another_euler_frame_is_turned_into_that_of_the_first():
    first, second = Rotation.from_euler("xz", [[180, 0], [180, 90]], degrees=True)
    right = WHOLE[:, 70:].copy()
    indexed = right.values[..., 4] > 0
    as_first = Rotation.from_quat(right.values[indexed][:, :4], scalar_first=True)
    right.values[indexed, :4] = (second.inv() * first * as_first).as_quat(scalar_first=True)
    right.values[5, -1] = 1, 0, 0, 0, 1
    left, right = (
        part.assign_attrs(euler_to_map=frame.as_quat(scalar_first=True).tolist())
        for part, frame in [(WHOLE[:, :100], first), (right, second)]
    )
    field = tiles([left, right])
    assert field.attrs["euler_to_map"] == left.attrs["euler_to_map"]
    assert field.values[5, -1].tolist() == [1, 0, 0, 0, 1]
    cosines = abs((field.values * WHOLE.values)[:, :-1, :4].sum(axis=2))
    np.testing.assert_allclose(cosines[WHOLE.values[:, :-1, 4] > 0], 1, 1e-5)


def test_groups_of_tiles_that_do_not_touch_each_other_get_a_warning():
    maps = [WHOLE[y : y + 45, x : x + 100] for y in (0, 75) for x in (0, 70)]
    with pytest.warns(UserWarning, match="2 groups that do not touch .*map 0, map 2"):
        tiles(maps)


def test_python_refuses_an_output_that_it_could_not_return():
    with pytest.raises(mfdask.InputError, match="mfdask convert"):
        tiles([WHOLE[:, :100], WHOLE[:, 70:]], output="map.vti")
    assert not Path("map.vti").exists()


@pytest.mark.filterwarnings("ignore:.*could not be registered")
@pytest.mark.parametrize("is_first", [True, False])
@pytest.mark.parametrize("line", [np.s_[:1], np.s_[1:2], np.s_[:, :1], np.s_[1:, :1]])
@pytest.mark.parametrize("hexagonal", [False, True])
def test_a_single_row_or_column_takes_the_grid_of_the_others(hexagonal, line, is_first):
    made = polycrystal((40, 40), 30, Kind(noise=1), hexagonal=hexagonal).field
    write_field(made.assign_coords(y=made["y"] * 0.25, x=made["x"] * 0.25), Path("whole.ang"))
    whole = mfdask.open("whole.ang").compute()
    part = whole[line]
    if part.sizes["y"] == 1:
        # This is how a file of one row is read: as square, with the true x of its points.
        is_shifted = hexagonal and part["y"].item() > 0
        part = part.assign_coords(x=part["x"].copy(data=part["x"].values + 0.125 * is_shifted))
        part.attrs = {key: value for key, value in part.attrs.items() if key != "hexagonal"}
    maps = [part, whole[:, :30], whole[:, 12:]]
    field = tiles(maps if is_first else maps[::-1])
    np.testing.assert_array_equal(field, whole)
    assert field.attrs.get("hexagonal") == whole.attrs.get("hexagonal")
    for dim in "yx":
        np.testing.assert_allclose(field[dim], whole[dim], atol=1e-6)
        assert field[dim].attrs == whole[dim].attrs


def test_a_unit_may_be_spelt_in_two_ways_and_z_may_have_one_slice():
    left, right = (
        part.assign_coords(x=part["x"].assign_attrs(units=unit)).expand_dims("z")
        for part, unit in [(WHOLE[:, :100], "µm"), (WHOLE[:, 70:], "microns")]
    )
    np.testing.assert_array_equal(tiles([left, right]), WHOLE)


def test_coordinates_that_are_no_numbers_state_no_place():
    maps = [unplaced(0, x).assign_coords(x=[f"c{n}" for n in range(68)]) for x in (0, 55)]
    np.testing.assert_array_equal(tiles(maps), WHOLE[:68, :123])


@pytest.mark.parametrize(
    ("maps", "message"),
    [
        ([WHOLE[:1], WHOLE[1:2]], "only one row, so their step along y is not known"),
        (
            [WHOLE[:9, np.r_[:20, 30:60]], WHOLE[:9, np.r_[40:60, 70:100]]],
            "map 0: .*x are not even",
        ),
        ([WHOLE, WHOLE.assign_coords(y=WHOLE["y"] * np.nan)], "map 1: .*y are not even"),
    ],
)
def test_maps_without_a_regular_grid_are_refused(maps, message):
    with pytest.raises(mfdask.InputError, match=message):
        tiles(maps)


@pytest.mark.parametrize("suffix", [".nc", ".zarr", ".txt"])
def test_a_folder_may_hold_maps_of_any_format(suffix):
    Path("tiles").mkdir()
    for n, x in enumerate((0, 55)):
        write_field(unplaced(0, x), Path(f"{n}.ctf"))
        if suffix == ".txt":
            Path(f"{n}.ctf").rename(f"tiles/{n}.txt")
        else:
            succeeds("convert", f"{n}.ctf", f"tiles/{n}{suffix}")
    Path(f"tiles/._0{suffix}").write_bytes(b"\0\5\26\7")
    assert offsets(tiles("tiles")) == {f"0{suffix}": (0, 0), f"1{suffix}": (0, 55)}


def test_folders_and_patterns_may_be_listed_or_generated(folder):
    assert offsets(tiles(Path("tiles").glob("*.ctf"))) == folder
    Path("more").mkdir()
    Path("tiles/tile_r1_c1.ctf").rename("more/tile_r1_c1.ctf")
    assert offsets(tiles(["tiles/*r0*", "tiles/*r1*", "more"])) == folder


@pytest.mark.parametrize("bad", [np.ones((9, 9, 3)), None])
def test_an_array_that_is_no_map_is_named(bad):
    with pytest.raises(mfdask.InputError, match=r"^map 1: "):
        tiles([WHOLE, bad], symmetry="m-3m")


def test_a_stray_map_among_named_tiles_is_named():
    for name in ("f1", "f2", "overview"):
        write_field(unplaced(0, 0), Path(f"{name}.ctf"))
    with pytest.raises(mfdask.InputError, match=r"f1.ctf and overview.ctf do not give"):
        tiles(".")


def test_one_phase_under_two_names_gets_a_warning():
    left, right = (
        part.assign_attrs(phases=[{"name": name}])
        for part, name in [(WHOLE[:, :100], "Nickel"), (WHOLE[:, 70:], "Ni")]
    )
    with (
        pytest.warns(UserWarning, match="could not be registered"),
        pytest.warns(UserWarning, match="Nickel of map 0 and the phase Ni of map 1 are kept apart"),
    ):
        tiles([left, right])


@pytest.mark.parametrize(
    ("start", "missing"), [(1, [0]), (0, [0]), (1, [0, 1, 11]), (1, [11]), (1, [])]
)
def test_a_running_number_may_lack_its_first_tiles(start, missing):
    whole = polycrystal((130, 170), 500, KINDS["clean"]).field.values
    corners = {}
    for n in set(range(12)) - set(missing):
        y, x = corners[f"f{start + n}.ctf"] = 40 * (n // 4), 40 * (n % 4)
        write_field(as_field(whole[y : y + 50, x : x + 50]), Path(f"f{start + n}.ctf"))
    assert offsets(tiles(".", overlap=0.2)) == corners


@pytest.mark.parametrize("name", ["field{}/map.ctf", "Project 1 Specimen 1 field{} Map Data.ctf"])
def test_the_picture_tells_the_tiles_apart(name):
    for n, x in enumerate((0, 55), 1):
        (path := Path(name.format(n))).parent.mkdir(exist_ok=True)
        write_field(unplaced(0, x), path)
    tiles(name.format("*"), output="map.zarr")
    succeeds("plot", "map.zarr", "offsets.svg", "--view", "offsets")
    picture = Path("offsets.svg").read_text("utf-8")
    assert ">field1<" in picture
    assert ">field2<" in picture


@pytest.mark.parametrize(
    "words", ["t*/*.ctf tiles/tile_r0_c0.ctf", "t*/*.csv m.zarr --offsets tiles/tile_r0_c0.csv"]
)
def test_a_file_of_a_pattern_is_refused_as_an_output_before_any_work(folder, monkeypatch, words):
    for name in folder:
        Path("tiles", name).with_suffix(".csv").write_text("mine")
    monkeypatch.delattr("mfdask.assembly.job.store_maps")
    outcome = invoke("assemble", *words.split(), "--layout", "tiles", "--overwrite")
    assert (outcome.exit_code, outcome.stderr.count("tile_r0_c0")) == (2, 1)
    assert "is an input too" in outcome.stderr
