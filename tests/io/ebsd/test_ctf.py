"""Reading .ctf files, and what all text formats share: encodings, grids and damage."""

import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from mfdask.errors import InputError
from mfdask.io.ebsd import lazy, text_points
from mfdask.io.scratch import scratch_in
from mfdask.manifolds.orientation import Orientation
from tests.io.ebsd import files
from tests.io.ebsd.files import angles, assert_angles, ctf_text, read, save, split, symmetry

# Hypothesis inspects every loaded module, and orix imports one that warns when it is inspected.
pytestmark = pytest.mark.filterwarnings("ignore:.*diffpy:DeprecationWarning")

ANGLES = angles(4, 5)
PHASES = np.arange(20).reshape(4, 5) % 3
TEXT = ctf_text(ANGLES, PHASES, (files.CUBIC, files.HEXAGONAL))
HEADER, POINTS = split(TEXT)


def test_field_has_the_documented_values_coordinates_and_attributes(tmp_path):
    field = read(save(tmp_path, "map.CTF", TEXT))
    assert_angles(field, ANGLES, PHASES)
    assert field.dims == ("y", "x", "component")
    assert symmetry(field) == ["m-3m", "6/mmm"]
    assert field.attrs["phases"][1] == {
        "name": "Magnesium",
        "number": 2,
        "lattice": [3.2, 3.2, 5.2, 90, 90, 120],
        "space_group": 194,
        "crystal_frame": "x||a*",
    }
    assert field.attrs["step"] == [0.5, 0.5]
    assert field.x.attrs == {"units": "µm"}
    assert field.x.values.tolist() == [0, 0.5, 1, 1.5, 2]
    assert set(field.coords) == {"x", "y", "bands", "error", "mad", "bc", "bs"}
    assert field.bc.chunks
    np.testing.assert_array_equal(field.bc, np.arange(20).reshape(4, 5))


def test_field_can_be_pickled_and_sliced(tmp_path):
    field = pickle.loads(pickle.dumps(read(save(tmp_path, "map.ctf", TEXT))))
    whole = field.values
    for key in np.s_[1], np.s_[::-2, 1:4], np.s_[2, 3, 4], np.s_[:, [3, 1], :2], np.s_[:0]:
        np.testing.assert_array_equal(field[key], whole[key])


@pytest.mark.parametrize("phase", [files.MONOCLINIC, files.QUARTZ])
def test_two_fold_axis_lies_along_y(tmp_path, phase):
    euler = [[(10, 20, 30), (190, 160, 330), (190, 160, 150)]]
    field = read(save(tmp_path, "map.ctf", ctf_text(euler, phases=[phase])))
    points = field.values[0]
    half_angles = Orientation(symmetry(field)).distance(points, points[:1])[:, 0]
    assert np.degrees(2 * half_angles[1]) < 0.01
    assert np.degrees(2 * half_angles[2]) > 59


@pytest.mark.parametrize(
    ("phase", "option", "expected"),
    [
        ("5;6;7\t90;90;100\tc unique\t2\t0", None, "2/m:z"),
        ("5;5;7\t90;90;120\tP-31m\t7\t162", None, "-3m:x"),
        ("5;5;5\t90;90;90\tWrong group\t11\t11", None, "m-3m"),
        ("5;5;5\t90;90;90\tNo code\t0\t0", "432", "m-3m"),
        (files.HEXAGONAL, "-3m", "-3m:y"),
        (files.QUARTZ, "-3m:x", "-3m:x"),
    ],
)
def test_laue_class_follows_from_file_and_option(tmp_path, phase, option, expected):
    path = save(tmp_path, "map.ctf", ctf_text(ANGLES, phases=[phase]))
    assert symmetry(read(path, symmetry=option)) == [expected]


def test_three_dimensions(tmp_path):
    path = save(tmp_path, "map.ctf", ctf_text(angles(2, 2, 2)))
    assert_angles(read(path), angles(2, 2, 2))
    assert read(path).dims == ("z", "y", "x", "component")
    assert read(path, z_step=3).attrs["step"] == [3, 0.5, 0.5]


