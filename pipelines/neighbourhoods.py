"""Label the mandrill with 20 colours, using local and nonlocal weights and their mixtures."""

import mfdask
from pipelines.common import Run, show, start
from pipelines.stand_ins import photograph

# Each entry has the side of a uniform box, the number of nonlocal neighbours that it is compared
# with, and the number of iterations that the paper gives for the box.
SIZES = [(3, 7, "27"), (5, 19, "between"), (7, 37, "39")]


def main(run: Run) -> None:
    image = photograph(run, "images/mandrill.tiff")
    # The paper's colours were picked by hand, and it does not list them.
    priors = mfdask.label(image, 20, variant="nearest").priors.values
    rows, pictures = [], {}
    for side, neighbours, theirs in SIZES[: 1 if run.small else None]:
        box = f"uniform:{side}"
        patches = f"nonlocal:neighbors={neighbours},window=11,patch=3,patch_sigma=1,sigma=0.2"
        cases = {
            f"uniform {side}": (box, box, theirs),
            f"nonlocal {neighbours}": (patches, patches, ""),
            f"α uniform {side}, ρ nonlocal {neighbours}": (box, patches, ""),
            f"α nonlocal {neighbours}, ρ uniform {side}": (patches, box, ""),
        }
        for name, (alpha, rho, iterations) in cases.items():
            result = mfdask.label(image, priors, weights=rho, init_weights=alpha)
            pictures[name] = result.mf.field().values
            changed = (pictures[name] != pictures[f"uniform {side}"]).any(axis=-1).mean()
            rows.append([name, result.iterations, iterations, f"{changed:.1%}"])
        anchored = mfdask.label(image, priors, weights=box, variant="apss")
        changed = (anchored.mf.field().values != pictures[f"uniform {side}"]).any(axis=-1).mean()
        rows.append([f"apss {side}", anchored.iterations, "", f"{changed:.1%} (the paper: 4%)"])
    show(["weights", "iterations", "in the paper", "pixels unlike uniform"], rows)
    run.figure("neighbourhoods.png", pictures, columns=4)


if __name__ == "__main__":
    start(main, __doc__)
