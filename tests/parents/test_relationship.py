"""Relationships give the variants of the literature, and the fit finds the true one."""

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import mfdask
from mfdask import InputError
from mfdask.crystal.laws import Crystal
from mfdask.crystal.quaternions import multiply
from mfdask.crystal.symmetry import rotations
from mfdask.reconstruction.options import parse_relationship
from mfdask.reconstruction.relationship import Relationship
from pipelines import transformed as maps
from pipelines.polycrystal import random_orientations

CUBIC, HEXAGONAL = Crystal("cubic", "m-3m"), Crystal("hexagonal", "6/mmm")


def variants_of(relationship):
    return relationship.copies[:: relationship.candidate_count]


def test_the_variants_of_steel_are_in_moritos_order():
    relationship = Relationship.of("ks", CUBIC, CUBIC)
    from_first = [0, 60, 60, 10.53, 60, 49.47, 49.47, 10.53, 50.51, 50.51, 14.88, 57.21]
    from_first += [
        14.88,
        50.51,
        57.21,
        20.61,
        51.73,
        47.11,
        50.51,
        57.21,
        20.61,
        47.11,
        57.21,
        21.06,
    ]
    variants = variants_of(relationship)
    np.testing.assert_allclose(maps.cubic_angles(variants[0], variants), from_first, atol=0.01)
    assert relationship.variants[::24].tolist() == list(range(1, 25))
    assert relationship.packets[::24].tolist() == np.repeat([1, 2, 3, 4], 6).tolist()


@pytest.mark.parametrize(
    ("text", "child", "variants", "packets", "angle"),
    [
        ("ks", CUBIC, 24, 4, 42.85),
        ("nw", CUBIC, 12, 4, 45.99),
        ("gt", CUBIC, 24, 4, 44.23),
        ("burgers", HEXAGONAL, 12, 6, 45.29),
        ("{100}//{100}, <010>//<011>", CUBIC, 3, 3, 45),
        ("(0 1 0)[1,0,1] = (1 0 1)[-1,1,1]", CUBIC, 12, 3, 45.99),
    ],
)
def test_known_relationships(text, child, variants, packets, angle):
    relationship = Relationship.of(text, CUBIC, child)
    assert (relationship.variants.max(), relationship.packets.max()) == (variants, packets)
    smallest = np.degrees(2 * np.arccos(abs(relationship.copies[:, 0]).max()))
    assert smallest == pytest.approx(angle, abs=0.05)
    assert relationship.deviations == pytest.approx([0, 0], abs=1e-4)


def test_a_slanted_plane_follows_the_unit_cell():
    child = Crystal("alpha", "6/mmm", (2.95, 2.95, 4.68, 90, 90, 120))
    normal, _ = Relationship.of("(110)[-111]=(10-11)[1-210]", CUBIC, child).in_child
    assert np.tan(np.arccos(normal[2])) == pytest.approx(4.68 / (2.95 * 0.75**0.5))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("kss", "must be one of ks, nw, gt, burgers"),
        ("(111)[-101]", "must be one of"),
        ("(111)[-101]=(011)[-1-11] or so", "must be one of"),
        ("(111)[-101]=(000)[-1-11]", "must be one of"),
        ("(111)[101]=(011)[-1-11]", "parent has a direction that does not lie in its plane"),
        ("(111)[-101]=(0001)[100]", "child needs the same number of indices"),
        ("(111)[-101]=(0001)[1110]", "must add up to 0"),
    ],
)
def test_a_wrong_text_is_refused(text, message):
    with pytest.raises(InputError, match=message):
        parse_relationship(text)


