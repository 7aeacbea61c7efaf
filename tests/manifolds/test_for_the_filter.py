"""The quicker distances that the filter uses, compared with the full ones."""

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import mfdask
from mfdask import SPD, Orientation
from mfdask.crystal.quaternions import multiply
from mfdask.crystal.symmetry import rotations
from tests.manifolds.test_distances import matrices, quaternions

CLASSES = ["-1", "2/m:x", "mmm", "4/m", "4/mmm", "-3", "-3m:y", "6/m", "6/mmm", "m-3", "m-3m"]


def cut_distances(manifold, points, priors, cutoff):
    """Return the priors that the filter considers, and its (K, n) distances after the cutoff."""
    labels, rows = manifold._distance_function(priors, cutoff)(points)
    result = np.full((len(priors), len(points)), cutoff)
    result[labels] = np.minimum(rows[labels], cutoff)
    return labels, result


def perturbed(centres, degrees, rng):
    """Return the quaternions `centres`, each turned at random by about `degrees` per axis."""
    turns = Rotation.from_rotvec(rng.normal(0, degrees, (len(centres), 3)), degrees=True)
    return multiply(centres, turns.as_quat(scalar_first=True))


@pytest.mark.parametrize("degrees", [0.5, 8, 30])
@pytest.mark.parametrize("name", CLASSES)
def test_the_search_misses_no_orientation_within_the_cutoff(name, degrees):
    rng = np.random.default_rng(0)
    group = rotations(name)
    # Half turns, and points halfway between two symmetries, lie on the fundamental zone's faces.
    on_faces = np.concatenate([np.eye(4), group + group[0]])
    on_faces /= np.linalg.norm(on_faces, axis=1, keepdims=True)
    centres = np.concatenate([on_faces, quaternions(48 - len(on_faces))])
    clusters = perturbed(np.repeat(centres, 6, axis=0), 1.5, rng)
    points = np.concatenate([centres, clusters, quaternions(64, 1)])
    copies = multiply(points, group[rng.integers(len(group), size=len(points))])
    points = np.concatenate([points, copies * rng.choice([-1.01, 1], (len(points), 1))])
    priors = np.concatenate([centres, perturbed(np.tile(centres, (8, 1)), degrees / 2, rng)])
    manifold = Orientation(name)
    cutoff = np.radians(degrees) / 2
    expected = np.minimum(manifold.distance(points, priors).T, cutoff)
    assert (expected < cutoff).any(axis=1).mean() > 0.5
    np.testing.assert_allclose(
        cut_distances(manifold, points, priors, cutoff=cutoff)[1], expected, atol=2e-7
    )


def test_the_search_keeps_phases_apart_and_leaves_out_far_priors():
    rng = np.random.default_rng(0)
    manifold = Orientation("m-3m,6/mmm,mmm")
    priors = np.column_stack([quaternions(2000), rng.integers(1, 3, 2000)])
    points = np.column_stack([perturbed(priors[:32, :4], 1, rng), rng.integers(1, 4, 32)])
    labels, rows = cut_distances(manifold, points, priors, cutoff=0.05)
    expected = manifold.distance(points, priors).T
    np.testing.assert_allclose(rows, np.minimum(expected, 0.05), atol=2e-7)
    np.testing.assert_array_equal(labels, np.flatnonzero((expected < 0.05).any(axis=1)))
    assert 0 < len(labels) < 100


def test_phases_that_are_nearer_than_the_cutoff_count():
    manifold = Orientation("m-3m,m-3m", 0.01)
    priors = np.array([[1, 0, 0, 0, 2.0]])
    points = np.column_stack([quaternions(16), np.ones(16)])
    np.testing.assert_array_equal(cut_distances(manifold, points, priors, cutoff=0.1)[1], 0.01)


@pytest.mark.parametrize(("spread", "unit"), [(1, 1), (1e-3, 1e-10), (2.5, 700)])
def test_tensors_in_float32(spread, unit):
    frames = Rotation.from_quat(quaternions(16)).as_matrix()
    repeated = [(frames * v) @ frames.swapaxes(1, 2) for v in ((1, 1, 1), (3, 1, 1), (3, 3, 1))]
    points = (unit * np.concatenate([matrices(80, 3, 0, spread), *repeated])).astype("f4")
    priors = unit * np.concatenate([matrices(19, 3, 1, spread), np.eye(3)[None]])
    rows = cut_distances(SPD(), points, priors, cutoff=np.inf)[1]
    np.testing.assert_allclose(rows, SPD().distance(points, priors).T, rtol=2e-6, atol=1e-6)


@pytest.mark.parametrize(
    ("kind", "priors"), [(SPD, [np.eye(3), 2 * np.eye(3)]), (Orientation, np.eye(4)[:2])]
)
def test_a_subclass_keeps_its_own_distance(kind, priors):
    class Reversed(kind):
        def distance(self, points, priors):
            return super().distance(points, priors[::-1])

    field = np.tile(np.float32(priors[0]), (8, 8, *[1] * np.ndim(priors[0])))
    result = mfdask.label(field, np.array(priors), manifold=Reversed(), cutoff=10)
    assert (result.labels == 1).all()
