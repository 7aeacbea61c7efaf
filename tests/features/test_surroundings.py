"""The descriptions of surroundings and their classifier, against SciPy and scikit-learn."""

import numpy as np
import pytest
from scipy import ndimage
from scipy.spatial.transform import Rotation
from sklearn.linear_model import LogisticRegression
from sklearn.tree import ExtraTreeClassifier

import mfdask
from mfdask.features.channels import Channels
from mfdask.features.context import Describer
from mfdask.features.nearness import Nearness
from mfdask.labelling.auto import context, training
from pipelines import generated


def along(array, axis, step, weights):
    taps = np.zeros(2 * step + 1)
    taps[::step] = weights
    return ndimage.correlate1d(array, taps, axis)


def smoothed(array, steps):
    for axis in np.flatnonzero(steps):
        array = along(array, axis, steps[axis], [0.25, 0.5, 0.25])
    return array


def gradient(array, steps):
    return [along(array, a, steps[a], [-0.5, 0, 0.5]) for a in np.flatnonzero(steps)]


def outer_eigenvalues(rows):
    matrices = np.zeros((*rows[0][0].shape, max(len(rows), 2), max(len(rows), 2)))
    matrices[..., : len(rows), : len(rows)] = np.moveaxis(rows, (0, 1), (-2, -1))
    values = np.linalg.eigvalsh(matrices)
    return [values[..., -1], values[..., 0]], values.sum(axis=-1)


def plain_descriptions(channels, known, steps):
    """The docstring of `Surroundings`, in float64 on a field that is mirrored far enough."""
    pad = 2 * steps.sum()
    known = np.pad(known, pad, "symmetric")
    channels = [np.pad(each, pad, "symmetric") * known for each in channels]

    def mean(array, levels):
        total, weight = array * known, known * 1.0
        for row in levels:
            total, weight = smoothed(total, row), smoothed(weight, row)
        return total / np.maximum(weight, 1e-30)

    rows, first = list(channels), mean(channels[0], steps[:1])
    for level, step in enumerate(steps):
        means = [mean(each, steps[: level + 1]) for each in channels]
        rows += means
        for each, own in zip(channels[:3], means, strict=False):
            rows += [each - own, np.log(mean(each**2, steps[: level + 1]) - own**2 + 1e-4)]
        rows.append(np.log(mean(abs(channels[0] - first), steps[: level + 1]) + 0.01))
        size = 2 * steps[: level + 1].sum(axis=0) + 1
        rows.append(ndimage.maximum_filter(np.where(known, first, -9e9), size))
        rows.append(ndimage.minimum_filter(np.where(known, first, 9e9), size))
        slopes = gradient(means[0], step)
        hessian = [gradient(slope, step) for slope in slopes]
        for n, axis in enumerate(np.flatnonzero(step)):
            hessian[n][n] = along(means[0], axis, step[axis], [1, -2, 1])
        ends, trace = outer_eigenvalues(hessian)
        rows += [np.linalg.norm(slopes, axis=0), *ends, trace]
        if level:
            slopes = gradient(mean(channels[0], steps[:level]), steps[level - 1])
            ends, _ = outer_eigenvalues([[mean(a * b, [step]) for a in slopes] for b in slopes])
            rows += [np.log(np.maximum(each, 0) + 1e-4) for each in ends]
    return np.stack(rows, axis=-1)[(slice(pad, -pad),) * known.ndim]


@pytest.mark.parametrize("holes", [0, 0.4])
@pytest.mark.parametrize(
    ("shape", "steps", "count"),
    [
        ((50,), [[1], [2], [4]], 1),
        ((9, 21), [[1, 1], [2, 2], [4, 4]], 4),
        ((3, 7, 18), [[1, 1, 1], [2, 2, 2]], 2),
        ((4, 9, 6), [[0, 1, 1], [1, 2, 2]], 1),
    ],
)
def test_descriptions_equal_those_of_scipy(shape, steps, count, holes):
    rng = np.random.default_rng(len(shape))
    points, known = rng.normal(size=(*shape, count)), rng.random(shape) >= holes
    points[~known] = np.nan
    describer = Describer(Channels(np.empty(0), np.zeros(count), np.eye(count)), np.array(steps))
    box = tuple(slice(0, n) for n in shape)
    runs = describer.runs(mfdask.Euclidean(), points, known, box, np.argwhere(known).T)
    found = np.concatenate([descriptions[..., 0] for _, descriptions in runs])
    channels = np.moveaxis(np.nan_to_num(points), -1, 0)
    expected = plain_descriptions(channels, known, describer.steps)[known]
    # A logarithm near its floor magnifies the rounding of float32.
    np.testing.assert_allclose(found, expected, atol=0.01)
    assert np.median(abs(found - expected)) < 1e-6