@pytest.mark.parametrize(("text", "child"), [("gt", CUBIC), ("burgers", HEXAGONAL)])
def test_the_kernels_agree_with_plain_arithmetic(text, child):
    relationship, rng = Relationship.of(text, CUBIC, child), np.random.default_rng(0)
    parents, count = random_orientations(30, rng), relationship.candidate_count
    copies = rng.integers(len(relationship.copies), size=(2, 30))
    errors = Rotation.from_rotvec(rng.normal(0, 2, (30, 3)), degrees=True).as_quat(
        scalar_first=True
    )
    a, b = multiply(parents, relationship.copies[copies])
    b = multiply(b, errors)
    found, misfits = relationship.nearest_copies(parents, b)
    dots = abs(np.einsum("nck,nk->nc", multiply(parents[:, None], relationship.copies), b))
    np.testing.assert_allclose(dots[np.arange(30), found], dots.max(axis=1), atol=1e-6)
    np.testing.assert_allclose(misfits, np.degrees(2 * np.arccos(dots.max(axis=1))), atol=0.02)

    of_a, of_b = (relationship.candidates(each[:, None], np.arange(count)) for each in (a, b))
    angles = maps.cubic_angles(of_a[:, :, None], of_b[:, None])
    agreements = 255 * np.exp(-0.5 * (angles / 3) ** 2)
    matches = relationship.match(a, b, width=3)
    np.testing.assert_allclose(
        matches.agreements[:, :count], -np.sort(-agreements)[..., :2], atol=1.1
    )
    named = np.take_along_axis(agreements, matches.candidates[:, :count], axis=2)
    is_match = matches.agreements[:, :count] > 0
    np.testing.assert_allclose(named[is_match], matches.agreements[:, :count][is_match], atol=1.1)


@pytest.fixture(scope="module")
def steel():
    return maps.transformed((250, 250), 12, seed=5).field


@pytest.mark.parametrize("start", ["ks", "nw", "gt", "(1-11)[011]=(011)[-11-1]"])
def test_the_fit_ends_at_the_true_relationship(steel, start):
    result = mfdask.parents(steel, relationship=start)
    assert maps.relationship_error(result, maps.STEEL) < 0.5
    assert result.attrs["plane_deviation"] < 0.5
    # Two blocks that each scatter by 1.2° about each axis are 2.7° apart on average.
    assert result.attrs["boundary_misfit"] == pytest.approx(2.7, abs=0.3)


def test_the_fit_can_be_left_out(steel):
    kept, fitted = (mfdask.parents(steel, fit_relationship=each) for each in (False, True))
    assert kept.attrs["relationship_change"] == 0
    assert fitted.attrs["relationship_change"] == pytest.approx(2.4, abs=0.5)
    assert kept["misfit"].mean() > fitted["misfit"].mean() + 0.5


def test_retained_austenite_alone_gives_the_relationship():
    """Each parent has one variant, so no boundary between children tells anything."""
    parents = random_orientations(40, np.random.default_rng(0)).repeat(8, axis=0)
    children = multiply(multiply(parents, rotations("m-3m")[7]), maps.STEEL.rotation)
    rows = [np.column_stack([each, np.full(320, n)]) for n, each in [(1, children), (2, parents)]]
    field = np.repeat(rows, 5, axis=0)
    result = mfdask.parents(field, symmetry="m-3m,m-3m", child_phase=1, relationship="nw")
    assert maps.relationship_error(result, maps.STEEL) < 0.1
    assert (maps.cubic_angles(maps.parent_orientations(result), parents) < 0.2).all()


@pytest.mark.parametrize("start", ["nw", "(111)[1-10]=(110)[1-11]", "(1-11)[011]=(101)[-111]"])
def test_the_numbers_of_the_variants_do_not_depend_on_the_start(start):
    field = maps.transformed((120, 120), 4, scatter=0.3).field
    result, usual = (mfdask.parents(field, relationship=each) for each in (start, "ks"))
    np.testing.assert_allclose(
        result.attrs["fitted_relationship"], usual.attrs["fitted_relationship"], atol=1e-3
    )
    assert result.attrs["plane_deviation"] == pytest.approx(usual.attrs["plane_deviation"], abs=0.1)
    assert result.attrs["relationship_change"] < 3.5
    assert result.attrs["direction_deviation"] < 3.5
    # From V1 to V2, V4, V6 and V8 of Greninger and Troiano's relationship.
    is_kept = (result["status"].values == 0) & (result["variant"].values > 0)
    parents = result["grain_orientation"].values[result["grain_id"].values[is_kept], :4]
    turns = multiply(parents * [1, -1, -1, -1], field.values[is_kept][:, :4])
    first, *others = (turns[result["variant"].values[is_kept] == n][0] for n in (1, 2, 4, 6, 8))
    np.testing.assert_allclose(maps.cubic_angles(first, np.array(others)), [60, 6, 54, 11], atol=2)


def test_a_misfit_beyond_the_limit_of_the_fit_is_not_reported():
    field = maps.transformed((120, 120), 4, scatter=4).field
    with pytest.warns(UserWarning, match="does not show"):
        attrs = mfdask.parents(field).attrs
    assert attrs["fitting_boundaries"] > 0
    assert "boundary_misfit" not in attrs
