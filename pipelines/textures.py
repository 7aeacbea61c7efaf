"""Label mosaics of textures by region covariances, with one example of each texture."""

import numpy as np
import xarray as xr

import mfdask
from pipelines import generated, stand_ins
from pipelines.common import Run, show, start

BRODATZ = [f"textures/sipi_1.1.{number:02}.tiff" for number in (1, 2, 4, 8, 9, 10)]
TEXMOS = ["textures/sipi_texmos3.p512.tiff", "textures/sipi_texmos3.s512.tiff"]


def read(path: object) -> np.ndarray:
    return mfdask.open(path).values.astype("f4") / 255


def compare(run: Run, name: str, image: np.ndarray, truth: np.ndarray, samples: list) -> None:
    rows, pictures = [], {"mosaic": image, "true classes": truth}
    for mean in ("arithmetic", "riemannian"):
        rows.append([name, mean])
        for method, variant in (("nearest", "nearest"), ("filter", "paper")):
            labels = mfdask.label(
                image,
                manifold="texture",
                samples=samples,
                sample_mean=mean,
                weights="uniform:15",
                variant=variant,
            ).labels.values
            pictures[f"{method}, {mean} mean"] = labels
            rows[-1].append(f"{(labels == truth).mean():.1%}")
    show(["mosaic", "mean of a sample", "right by the nearest prior", "by the filter"], rows)
    run.figure(f"textures-{name}.png", pictures, columns=2)


def main(run: Run) -> None:
    if paths := run.data(*BRODATZ):
        # The last two rows of these scans are black.
        samples = [read(path)[:-2, :-2] for path in paths]
    else:
        samples = stand_ins.textures(160 if run.small else 384, 6, seed=0)
    truth = generated.cells(samples[0].shape, 6, np.random.default_rng(1))
    compare(run, "six", np.choose(truth, samples), truth, samples)
    print("The paper gives no figures: with the arithmetic mean, its six textures separate.")
    if paths and (paths := run.data(*TEXMOS)):
        image, truth = read(paths[0]), np.unique(read(paths[1]), return_inverse=True)[1]
        # A class's sample is the windows around its pixels, also those that reach over a border.
        mosaic = xr.DataArray(image, dims=["y", "x"])
        samples = [mosaic.assign_coords(mask=(["y", "x"], truth == n)) for n in np.unique(truth)]
        compare(run, "texmos3", image, truth, samples)


if __name__ == "__main__":
    start(main, __doc__)