@pytest.mark.parametrize("count", [1, 2, 5])
def test_the_arrays_of_a_classifier_give_what_scikit_learn_gives(count):
    rng = np.random.default_rng(count)
    describer = Describer(Channels(np.empty(0), np.zeros(1), np.eye(1)), np.array([[1], [2]]))
    rows = rng.normal(3, 2, (700, describer.surroundings.size())).astype("f4")
    drawn, asked = rows[:300], rows[300:]
    classes = np.digitize(drawn[:, 0] + drawn[:, -1], np.linspace(3, 8, count - 1))
    found = training.distances_of(training.Trainer(describer, rows, 7).fit(drawn, classes), asked)

    weights = len(classes) / count / np.bincount(classes)[classes]
    probabilities = np.ones((len(asked), 1))
    if count > 1:
        standard = (rows - rows.mean(axis=0, dtype=float)) / rows.std(axis=0, dtype=float)
        regression = LogisticRegression(max_iter=200).fit(standard[:300], classes, weights / 20)
        probabilities = regression.predict_proba(standard[300:])
    expected, random = -0.6 * np.log(probabilities + 1e-3), np.random.RandomState(7)
    for size, power in ((rows.shape[1], 1), (describer.surroundings.size(1), 0.5)):
        votes = np.zeros_like(expected)
        for _ in range(32):
            tree = ExtraTreeClassifier(random_state=random, max_depth=16)
            tree.fit(drawn[:, :size], classes, weights)
            votes[np.arange(len(asked)), tree.predict(asked[:, :size])] += 1 / 32
        expected -= power * np.log(votes + 0.02)
    np.testing.assert_allclose(found, expected, atol=1e-4)


@pytest.mark.parametrize("axes", [1, 2, 3])
def test_nearness_is_the_log_distance_to_the_nearest_anchor(axes):
    rng = np.random.default_rng(axes)
    anchors, spacing = rng.integers(50, size=(3, 5, axes)) * 1.0, rng.uniform(1, 3, axes)
    positions = rng.integers(50, size=(37, axes))
    lengths = np.linalg.norm((anchors[:, :, None] - positions) * spacing, axis=-1).min(axis=1)
    found = Nearness(anchors, spacing, np.array(4.0), np.zeros(3)).lengths(positions.T)
    np.testing.assert_allclose(found, [lengths + 2, np.log(lengths + 2)], rtol=1e-12)


def test_four_channels_of_tensors_do_not_depend_on_their_direction():
    points = generated.tensors((20, 20), 8, 4, 0.3).field.reshape(-1, 3, 3).astype(float)
    turn = Rotation.from_rotvec([0.4, 0.9, -0.3]).as_matrix()
    channels, known = Channels.fit(mfdask.SPD(), points, points[:0]), np.ones(400, bool)
    first, turned = (channels(mfdask.SPD(), p, known) for p in (points, turn @ points @ turn.T))
    np.testing.assert_allclose(turned[[0, 1, 3, 4]], first[[0, 1, 3, 4]], atol=1e-4)
    assert len(first) == 9
    assert abs(turned[5:] - first[5:]).mean() > 0.3


@pytest.mark.parametrize("fill", [-9999, 3e38])
def test_a_fill_value_spoils_neither_the_channels_nor_a_mean(fill):
    points = np.random.default_rng(0).normal(size=(1000, 20)) * np.logspace(-6, 6, 20)
    points[:5] = fill * 1e6
    found = Channels.fit(mfdask.Euclidean(), points, points[:0])(
        mfdask.Euclidean(), points, np.ones(1000, bool)
    )
    assert (len(found), abs(found).max()) == (12, 8)
    assert (found[:, 5:].std(axis=1) > 0.3).all()


def test_steps_follow_the_spacing_and_fit_the_field():
    def steps(shape, spacing):
        return context.steps_for(shape, np.array(spacing)).tolist()

    assert steps((999, 999), (1, 1)) == [[2**n] * 2 for n in range(6)]
    assert steps((999, 999, 999), (1, 1, 1)) == [[2**n] * 3 for n in range(3)]
    assert steps((99, 999, 999), (11, 1, 1))[2:] == [[0, 4, 4], [1, 8, 8], [2, 16, 16]]
    assert steps((1, 5), (1, 1)) == [[0, 1], [0, 2]]
