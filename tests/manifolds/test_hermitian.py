"""Complex Hermitian matrices on the manifold spd."""

import numpy as np
import pytest
import xarray as xr
from pyriemann.geometry.distance import distance_riemann
from pyriemann.geometry.mean import mean_riemann

import mfdask
from mfdask import InputError
from pipelines import generated
from tests.operations.helpers import invoke


def wishart(factors, looks, rng):
    shape = (*factors.shape[:-1], looks)
    vectors = factors @ (rng.normal(size=shape) + 1j * rng.normal(size=shape))
    return vectors @ vectors.conj().swapaxes(-1, -2) / (2 * looks)


@pytest.fixture
def radar():
    """Two classes whose matrices are conjugates, so that their real parts are equal."""
    rng = np.random.default_rng(0)
    truth = generated.cells((32, 40), 5, rng) % 2
    one = np.array([[1, 0.7j, 0], [-0.7j, 1, 0], [0, 0, 0.5]])
    priors = np.array([one, one.conj()])
    return wishart(np.linalg.cholesky(priors)[truth], 8, rng).astype("c8"), priors, truth


def reference(points, priors):
    return np.array([[distance_riemann(point, prior) for prior in priors] for point in points])


@pytest.mark.parametrize("order", [2, 3, 4])
def test_distance_and_mean_are_those_of_pyriemann(order):
    points = wishart(np.tile(np.eye(order), (20, 1, 1)), order + 2, np.random.default_rng(order))
    manifold, expected = mfdask.SPD(), reference(points, points)
    np.testing.assert_allclose(manifold.distance(points, points), expected, atol=1e-9)
    np.testing.assert_allclose(manifold.pairs(points)(3), np.diagonal(expected, 3), atol=1e-9)
    np.testing.assert_allclose(manifold.mean(points), mean_riemann(points), atol=1e-3)


@pytest.mark.parametrize("manifold", ["spd", mfdask.SPD(), None])
def test_the_labels_are_those_of_the_reference_distances(radar, manifold):
    field, priors, _ = radar
    distances = reference(field.reshape(-1, 3, 3).astype(complex), priors).reshape(32, 40, 2)
    expected = mfdask.label(distances, manifold="distances")
    result = mfdask.label(field, priors, manifold=manifold)
    np.testing.assert_array_equal(result.labels, expected.labels)
    np.testing.assert_allclose(result.entropy, expected.entropy, rtol=1e-3)
    np.testing.assert_array_equal(result.priors, priors)


def test_other_matrices_are_missing_or_masked(radar):
    field, priors, _ = radar
    field[0, 0, 0, 1] += 1j
    field[0, 1] *= -1
    field[0, 2] = 0
    result = mfdask.label(field, priors)
    assert (result.missing, result.masked) == (2, 1)


def test_complex_numbers_elsewhere_are_refused(radar):
    field, priors, _ = radar
    with pytest.raises(InputError, match="Hermitian matrices"):
        mfdask.label(field, 2, manifold="euclidean")
    with pytest.raises(InputError, match="the field is real"):
        mfdask.label(field.real, priors, manifold="spd")
    with pytest.raises(InputError, match="not real numbers"):
        mfdask.label(field, 2, mask=field[..., 0, 0])


def test_from_a_file_to_priors_tables_and_pictures(radar, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    field, _, truth = radar
    np.save("radar.npy", field)
    assert (
        invoke(*["label", "radar.npy", "a.zarr", "--priors", "2", "--auto", "--table"]).exit_code
        == 0
    )
    first = xr.open_zarr("a.zarr")
    assert abs((first.labels.values == truth).mean() - 0.5) > 0.48
    assert first.label_mean.dtype.kind == "c"
    for priors in ("p.npy", "p.csv"):
        assert invoke("convert", "a.zarr", priors, "--what", "priors").exit_code == 0
        np.testing.assert_allclose(mfdask.label("radar.npy", priors).priors, first.priors)
    assert invoke(*["convert", "a.zarr", "field.zarr", "--what", "field"]).exit_code == 0
    values = first.priors.values[first.labels.values]
    np.testing.assert_allclose(mfdask.open("field.zarr"), values, atol=1e-6)
    assert "complex" in invoke(*["convert", "radar.npy", "radar.nii.gz"]).stderr
    for drawn in ("a.zarr", "radar.npy"):
        outcome = invoke("plot", drawn, f"{drawn}.png")
        assert (outcome.exit_code, "Warning" in outcome.stderr) == (0, False)
