"""Distances and means, compared with those of pyriemann, orix and SciPy."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from orix import quaternion
from orix.quaternion import symmetry
from pyriemann.geometry.distance import pairwise_distance
from pyriemann.geometry.mean import mean_riemann
from scipy.spatial.distance import cdist
from scipy.spatial.transform import Rotation

import mfdask
from mfdask import SPD, Euclidean, Orientation, Product


def matrices(count, order, seed=0, spread=1.0):
    """Return random SPD matrices. `spread` is the standard deviation of their log eigenvalues."""
    rng = np.random.default_rng(seed)
    frames = np.linalg.qr(rng.normal(size=(count, order, order)))[0]
    return (frames * np.exp(rng.normal(0, spread, (count, 1, order)))) @ frames.swapaxes(1, 2)


def quaternions(count, seed=0):
    """Return uniformly random unit quaternions."""
    points = np.random.default_rng(seed).normal(size=(count, 4))
    return points / np.linalg.norm(points, axis=1, keepdims=True)


def euler(*angles):
    """Return the (1, 4) quaternion of three Bunge angles in degrees."""
    return Rotation.from_euler("ZXZ", [angles], degrees=True).as_quat(scalar_first=True)


@pytest.mark.parametrize(("dtype", "tolerance"), [("f4", 1e-6), ("f8", 1e-14)])
def test_euclidean(dtype, tolerance):
    points = np.random.default_rng(0).random((37, 5)).astype(dtype)
    distances = Euclidean().distance(points, points[:3])
    np.testing.assert_allclose(distances, cdist(points, points[:3]), atol=tolerance)


@pytest.mark.parametrize("order", [1, 2, 3, 4, 5, 7])
@pytest.mark.parametrize(("spread", "unit"), [(1, 1), (0.01, 1e-10), (2.5, 700)])
def test_spd_equals_pyriemann(order, spread, unit):
    points = unit * matrices(50, order, 0, spread)
    priors = unit * matrices(19, order, 1, spread)
    expected = pairwise_distance(points, priors, metric="riemann")
    np.testing.assert_allclose(SPD().distance(points, priors), expected, rtol=1e-6, atol=1e-9)


@pytest.mark.parametrize(
    "values",
    [(1, 1, 1), (2, 2, 2), (3, 1, 1), (3, 3, 1), (1, 1e-7, 1e-7), (1, 1, 1e-7), (1, 1 + 1e-7, 1)],
)
def test_the_closed_form_at_repeated_and_tiny_eigenvalues(values):
    frames = Rotation.from_quat(quaternions(20)).as_matrix()
    distances = SPD().distance((frames * values) @ frames.swapaxes(1, 2), np.eye(3)[None])
    np.testing.assert_allclose(distances, np.linalg.norm(np.log(values)), rtol=1e-7, atol=1e-6)


def test_spd_validity():
    skew = np.array([[1, 0.5, 0], [0, 1, 0], [0, 0, 1]])
    bad = [np.diag([1, 1, -0.1]), -np.eye(3), np.diag([1, 1, 0]), np.diag([1, np.inf, 1]), skew]
    points = np.array([1e-20 * np.eye(3), np.diag([1, 1, 1e-8]), *bad])
    assert SPD().valid(points).tolist() == [True, True] + [False] * 5


@pytest.mark.parametrize("order", [2, 3, 5])
def test_the_riemannian_mean(order):
    points = matrices(60, order)
    np.testing.assert_allclose(SPD().mean(points), mean_riemann(points), atol=2e-4)


@pytest.mark.parametrize(
    ("name", "group"),
    [
        ("-1", "C1"),
        ("2/m:z", "C2z"),
        ("2/m:y", "C2y"),
        ("2/m:x", "C2x"),
        ("mmm", "D2"),
        ("4/m", "C4"),
        ("4/mmm", "D4"),
        ("-3", "C3"),
        ("-3m:x", "D3x"),
        ("-3m:y", "D3y"),
        ("6/m", "C6"),
        ("6/mmm", "D6"),
        ("m-3", "T"),
        ("m-3m", "O"),
    ],
)
def test_each_laue_class_equals_orix(name, group):
    points = quaternions(21)
    priors = quaternions(5, 1)
    # orix stores the inverse rotation.
    ours, theirs = (
        quaternion.Orientation(q * [1, -1, -1, -1], getattr(symmetry, group))
        for q in (points, priors)
    )
    expected = np.array([ours.angle_with(prior) for prior in theirs]).T
    np.testing.assert_allclose(2 * Orientation(name).distance(points, priors), expected, atol=1e-6)


@pytest.mark.parametrize(
    ("name", "other", "degrees"),
    [
        ("2/m", (190, 160, 330), 0),
        ("2/m", (10, 20, 210), 180),
        ("-3m:y", (190, 160, 330), 0),
        ("-3m:y", (190, 160, 150), 60),
        ("-3m:x", (190, 160, 330), 60),
        ("cubic", (10, 20, 120), 0),
        ("cubic", (10, 20, 70), 40),
    ],
)
def test_known_misorientations(name, other, degrees):
    manifold = Orientation(name)
    distance = manifold.distance(euler(10, 20, 30), euler(*other)).item()
    assert distance / manifold.unit == pytest.approx(degrees, abs=1e-4)


def test_euler_angles_as_priors():
    priors = Orientation().conform(np.array([[10.0, 20, 30]]), (5,))
    np.testing.assert_allclose(priors, [[0.9254, 0.1710, -0.0302, 0.3368, 1]], atol=1e-4)


def test_phases():
    points = np.column_stack([np.repeat(euler(0, 0, 0), 2, 0), [1, 2]])
    priors = np.column_stack([np.repeat(euler(0, 0, 90), 2, 0), [1, 2]])
    distances = Orientation("m-3m,6/mmm", 0.7).distance(points, priors)
    np.testing.assert_allclose(distances, [[0, 0.7], [0.7, np.radians(15)]], atol=1e-7)
    with pytest.raises(mfdask.InputError, match="there is a phase 2"):
        Orientation("m-3m").valid(points)


def test_the_mean_orientation_does_not_depend_on_the_symmetric_copies():
    rng = np.random.default_rng(0)
    centre = Rotation.from_quat(quaternions(1)[0])
    noise = Rotation.from_rotvec(rng.normal(0, 0.05, (500, 3)))
    copies = centre * noise * Rotation.create_group("O")[rng.integers(24, size=500)]
    manifold = Orientation("cubic")
    mean = manifold.mean(copies.as_quat(scalar_first=True))
    expected = (centre * noise).mean().as_quat(scalar_first=True)
    assert manifold.distance(mean[None], expected[None]).item() < 1e-5


def flat_product(count, seed=0):
    """Return random points of PRODUCT."""
    vectors = np.random.default_rng(seed).random((count, 2))
    return np.hstack([vectors, matrices(count, 3, seed).reshape(count, 9)])


PRODUCT = Product((Euclidean(), 2), (SPD(), (3, 3)))


def test_a_product():
    a = flat_product(20)
    b = flat_product(3, 1)
    tensors = pairwise_distance(a[:, 2:].reshape(-1, 3, 3), b[:, 2:].reshape(-1, 3, 3), "riemann")
    np.testing.assert_allclose(PRODUCT.distance(a, b), np.hypot(cdist(a[:, :2], b[:, :2]), tensors))
    np.testing.assert_allclose(PRODUCT.exp(PRODUCT.log(a[:1], b[0])[0], b[0]), a[0])


MANIFOLDS = [
    (Euclidean(), np.random.default_rng(0).random((70, 3), "f4")),
    (SPD(), matrices(70, 3)),
    (SPD(), matrices(70, 4)),
    (Orientation("m-3m,-3m"), np.column_stack([quaternions(70), np.arange(70) % 3 % 2 + 1])),
    (PRODUCT, flat_product(70)),
]


@pytest.mark.parametrize(
    ("manifold", "points"), MANIFOLDS, ids=lambda value: getattr(value, "name", "")
)
@settings(max_examples=10)
@given(shift=st.integers(1, 69))
def test_pairs_and_batches_agree_with_the_distance(manifold, points, shift):
    everything = manifold.distance(points, points)
    np.testing.assert_allclose(
        manifold.pairs(points)(shift), np.diagonal(everything, shift), rtol=1e-6
    )
    np.testing.assert_array_equal(manifold.distance(points[shift:], points), everything[shift:])
