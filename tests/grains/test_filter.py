"""The filter and the polishing of `grains`, against the dense implementation.

`mfdask.grain_finding.filtering` lists how they depart from the paper. The weights and the numbers
of iterations are written out here, so that a change to those in the package fails a test.
"""

from typing import NamedTuple

import numpy as np
import pytest
from scipy import sparse

import mfdask
from mfdask.crystal.misorientation import symmetries
from mfdask.grain_finding.filtering import ENTROPY_UNIT, CandidateFilter
from mfdask.grain_finding.gaps import UndecidedPixels
from mfdask.grain_finding.padded_block import PaddedBlock
from mfdask.grain_finding.parameters import GrainParameters
from mfdask.grid.lattice import PixelLattice
from pipelines.polycrystal import KINDS, polycrystal
from tests import dense

EPSILON = 1e-10
# The kernel adds heights of up to 23 in float32, and each iteration can double their error.
PROBABILITY_TOLERANCE = 1e-4

on_every_grid = pytest.mark.parametrize(
    ("shape", "hexagonal"),
    [
        pytest.param((30, 37), None, id="square"),
        pytest.param((31, 34), "odd", id="hexagonal-odd"),
        pytest.param((31, 34), "even", id="hexagonal-even"),
        pytest.param((9, 11, 14), None, id="volume"),
        pytest.param((9, 11, 14), "odd", id="hexagonal-volume"),
    ],
)


class Problem(NamedTuple):
    """The input of the filter. Pixels are flat indices into the grid."""

    shape: tuple[int, ...]
    hexagonal: str | None
    labels: np.ndarray  # for each pixel its fixed label, or −1
    pixels: np.ndarray  # the undecided pixels
    candidates: np.ndarray  # (undecided pixel, 4), padded with −1

    @property
    def iterations(self):
        return 6 if len(self.shape) == 2 else 3

    @property
    def weights(self):
        return dense.gaussian_matrix(self.shape, sigma=0.8, radius=1.5, shifted=self.hexagonal)

    @property
    def allowed(self):
        """Whether each label is a candidate of each pixel, as (pixel, label)."""
        allowed = np.zeros((len(self.labels), max(self.labels.max(), 3) + 1), bool)
        allowed[self.pixels] = (self.candidates[..., None] == range(allowed.shape[1])).any(axis=1)
        return allowed

    def by_candidate(self, values):
        """Rearrange (undecided pixel, label) values like `candidates`, with 0 as the padding."""
        return np.where(self.candidates < 0, 0, np.take_along_axis(values, self.candidates, 1))


def random_problem(shape, hexagonal, *, grains, restricted):
    """Return grains with scattered undecided pixels, a band of them, and some empty pixels.

    If `restricted`, a pixel has two to four of the grains as candidates. Otherwise it has all four.
    """
    rng = np.random.default_rng(0)
    labels = polycrystal(shape, grains, KINDS["clean"]).truth
    undecided = rng.random(shape) < 0.6
    undecided[..., 5:10] = True
    empty = rng.random(shape) < 0.05
    labels[undecided | empty] = -1
    pixels = np.flatnonzero(undecided & ~empty)
    candidates = rng.random((len(pixels), grains)).argsort(axis=1)[:, :4].astype(np.int32)
    if restricted:
        candidates[np.arange(4) >= rng.integers(2, 5, (len(pixels), 1))] = -1
    return Problem(shape, hexagonal, labels=labels.ravel(), pixels=pixels, candidates=candidates)


def kernel_for(problem, smoothing=0.0):
    """Return the package's filter for a problem, and a flag for each pixel of its block."""
    parameters = GrainParameters(
        lattice=PixelLattice(problem.shape, problem.hexagonal),
        symmetry=symmetries(["m-3m"]),
        threshold=5,
        smoothing=smoothing,
        max_gap=6,
        min_region_size=4,
    )
    box = tuple(slice(0, n) for n in problem.shape)
    block = PaddedBlock(parameters.lattice, box, parameters.margin)
    in_grid = block.padded(True, np.bool_)
    labels = block.padded(problem.labels.reshape(problem.shape), np.int32, fill=-1)
    undecided = UndecidedPixels(np.flatnonzero(in_grid)[problem.pixels], problem.candidates)
    return CandidateFilter(block, labels, undecided=undecided, parameters=parameters), in_grid


def dense_filter(problem):
    return dense.filter_among_candidates(
        problem.labels, problem.allowed, problem.weights, iterations=problem.iterations
    )


def dense_polish(problem, start, smoothing):
    if not smoothing:
        return start
    sigma = smoothing if len(problem.shape) == 2 else smoothing / 1.5
    weights = dense.gaussian_matrix(
        problem.shape, sigma=sigma, radius=max(2.4 * sigma, 1), shifted=problem.hexagonal
    )
    radius = 2.25 if len(problem.shape) == 2 else 1.75
    near = dense.gaussian_matrix(problem.shape, sigma=1, radius=radius, shifted=problem.hexagonal)
    return dense.polish_among_candidates(
        problem.labels, problem.allowed, weights, start=start, sweeps=3, near=near
    )


