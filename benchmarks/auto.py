"""Compare `--auto` with the defaults, with tuned settings and with a random forest.

The parts marks, textures, brain, generated and units hold the fields that guided the rules. The
part aside holds others, which did not. `benchmarks.marks` has more fields with marks.
"""

import time
import warnings
from collections.abc import Iterable, Iterator
from typing import Any
from unittest import mock

import numpy as np
from scipy import ndimage

import mfdask
from benchmarks import auto_fields, quality
from benchmarks.auto_fields import Labelled, real_file
from benchmarks.inputs import options
from benchmarks.measure import table
from mfdask.manifolds.spd import anisotropy
from pipelines import generated

_TUNED = [
    {"weights": weights, "polish": polish}
    for weights in ("gaussian:0.5", "gaussian:0.8", "uniform:3", "gaussian:1,size=5", "uniform:5")
    for polish in (False, True)
]
_WIDE = [{"weights": f"gaussian:{s}", "polish": p} for s in (2, 3) for p in (False, True)]


def label(field: Any, priors: Any, **more: Any) -> Any:
    # The defaults draw warnings on some of these fields, which is the point of the comparison.
    with warnings.catch_warnings(action="ignore"):
        return mfdask.label(field, priors, workers=1, **more)


def chosen(result: Any) -> str:
    attrs = result.attrs
    extras = [name for name in ("cutoff", "polish") if attrs[name]]
    return ", ".join([attrs["auto_choice"]["class_model"], attrs["weights"], *extras])


def forest(field: Labelled) -> float:
    """Return the score of 100 trees on multiscale features, at the best of five blurs."""
    from skimage.feature import multiscale_basic_features
    from sklearn.ensemble import RandomForestClassifier

    values = field.field
    if field.manifold == "spd":
        eigenvalues, vectors = np.linalg.eigh(values.astype(complex))
        logarithms = np.log(np.maximum(eigenvalues, 1e-7 * eigenvalues[..., -1:]))
        values = (vectors * logarithms[..., None, :]) @ vectors.conj().swapaxes(-1, -2)
        values = np.triu(values.real) + np.tril(values.imag, -1)
    features = values.reshape(*field.labels.shape, -1).astype("f4")
    if features.shape[-1] < 20:
        features = multiscale_basic_features(features, channel_axis=-1, sigma_max=8, workers=1)
    scores = []
    for marks in field.marks:
        trees = RandomForestClassifier(random_state=0).fit(features[marks > 0], marks[marks > 0])
        votes = trees.predict_proba(features.reshape(marks.size, -1)).reshape(*marks.shape, -1)
        blurred = (ndimage.gaussian_filter(votes, (s, s, 0)) for s in (0, 1, 2, 4, 8))
        scores.append([field.share_right(trees.classes_[v.argmax(-1)], marks) for v in blurred])
    return float(np.mean(scores, axis=0).max())


def from_marks(fields: Iterable[Labelled]) -> None:
    def row(field: Labelled) -> list[str]:
        scores = []
        for auto in (False, True):
            results = [
                label(field.field, marks, manifold=field.manifold, ndim=2, auto=auto)
                for marks in field.marks
            ]
            pairs = zip(results, field.marks, strict=True)
            scores.append(np.mean([field.share_right(r.labels.values, m) for r, m in pairs]))
        peer = f"{forest(field):.1%}"
        choices = "; ".join(dict.fromkeys(map(chosen, results)))
        return [field.name, f"{scores[0]:.1%}", peer, f"**{scores[1]:.1%}**", choices]

    table(["field", "defaults", "random forest", "`--auto`", "it chose"], map(row, fields))


def texture_rows(mosaics: dict[str, list[tuple[np.ndarray, np.ndarray]]]) -> Iterator[list[str]]:
    for name, group in mosaics.items():
        scores = np.zeros((2, len(group)))
        for n, (image, truth) in enumerate(group):
            for auto in (0, 1):
                result = label(image, int(truth.max()) + 1, manifold="texture", auto=auto)
                scores[auto, n] = quality.matched_share(result.labels.values, truth)
        if group:
            defaults, mean = scores.mean(axis=1)
            yield [name, f"{defaults:.1%}", f"**{mean:.1%}**", f"{scores[1].min():.1%}"]


def brain_scores(tensors: np.ndarray, labels: np.ndarray) -> list[str]:
    """Return the shares of fibre voxels in a class along them, and of fluid in a class of fluid."""
    valid = (labels >= 0) & np.isfinite(tensors).all(axis=(-2, -1))
    tensors, labels = tensors[valid].astype(float), labels[valid]
    values, vectors = np.linalg.eigh(tensors)
    definite = values[:, 0] > 0
    numbers, labels = np.unique(labels, return_inverse=True)
    means = [tensors[labels == n].mean(axis=0) for n in range(len(numbers))]
    mean_values, mean_vectors = np.linalg.eigh(means)
    is_directed = mean_values[:, 2] > 1.3 * mean_values[:, 0]
    cosines = np.abs((mean_vectors[labels, :, 2] * vectors[:, :, 2]).sum(axis=1))
    along = is_directed[labels] & (cosines > np.cos(np.radians(40)))
    fibres, fluid = anisotropy(tensors) > 0.6, values.mean(axis=1) > 2e-3
    in_fluid = mean_values.mean(axis=1)[labels] > 1.5e-3
    shares = along[fibres & definite], along[fibres], in_fluid[fluid]
    return [f"{share.mean():.1%}" for share in shares]


