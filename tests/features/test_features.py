"""Texture features, CIELAB colours and the output of classifiers."""

import numpy as np
import pytest
from scipy import ndimage, special
from skimage.color import rgb2lab

import mfdask
from mfdask.features.colour import Lab, lab_to_rgb
from mfdask.features.texture import Texture
from tests import dense
from tests.cases import assert_agrees


def textures(shape, seed=0):
    """Return three images of equal brightness: horizontal streaks, vertical streaks, and noise."""
    noise = np.random.default_rng(seed).normal(0, 1, (3, *shape))
    sigmas = [(0, 2), (2, 0), (0, 0)]
    smooth = [ndimage.gaussian_filter(n, s) for n, s in zip(noise, sigmas, strict=True)]
    return [(0.5 + 0.1 * each / each.std()).astype("f4") for each in smooth]


def test_texture_features_equal_those_of_the_paper():
    image = np.random.default_rng(0).random((20, 23))
    mean, covariance = dense.texture(image)
    points = Texture(2)(image)
    np.testing.assert_allclose(points[..., :5], mean, atol=1e-12)
    np.testing.assert_allclose(points[..., 5:].reshape(20, 23, 5, 5), covariance, atol=1e-6)


@pytest.mark.parametrize("mean", ["riemannian", "arithmetic"])
def test_textures_separate(mean):
    truth = np.repeat([0, 1, 2], 32) * np.ones((64, 1), int)
    image = np.choose(truth, textures(truth.shape))
    options = {"manifold": "texture", "weights": "uniform:7", "chunks": 32}
    result = mfdask.label(image, samples=textures((40, 40), 1), sample_mean=mean, **options)
    assert (result.labels == truth).mean() > 0.93
    means, covariances = dense.texture(image)
    ridge = 1e-7 + 1e-6 * np.trace(covariances, axis1=2, axis2=3)
    covariances += ridge[..., None, None] * np.eye(5)
    priors = result.priors.values
    spd = dense.spd(covariances, priors[:, 5:].reshape(-1, 5, 5))
    distances = np.hypot(dense.euclidean(means, priors[:, :5]), spd)
    assert_agrees(result, dense.label(distances, dense.uniform(7, 7)))


def test_the_arithmetic_prior_is_the_mean_of_the_samples_features():
    samples = textures((30, 30))
    result = mfdask.label(samples[0], samples=samples, manifold="texture", sample_mean="arithmetic")
    expected = dense.texture(samples[1])[1].mean(axis=(0, 1))
    np.testing.assert_allclose(result.priors[1, 5:], expected.ravel(), atol=1e-6)


@pytest.mark.parametrize("shape", [(40, 60), (12, 14, 60)])
@pytest.mark.parametrize("level", [0, 200, 60000])
def test_flat_areas_are_a_texture_like_any_other(shape, level):
    image = np.full(shape, level, "f4")
    image[..., 30:] += np.random.default_rng(0).normal(0, 20, image[..., 30:].shape)
    result = mfdask.label(image, 2, manifold="texture")
    assert result.missing == 0
    assert np.isfinite(result.priors).all()
    assert len(np.unique(result.labels[..., :22])) == len(np.unique(result.labels[..., 38:])) == 1
    assert result.labels.values.flat[0] != result.labels.values.flat[-1]


def test_cielab_equals_that_of_scikit_image():
    colours = np.random.default_rng(0).random((50, 3)) ** 3
    np.testing.assert_allclose(100 * Lab()(colours), rgb2lab(colours), atol=0.02)
    np.testing.assert_allclose(lab_to_rgb(Lab()(colours)), colours, atol=1e-9)


def test_cielab_takes_and_gives_rgb():
    priors = np.array([[200, 30, 30], [20, 40, 220]], np.uint8)
    image = priors[np.repeat([0, 1], 10) * np.ones((8, 1), int)]
    np.testing.assert_array_equal(mfdask.label(image, priors, manifold="cielab").mf.field(), image)


def test_logits_and_probabilities_agree_with_the_reference():
    logits = np.random.default_rng(0).normal(0, 1, (30, 40, 4))
    reference = dense.label(-special.log_softmax(logits, axis=-1), dense.uniform(3, 3))
    assert_agrees(mfdask.label(logits, manifold="logits"), reference)
    assert_agrees(mfdask.label(special.softmax(logits, -1), manifold="probabilities"), reference)
    with pytest.raises(mfdask.InputError, match="use --manifold logits"):
        mfdask.label(logits, manifold="probabilities")


def test_a_single_map_of_probabilities_is_two_classes():
    image = np.repeat([20, 240], 15).astype(np.uint8) * np.ones((9, 1), np.uint8)
    image[4, 4] = 255
    image[4, 25] = 0
    result = mfdask.label(image, manifold="probabilities", ndim=2)
    np.testing.assert_array_equal(result.labels, np.repeat([0, 1], 15) * np.ones((9, 1)))
