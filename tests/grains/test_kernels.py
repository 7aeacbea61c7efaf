"""The kernels that take 16 pixels at a time, against plain arithmetic."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from mfdask.compiled.lanes import LANES
from mfdask.crystal.misorientation import align, symmetries
from mfdask.crystal.quaternions import multiply
from mfdask.crystal.symmetry import rotations
from mfdask.grain_finding.block import crystals_on, turn_towards
from mfdask.grain_finding.denoising import denoise
from mfdask.grain_finding.padded_block import PaddedBlock
from mfdask.grain_finding.parameters import GrainParameters
from mfdask.grain_finding.union_find import components
from mfdask.grid.lattice import Lattice
from pipelines.polycrystal import KINDS, polycrystal, random_orientations

CLASSES = ["m-3m", "6/mmm", "-1"]
SYMMETRY = symmetries(CLASSES)


def canvas_of(shape, hexagonal=None):
    parameters = GrainParameters(Lattice(shape, hexagonal), SYMMETRY, 5, 0, 0, 4)
    block = PaddedBlock(
        parameters.lattice, tuple(map(slice, [0] * len(shape), shape)), parameters.margin
    )
    return block, block.steps(parameters.near)


@given(st.lists(st.integers(1, 20), min_size=2, max_size=3), st.sampled_from([None, "odd", "even"]))
def test_no_vector_reaches_off_the_canvas(shape, hexagonal):
    block, steps = canvas_of(tuple(shape), hexagonal)
    starts = np.flatnonzero(block.paint(True, np.bool_)) // LANES * LANES
    assert starts.min() + steps.min() >= 0
    assert starts.max() + steps.max() + LANES <= block.size
    assert not np.ptp(block.parity.reshape(-1, LANES), axis=1).any()


def test_runs_and_single_points_find_the_nearest_copy():
    rng, (block, _) = np.random.default_rng(0), canvas_of((20, 30))
    points = np.column_stack([random_orientations(600, rng)[:, :4], rng.integers(1, 4, 600)])
    crystals = crystals_on(block, points.reshape(20, 30, 5), np.ones((20, 30), bool), SYMMETRY)
    references = random_orientations(9, rng)[:, :4].astype(np.float32)
    rows = block.paint(rng.integers(-1, 9, (20, 30)), np.int32, -1)
    expected, turned = crystals.q.copy(), rows >= 0
    targets, phases = references[rows[turned]], crystals.phase[turned]
    expected[turned] = copies = align(expected[turned], targets, phases, SYMMETRY)[0]
    turn_towards(crystals, references, rows)
    np.testing.assert_array_equal(crystals.q, expected)
    for copy, target, phase in zip(copies, targets, phases, strict=True):
        others = multiply(copy, rotations(CLASSES[int(phase) - 1]))
        assert copy @ target > np.abs(others @ target).max() - 1e-6


@pytest.mark.parametrize(
    ("shape", "hexagonal"), [((40, 37), None), ((31, 40), "odd"), ((9, 10, 21), None)]
)
def test_means_are_of_the_neighbours_that_agree(shape, hexagonal):
    rng, (block, steps) = np.random.default_rng(0), canvas_of(shape, hexagonal)
    points = polycrystal(shape, 20, KINDS["awful"], 0, bool(hexagonal)).field.values.copy()
    points[..., 4] *= rng.choice([1, 1, 1, 1, 2, 3], shape)
    crystals = crystals_on(block, points, rng.random(shape) > 0.05, SYMMETRY)
    means, support = denoise(crystals, steps, 8)
    own = np.flatnonzero(crystals.phase > 0)
    total, count = np.zeros((len(own), 4)), np.zeros(len(own))
    for other in own + steps[block.parity[own]].T:
        copies, angles = align(crystals.q[other], crystals.q[own], crystals.phase[own], SYMMETRY)
        agrees = (crystals.phase[other] == crystals.phase[own]) & (angles < 8)
        total, count = total + copies * agrees[:, None], count + agrees
    np.testing.assert_array_equal(support[own], count)
    total /= np.linalg.norm(total, axis=1, keepdims=True)
    np.testing.assert_allclose(means.q[own], total, atol=1e-6)


@given(st.lists(st.tuples(st.integers(0, 29), st.integers(0, 29)), max_size=40))
def test_components_agree_with_scipy(pairs):
    a, b = np.array(pairs, np.int32).reshape(-1, 2).T
    graph = coo_array((np.ones(len(a)), (a, b)), shape=(30, 30))
    np.testing.assert_array_equal(components(30, a, b), connected_components(graph, False)[1])
