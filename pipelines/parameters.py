"""Make the pictures of docs/method.md, which show what each parameter does to thin lines."""

import numpy as np

import mfdask
from pipelines import generated
from pipelines.common import Run, show, shrink, start

NONLOCAL = "nonlocal:neighbors=9,window=11,patch=1,patch_sigma=1,sigma=0.5"
# Each picture has a level of noise, a share of random pixels, and the options of its panels.
PICTURES = {
    "weights": (
        (0.15, 0),
        [{"weights": w} for w in ("gaussian:0.5", "uniform:3", "uniform:7", NONLOCAL)],
    ),
    "epsilon": ((0.25, 0), [{"epsilon": each} for each in (1e-2, 1e-4, 1e-10, 1e-80)]),
    "scale": ((0.15, 0), [{"weights": "gaussian:0.6", "scale": s} for s in (0.1, 1, 30, 300)]),
    "cutoff": ((0.05, 0.5), [{"cutoff": each} for each in (None, 0.5, 0.2, 0.03)]),
    "variants": (
        (0.25, 0),
        [
            {"variant": "nearest"},
            {"weights": "gaussian:1.5", "variant": "simple"},
            {"weights": "gaussian:1", "variant": "paper"},
            {"weights": "gaussian:1", "polish": True},
        ],
    ),
}


def main(run: Run) -> None:
    side = 48 if run.small else 200
    rows = []
    _, priors, truth = generated.colours((side, side), 40, 12, 0, seed=2)
    for n, width in enumerate((1, 2, 4), 1):
        truth[n * side // 4 :][:width, side // 8 : -side // 8] = len(priors)
    priors = np.vstack([priors, (1, 1, 1)])
    for name, ((noise, wild), panels) in PICTURES.items():
        rng = np.random.default_rng(0)
        image = priors[truth] + rng.normal(0, noise, (side, side, 3))
        image = np.where(rng.random((side, side, 1)) < wild, rng.random(image.shape), image)
        pictures = {f"noise {noise}, {wild:.0%} wild" if wild else f"noise {noise}": image}
        for options in panels[-1:] if run.small else panels:
            result = mfdask.label(image, priors, **options)
            option, value = list(options.items())[-1]
            title = "nonlocal" if value == NONLOCAL else f"{option} {value}".removesuffix(" True")
            right = f"{(result.labels.values == truth).mean():.1%}"
            pictures[f"{title}: {right} right"] = result.mf.field().values
            rows.append([name, title, right, result.iterations, result.stop_reason])
        run.figure(f"method-{name}.png", pictures)
        shrink(run.out / f"method-{name}.png")
    show(["picture", "panel", "right", "iterations", "stopped by"], rows)


if __name__ == "__main__":
    start(main, __doc__)
