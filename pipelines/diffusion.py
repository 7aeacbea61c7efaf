"""Label a slice of diffusion tensors with two priors, and compare three kinds of weights."""

import numpy as np
from scipy.io import loadmat

import mfdask
from pipelines import stand_ins
from pipelines.common import Run, show, start

WEIGHTS = {
    "uniform 3": "uniform:3",
    "Gaussian 0.5": "gaussian:0.5,size=3",
    "nonlocal": "nonlocal:neighbors=9,window=15,patch=3,patch_sigma=3,sigma=0.2",
}


def main(run: Run) -> None:
    if paths := run.data("dti/CaminoSlice28.mat"):
        tensors = loadmat(paths[0])["fn"].transpose(2, 3, 0, 1)
    else:
        tensors = stand_ins.fibres(40 if run.small else 112)
    # All-zero tensors are outside the domain. The paper's two priors were picked by hand.
    nearest = mfdask.label(tensors, 2, manifold="spd", variant="nearest", table=True)
    columns = zip(nearest.label_fa.values, nearest.label_md.values, strict=True)
    table = [[n, f"{fa:.2f}", f"{md:.2e}"] for n, (fa, md) in enumerate(columns)]
    show(["nearest prior", "mean FA", "mean diffusivity"], table)

    size = np.trace(tensors, axis1=2, axis2=3)
    inside = nearest.labels.values >= 0
    rows = []
    pictures = {"mean diffusivity": size / np.quantile(size[inside], 0.99)}
    pictures["nearest prior"] = nearest.labels.values
    for name, weights in WEIGHTS.items():
        result = mfdask.label(tensors, nearest.priors.values, manifold="spd", weights=weights)
        pictures[name] = labels = result.labels.values
        kept = (labels == nearest.labels.values)[inside].mean()
        rows.append([name, result.iterations, f"{(labels[inside] == 1).mean():.1%}", f"{kept:.1%}"])
    show(["weights", "iterations", "pixels of label 1", "pixels with their nearest prior"], rows)
    print("The paper gives no figures: nonlocal weights keep the most detail, uniform the least.")
    run.figure("diffusion.png", pictures)


if __name__ == "__main__":
    start(main, __doc__)