@pytest.mark.parametrize(
    "content",
    [
        TEXT.replace(".", ","),
        TEXT.replace("\n", "\r\n"),
        TEXT.replace("\n", "\r"),
        TEXT.replace("\n", "\r\r\n"),
        TEXT.replace("\n", "\t\n\n"),
        TEXT.replace("\t", "  "),
        *([*HEADER, *(p.replace("\t", s) for p in POINTS)] for s in ";,"),
        TEXT.replace("\t7\n", "\n"),
        TEXT.replace("\t7\n", "\t7\t1e300\n"),
        TEXT.rstrip(),
        TEXT + "\x1a",
        *(TEXT.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252")),
    ],
    ids=lambda _: "",
)
def test_encodings_line_ends_and_separators_change_nothing(tmp_path, monkeypatch, content):
    monkeypatch.setattr(text_points, "_BLOCK_SIZE", 101)
    field = read(save(tmp_path, "map.ctf", content))
    assert_angles(field, ANGLES, PHASES)
    assert [phase["name"] for phase in field.attrs["phases"]] == ["Iron fcc", "Magnesium"]


@pytest.mark.parametrize(("cut", "messages"), [(0, 1), (12, 2)])
def test_truncated_file_is_read_as_far_as_it_goes(tmp_path, cut, messages):
    path = save(tmp_path, "map.ctf", [*HEADER, *POINTS[:12], POINTS[12][:cut]])
    with pytest.warns(UserWarning, match="cut off") as caught:
        field = read(path)
    assert len(caught) == messages
    measured = np.arange(15).reshape(3, 5) < 12
    np.testing.assert_array_equal(field["mask"], measured)
    np.testing.assert_array_equal(field.bc.isnull(), ~measured)
    assert_angles(field, ANGLES[:3], PHASES[:3] * measured)


@pytest.mark.parametrize("shape", [(30, 70), (2, 700), (7, 5, 20)])
def test_parts_of_a_raster_across_mapped_parts_and_batches(tmp_path, monkeypatch, shape):
    monkeypatch.setattr(lazy, "_MAPPED_BYTES", 4096)
    monkeypatch.setattr(text_points, "BATCH_SIZE", 128)
    euler = angles(*shape)
    field = read(save(tmp_path, "map.ctf", ctf_text(euler)))
    for key in (np.s_[:], np.s_[1:, 3:-1], np.s_[::-2, 1::3], np.s_[1], np.s_[:, -1]):
        assert_angles(field[key], euler[key])
        np.testing.assert_array_equal(field.bc[key], np.arange(euler.size / 3).reshape(shape)[key])


def test_sparse_shuffled_points_across_chunks(tmp_path, monkeypatch):
    monkeypatch.setattr(lazy, "_MAPPED_BYTES", 4096)
    euler = angles(3, 700)
    rng = np.random.default_rng(1)
    header, points = split(ctf_text(euler, origin=-20))
    kept = rng.random(2100) < 0.6
    kept[[0, -1]] = True
    shuffled = [points[i] for i in rng.permutation(np.flatnonzero(kept))]
    field = read(save(tmp_path, "map.ctf", header + shuffled))
    assert field.chunks[1] == (512, 188)
    assert_angles(field, euler, kept.reshape(3, 700))
    np.testing.assert_array_equal(field["mask"], kept.reshape(3, 700))


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("1\t1.5\t0\t8\t0\tten\t20\t30\t1\t2\t3", "line 16 has no number for phi1"),
        ("1\t1.5\t0\t8\t0\t1.0.0\t20\t30\t1\t2\t3", "line 16 has no number for phi1"),
        ("1\t1.5\t0\t8\t10\t20\t30\t1\t2", "line 16 has 9 columns where the others have 11"),
        ("3\t1.5\t0\t8\t0\t10\t20\t30\t1\t2\t3", "line 16: there is no phase 3"),
        ("1.5\t1.5\t0\t8\t0\t10\t20\t30\t1\t2\t3", "line 16: 1.5 is not a valid phase number"),
        ("1\t1e30\t0\t8\t0\t10\t20\t30\t1\t2\t3", r"line 16: x = 1e\+30 is not a valid position"),
        ("1\t1.5\tnan\t8\t0\t10\t20\t30\t1\t2\t3", "line 16: y = nan is not a valid position"),
        ("1\t1.5\t0\t8\t0\t1e99\t20\t30\t1\t2\t3", r"line 16: 1e\+99 is not a valid Euler angle"),
        ("1\t5000000\t0\t8\t0\t10\t20\t30\t1\t2\t3", "lie on no grid"),
        ("1\t0\t0\t8\t0\t10\t20\t30\t1\t2\t3", "two points fall into the cell at x = 0, y = 0"),
    ],
)
@pytest.mark.parametrize("end", ["\n", "\r\n"])
def test_bad_line_is_named(tmp_path, line, message, end):
    text = "".join([*HEADER, *POINTS[:3], line + "\n", *POINTS[4:]]).replace("\n", end)
    with scratch_in(tmp_path / "scratch"):
        with pytest.raises(InputError, match=message):
            read(save(tmp_path, "map.ctf", text))
        assert not list((tmp_path / "scratch").iterdir())


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (HEADER, {}, "no points"),
        (HEADER[:5], {}, "column names"),
        (TEXT.replace("Grid", "Interactive"), {}, "on no grid"),
        (TEXT.replace("Phases\t2", "Phases\t3"), {}, "announces 3 phases and lists 2"),
        (TEXT.replace("\t9\t194", "\t12\t0"), {}, "no known symmetry for Magnesium"),
        (b"\x1f\x8b\x08\0", {}, "compressed"),
        (TEXT, {"symmetry": "m-3m,m-3m,m-3m"}, "names 3 Laue classes"),
        (TEXT, {"symmetry": "round"}, "unknown Laue class"),
        (TEXT, {"angle_unit": "turns"}, "unknown angle unit"),
        (TEXT, {"angle_unit": "radians"}, "too large for an Euler angle in radians"),
        (TEXT, {"z_step": -1}, "above 0"),
        (TEXT, {"columns": "x,y"}, "plain tables"),
    ],
    ids=lambda _: "",
)
def test_refusals(tmp_path, text, options, message):
    with pytest.raises(InputError, match=message):
        read(save(tmp_path, "map.ctf", text), **options)


