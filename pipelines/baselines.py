"""Label the mandrill by the filter, by the nearest prior and by the paper's "simple labeling"."""

import numpy as np

import mfdask
from pipelines.common import Run, show, start
from pipelines.stand_ins import photograph

METHODS = {
    "nearest prior": {"variant": "nearest"},
    "simple labeling, σ 2.5": {"variant": "simple", "weights": "gaussian:2.5"},
    "filter, uniform 3": {"weights": "uniform:3"},
}


def main(run: Run) -> None:
    image = photograph(run, "images/mandrill.tiff")
    priors = mfdask.label(image, 20, variant="nearest").priors.values
    rows, pictures = [], {"input": image}
    for name, options in METHODS.items():
        pictures[name] = labelled = mfdask.label(image, priors, **options).mf.field().values
        jumps = [np.linalg.norm(np.diff(labelled, axis=axis), axis=-1).ravel() for axis in (0, 1)]
        jumps = np.concatenate(jumps)
        error = np.linalg.norm(labelled - image, axis=-1).mean()
        # A blurred edge crosses several priors in small steps; a sharp one takes one large step.
        rows.append(
            [name, f"{error:.4f}", f"{(jumps > 0).mean():.1%}", f"{jumps[jumps > 0].mean():.3f}"]
        )
    show(["method", "mean distance to the input", "neighbours that differ", "mean step"], rows)
    print("The paper gives no figures: its filter is sharper than simple labeling.")
    run.figure("baselines.png", pictures)


if __name__ == "__main__":
    start(main, __doc__)