def brain_rows(name: str, seeds: Iterable[int]) -> Iterator[list[str]]:
    if path := real_file("dti", name):
        field = mfdask.open(path).load()
        yield [name, "defaults", *brain_scores(field.values, label(field, 8).labels.values)]
        for seed in seeds:
            result = label(field, 8, auto=True, seed=seed)
            how = f"`--auto --seed {seed}`: {chosen(result)}"
            yield [name, how, *brain_scores(field.values, result.labels.values)]


def against_tuned(fields: dict[str, tuple[generated.Sample, Any]], tuned: list[Any]) -> None:
    def row(name: str, sample: generated.Sample, manifold: Any) -> list[str]:
        def run(priors: Any, **more: Any) -> Any:
            return label(sample.field, priors, manifold=manifold, ndim=sample.truth.ndim, **more)

        def right(result: Any) -> float:
            return float(np.mean(result.labels.values == sample.truth))

        best = max(right(run(sample.priors, **setting)) for setting in tuned)
        auto = run(sample.priors, auto=True)
        learned = quality.matched_share(
            run(len(sample.priors), auto=True).labels.values, sample.truth
        )
        shares = f"{right(run(sample.priors)):.2%}", f"{best:.2%}", f"**{right(auto):.2%}**"
        return [name, *shares, chosen(auto), f"{learned:.2%}"]

    header = ["field", "defaults", "best tuned", "`--auto`", "it chose", "with learned priors"]
    table(header, (row(name, *field) for name, field in fields.items()))


def unit_row(field: Labelled) -> list[str]:
    cells = []
    for priors in (field.marks[0], 6):
        first, *others = (
            label(field.field.astype("f4") * np.float32(factor), priors, ndim=2, auto=True).labels
            for factor in (1, 1e-4, 1e4)
        )
        cells.append(f"{min(float((first == other).mean()) for other in others):.3%}")
    return [field.name, *cells]


def choosing_seconds(field: Any, priors: Any, **more: Any) -> float:
    """Return the processor time that choosing takes within a job."""
    from mfdask.labelling.auto.chooser import Chooser

    choose, spent = Chooser.choose, []

    def timed(*arguments: Any) -> Any:
        started = time.process_time()
        outcome = choose(*arguments)
        spent.append(time.process_time() - started)
        return outcome

    with mock.patch.object(Chooser, "choose", timed):
        label(field, priors, auto=True, **more)
    return spent[0]


def time_rows(sides: Iterable[int]) -> Iterator[list[str]]:
    for name, (sample, manifold) in quality.fields(min(sides), 10).items():
        cells = []
        for side in sides:
            repeats = (side // len(sample.field),) * 2 + (1,) * (sample.field.ndim - 2)
            seconds = choosing_seconds(np.tile(sample.field, repeats), 10, manifold=manifold)
            cells.append(f"{seconds:.1f} s")
        yield [name, *cells]


def main(arguments: list[str] | None = None) -> None:
    parts = ["marks", "textures", "brain", "generated", "units", "time", "aside"]
    asked = options(__doc__, parts, arguments)
    only, small = asked.only, asked.small
    stand_in = auto_fields.stretched_colours(48 if small else 384)
    real = [] if small else list(auto_fields.labelled_fields())
    texture_header = ["mosaics", "defaults", "`--auto`", "its worst mosaic"]
    brain_header = ["volume", "settings", "fibres", "with invalid tensors", "fluid"]
    if "marks" in only:
        from_marks([*real, stand_in, auto_fields.small_pores(48 if small else 256, 80)])
    if "textures" in only and not small:
        table(texture_header, texture_rows({"Outex": auto_fields.outex_mosaics()}))
    if "brain" in only and not small:
        table(brain_header, brain_rows("fsl_axis_oblique_tensor.nii.gz", range(8)))
    if "generated" in only:
        against_tuned(
            quality.fields(32, 4) if small else quality.fields(512, 20),
            _TUNED[2:4] if small else _TUNED,
        )
    if "generated" in only and not small:
        against_tuned(auto_fields.other_generated(), _TUNED + _WIDE)
    if "units" in only:
        fields = [field for field in (*real, stand_in) if field.manifold == "euclidean"]
        table(
            ["field × 1e-4 and 1e4", "equal labels from marks", "with 6 priors"],
            map(unit_row, fields),
        )
    if "time" in only:
        sides = (32, 64) if small else (512, 2048)
        table(["choosing 10 priors", *(f"{side}²" for side in sides)], time_rows(sides))
    if "aside" in only and not small:
        others = (auto_fields.with_other_marks(f, halved=h) for f in real for h in (False, True))
        from_marks(others)
        brodatz = [each for seed in range(4, 8) if (each := auto_fields.brodatz_mosaic(seed))]
        table(texture_header, texture_rows({"Brodatz": brodatz}))
        volumes = "mrtrix_ortho_dt.nii.gz", "dipy_ortho_symmatrix.nii.gz"
        table(brain_header, (row for name in volumes for row in brain_rows(name, [0])))
        against_tuned(auto_fields.generated_aside(), _TUNED + _WIDE)


if __name__ == "__main__":
    main()
