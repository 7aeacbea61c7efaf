"""Label the peppers with the 512 colours of a cube, when 95% of the pixels are missing."""

import numpy as np

import mfdask
from pipelines.common import Run, show, start
from pipelines.stand_ins import photograph


def main(run: Run) -> None:
    image = photograph(run, "images/peppers.tiff")
    holes = np.random.default_rng(0).random(image.shape[:2]) < 0.95
    inputs = {"whole": image, "95% missing": np.where(holes[..., None], np.nan, image)}
    rows, pictures = [], dict(inputs)
    for name, field in inputs.items():
        result = mfdask.label(field, "cube:8", weights="uniform:5")
        pictures[f"{name}, labelled"] = labelled = result.mf.field().values
        decibels = -10 * np.log10(np.mean((labelled - image) ** 2))
        same = (labelled == pictures["whole, labelled"]).all(axis=-1).mean()
        rows.append([name, result.iterations, f"{decibels:.1f} dB", f"{same:.1%}"])
    show(["input", "iterations", "PSNR to the image", "labels as for the whole"], rows)
    print("The paper gives no figures: the two labelings look alike.")
    run.figure("inpainting.png", pictures)


if __name__ == "__main__":
    start(main, __doc__)
