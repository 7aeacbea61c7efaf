"""The paper's example of ten pixels, and its theorem for ε = 0, through the public interface."""

import numpy as np
import pytest

import mfdask

# The example's start A, with a row for each pixel.
START = np.array(
    [
        [0.8, 0.8, 0.2, 0.2, 0.2, 0.2, 0.2, 0.25, 0.25, 0.25],
        [0.1, 0.1, 0.2, 0.2, 0.2, 0.2, 0.2, 0.5, 0.5, 0.5],
        [0.1, 0.1, 0.6, 0.6, 0.6, 0.6, 0.6, 0.25, 0.25, 0.25],
    ]
).T


def run(start=START, **options):
    """Run the filter from a given start A, with weights over three pixels."""
    return mfdask.label(
        -np.log(start),
        manifold="distances",
        weights="uniform:3",
        init_weights="uniform:1",
        **options,
    )


def digits(result):
    """Return the labels as text, counted from 1 as in the paper."""
    return "".join(map(str, result.labels.values + 1))


@pytest.mark.parametrize(
    ("epsilon", "labels", "iterations"),
    [
        (1e-10, "1133333222", 18),
        (1e-11, "1113333222", 16),
        (1e-80, "1113333222", 25),
        (1e-81, "1113333322", 18),
    ],
)
def test_each_epsilon_gives_the_labels_of_the_paper(epsilon, labels, iterations):
    result = run(epsilon=epsilon)
    assert (digits(result), result.iterations) == (labels, iterations)
    assert (result.converged, result.stop_reason) == (True, "tolerance")
    assert result.entropy[-1] < 1e-3 <= result.entropy[-2]


def test_a_large_epsilon_stalls():
    result = run(epsilon=0.1)
    assert (digits(result), result.converged, result.stop_reason) == (
        "1133333222",
        False,
        "stalled",
    )
    assert result.entropy[-1] == pytest.approx(0.639, abs=1e-3)


@pytest.mark.parametrize(("iterations", "uniform"), [(94, False), (95, True), (300, True)])
def test_without_a_floor_one_label_takes_over_at_iteration_95(iterations, uniform):
    with pytest.warns(UserWarning, match=f"limit of {iterations} iterations"):
        result = run(epsilon=0, tolerance=0, max_iterations=iterations)
    assert (digits(result) == "3" * 10) == uniform
    assert (result.iterations, result.stop_reason) == (iterations, "max_iterations")


@pytest.mark.parametrize("seed", range(3))
def test_the_single_label_is_the_one_of_the_theorem(seed):
    start = np.random.default_rng(seed).dirichlet(np.ones(4), (6, 7))
    # Past iteration 1024, heights that only doubled would overflow.
    result = run(start, epsilon=0, tolerance=0, max_iterations=5000, iterations_per_pass=700)
    assert (result.labels == np.log(start).sum(axis=(0, 1)).argmax()).all()
    assert result.stop_reason == "stalled"


def test_equal_priors_stall_and_the_lowest_label_wins():
    field = np.repeat([0.0, 1.0], 20)
    with pytest.warns(UserWarning, match="some priors are equal"):
        result = mfdask.label(field, [1.0, 0.0, 0.0])
    assert result.stop_reason == "stalled"
    np.testing.assert_array_equal(result.labels, np.repeat([1, 0], 20))
