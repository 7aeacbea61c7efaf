"""The kernels that take 16 pixels at a time, against plain arithmetic."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from mfdask.compiled.lanes import LANES
from mfdask.compiled.union_find import components
from mfdask.crystal.misorientation import align, symmetries
from mfdask.crystal.quaternions import multiply
from mfdask.crystal.symmetry import rotations
from mfdask.grain_finding.denoising import denoise
from mfdask.grain_finding.orientations import align_to_references, block_orientations
from mfdask.grain_finding.padded_block import PaddedBlock
from mfdask.grain_finding.parameters import GrainParameters
from mfdask.grid.lattice import PixelLattice
from pipelines.polycrystal import KINDS, polycrystal, random_orientations

CLASSES = ["m-3m", "6/mmm", "-1"]
SYMMETRY = symmetries(CLASSES)


def whole_block(shape, hexagonal=None):
    """Return a block that covers a whole grid, and the offsets of a pixel's near neighbours."""
    parameters = GrainParameters(
        lattice=PixelLattice(shape, hexagonal),
        symmetry=SYMMETRY,
        threshold=5,
        smoothing=0,
        max_gap=0,
        min_region_size=4,
    )
    block = PaddedBlock(parameters.lattice, tuple(slice(0, n) for n in shape), parameters.margin)
    return block, block.offsets(parameters.near_stencil)


@given(st.lists(st.integers(1, 20), min_size=2, max_size=3), st.sampled_from([None, "odd", "even"]))
def test_no_vector_reaches_outside_the_padded_block(shape, hexagonal):
    block, offsets = whole_block(tuple(shape), hexagonal)
    starts = np.flatnonzero(block.padded(True, np.bool_)) // LANES * LANES
    assert starts.min() + offsets.min() >= 0
    assert starts.max() + offsets.max() + LANES <= block.size
    assert not np.ptp(block.parity.reshape(-1, LANES), axis=1).any()


def test_vectors_and_single_points_find_the_same_nearest_copy():
    rng = np.random.default_rng(0)
    block, _ = whole_block((20, 30))
    points = np.column_stack([random_orientations(600, rng)[:, :4], rng.integers(1, 4, 600)])
    orientations = block_orientations(
        block, points.reshape(20, 30, 5), inside=np.ones((20, 30), bool), symmetry=SYMMETRY
    )
    references = random_orientations(9, rng)[:, :4].astype(np.float32)
    rows = block.padded(rng.integers(-1, 9, (20, 30)), np.int32, fill=-1)
    expected = orientations.q.copy()
    aligned = rows >= 0
    targets, phases = references[rows[aligned]], orientations.phase[aligned]
    copies, _ = align(expected[aligned], targets, phases, symmetry=SYMMETRY)
    expected[aligned] = copies
    align_to_references(orientations, references, rows)
    np.testing.assert_array_equal(orientations.q, expected)
    for copy, target, phase in zip(copies, targets, phases, strict=True):
        others = multiply(copy, rotations(CLASSES[int(phase) - 1]))
        assert copy @ target > np.abs(others @ target).max() - 1e-6


@pytest.mark.parametrize(
    ("shape", "hexagonal"), [((40, 37), None), ((31, 40), "odd"), ((9, 10, 21), None)]
)
def test_means_are_of_the_neighbours_that_agree(shape, hexagonal):
    rng = np.random.default_rng(0)
    block, offsets = whole_block(shape, hexagonal)
    points = polycrystal(shape, 20, KINDS["awful"], hexagonal=bool(hexagonal)).field.values.copy()
    points[..., 4] *= rng.choice([1, 1, 1, 1, 2, 3], shape)
    inside = rng.random(shape) > 0.05
    orientations = block_orientations(block, points, inside=inside, symmetry=SYMMETRY)
    means, agreeing = denoise(orientations, offsets, angle=8)
    q, phase = orientations.q, orientations.phase
    own = np.flatnonzero(phase > 0)
    total, count = np.zeros((len(own), 4)), np.zeros(len(own))
    for other in own + offsets[block.parity[own]].T:
        copies, angles = align(q[other], q[own], phase[own], symmetry=SYMMETRY)
        agrees = (phase[other] == phase[own]) & (angles < 8)
        total += copies * agrees[:, None]
        count += agrees
    np.testing.assert_array_equal(agreeing[own], count)
    total /= np.linalg.norm(total, axis=1, keepdims=True)
    np.testing.assert_allclose(means.q[own], total, atol=1e-6)


@given(st.lists(st.tuples(st.integers(0, 29), st.integers(0, 29)), max_size=40))
def test_components_agree_with_scipy(pairs):
    a, b = np.array(pairs, np.int32).reshape(-1, 2).T
    graph = coo_array((np.ones(len(a)), (a, b)), shape=(30, 30))
    np.testing.assert_array_equal(components(30, a, b), connected_components(graph, False)[1])