def test_absurd_header_is_overruled(tmp_path):
    text = TEXT.replace("XCells\t5", "XCells\t4000000000").replace("XStep\t0.5", "XStep\t1e-9")
    field = read(save(tmp_path, "map.ctf", text))
    assert_angles(field, ANGLES, PHASES)
    assert "not the header's" in field.attrs["notes"][0]


def test_angles_that_look_like_radians_give_a_warning(tmp_path):
    path = save(tmp_path, "map.ctf", ctf_text(np.radians(ANGLES)))
    with pytest.warns(UserWarning, match="--angle-unit radians"):
        read(path)
    assert_angles(read(path, angle_unit="radians"), ANGLES)


def test_a_quality_that_is_not_a_number_becomes_nan(tmp_path):
    with pytest.warns(UserWarning, match=r"1 value\(s\) of mad"):
        field = read(save(tmp_path, "map.ctf", TEXT.replace("\t0.25\t", "\t-1.#IND\t", 1)))
    assert_angles(field, ANGLES, PHASES)
    assert field.mad.isnull().sum() == 1


@pytest.mark.filterwarnings("ignore::UserWarning")
@settings(max_examples=300)
@given(st.integers(0, len(TEXT)), st.integers(0, 30), st.text('019.,-e;"# \t\n\0xé', max_size=8))
def test_damage_gives_a_field_or_an_input_error(tmp_path, at, length, insert):
    try:
        field = read(save(tmp_path, "map.ctf", TEXT[:at] + insert + TEXT[at + length :]))
    except InputError:
        return
    norms = np.linalg.norm(field.values[..., :4], axis=-1)
    np.testing.assert_allclose(norms[~np.isnan(norms)], 1, atol=1e-5)