def assert_most_probable(labels, probabilities):
    """Assert that each pixel has its most probable label. Rounding may decide a tie either way."""
    assert (labels >= 0).all()
    chosen = probabilities[np.arange(len(labels)), labels]
    assert (chosen > probabilities.max(axis=1) - 2 * PROBABILITY_TOLERANCE).all()
    clear = np.ptp(np.sort(probabilities)[:, -2:], axis=1) > 2 * PROBABILITY_TOLERANCE
    assert clear.mean() > 0.5


@on_every_grid
def test_with_all_labels_as_candidates_it_is_the_filter_of_the_paper(shape, hexagonal):
    problem = random_problem(shape, hexagonal, grains=4, restricted=False)
    fixed = problem.labels >= 0
    domain = fixed | problem.allowed.any(axis=1)
    distances = np.where(problem.labels[:, None] == range(4), 0, -np.log(EPSILON))
    distances[~fixed] = np.nan
    # A pixel that is its own only neighbour keeps its label.
    weights = sparse.diags_array(1.0 * ~fixed) @ problem.weights + sparse.diags_array(1.0 * fixed)
    expected = dense.label(
        distances,
        dense.by_matrix(weights),
        mask=domain,
        tolerance=0,
        max_iterations=problem.iterations,
    )
    expected_w = np.exp(expected.log_w[problem.pixels])

    kernel, in_grid = kernel_for(problem)
    w, entropy = kernel.iterate(in_grid)
    mean_entropy = np.array(entropy) * ENTROPY_UNIT / domain.sum()
    np.testing.assert_allclose(mean_entropy, expected.entropy, rtol=1e-5)
    np.testing.assert_allclose(w, problem.by_candidate(expected_w), atol=PROBABILITY_TOLERANCE)
    kernel.decide(in_grid)
    labels = kernel.labels[in_grid]
    assert_most_probable(labels[problem.pixels], expected_w)
    np.testing.assert_array_equal(labels[fixed | ~domain], expected.labels[fixed | ~domain])


@on_every_grid
def test_the_filter_among_different_candidates(shape, hexagonal):
    problem = random_problem(shape, hexagonal, grains=6, restricted=True)
    expected_w, expected_entropy = dense_filter(problem)
    kernel, in_grid = kernel_for(problem)
    # The pixels of a halo are filtered too, but do not count towards the entropy.
    counted = np.random.default_rng(1).random(shape) < 0.7
    w, entropy = kernel.iterate(kernel.block.padded(counted, np.bool_))
    expected_sums = expected_entropy[:, counted.ravel()[problem.pixels]].sum(axis=1)
    np.testing.assert_allclose(np.array(entropy) * ENTROPY_UNIT, expected_sums, rtol=1e-5)
    np.testing.assert_allclose(w, problem.by_candidate(expected_w), atol=PROBABILITY_TOLERANCE)
    kernel.decide(in_grid)
    assert_most_probable(kernel.labels[in_grid][problem.pixels], expected_w)


@on_every_grid
@pytest.mark.parametrize("smoothing", [0.3, 1.2, 2])
def test_polishing(shape, hexagonal, smoothing):
    problem = random_problem(shape, hexagonal, grains=6, restricted=True)
    kernel, in_grid = kernel_for(problem, smoothing)
    start, _ = dense_filter(problem)
    expected = dense_polish(problem, start, smoothing)
    polished = kernel.polish(problem.by_candidate(start).astype(np.float32))
    np.testing.assert_allclose(polished, problem.by_candidate(expected), atol=PROBABILITY_TOLERANCE)
    kernel.decide(in_grid)
    assert_most_probable(kernel.labels[in_grid][problem.pixels], expected)


def test_a_tie_goes_to_the_first_candidate():
    labels = np.full(25, -1)
    candidates = np.array([[2, 1, -1, -1]], np.int32)
    problem = Problem((5, 5), None, labels=labels, pixels=np.array([12]), candidates=candidates)
    kernel, in_grid = kernel_for(problem, smoothing=1.2)
    kernel.decide(in_grid)
    assert kernel.labels[in_grid][12] == 2


@pytest.mark.parametrize("smoothing", [0, 1.2])
@pytest.mark.parametrize(
    ("shape", "hexagonal"), [((36, 40), None), ((36, 40), "odd"), ((10, 12, 14), None)]
)
def test_a_result_has_the_entropy_and_the_labels_of_the_dense_filter(
    shape, hexagonal, smoothing, monkeypatch
):
    problems = []
    create = CandidateFilter.__init__

    def record(self, block, labels, *, undecided, parameters):
        problem = Problem(
            shape=shape,
            hexagonal=hexagonal,
            labels=block.view(labels).flatten(),
            pixels=block.grid_indices(undecided.pixels),
            candidates=undecided.candidates.copy(),
        )
        problems.append(problem)
        create(self, block, labels, undecided=undecided, parameters=parameters)

    monkeypatch.setattr(CandidateFilter, "__init__", record)
    field = polycrystal(shape, 10, KINDS["awful"], hexagonal=bool(hexagonal)).field
    result = mfdask.grains(field, smoothing=smoothing, chunks=64)
    (problem,) = problems
    w, entropy = dense_filter(problem)
    np.testing.assert_allclose(result["entropy"], entropy.sum(axis=1) / np.prod(shape), rtol=1e-5)
    labels = result["labels"].values.ravel()
    assert_most_probable(labels[problem.pixels], dense_polish(problem, w, smoothing))
