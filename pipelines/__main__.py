"""Run all of the paper's experiments, and make the pictures of the method."""

from importlib import import_module

from pipelines.common import Run, start

NAMES = (
    "table",
    "neighbourhoods",
    "baselines",
    "inpainting",
    "textures",
    "diffusion",
    "magnesium",
    "phases",
    "parameters",
)


def main(run: Run) -> None:
    for name in NAMES:
        pipeline = import_module(f"pipelines.{name}")
        print(f"\n== {name}: {pipeline.__doc__}", flush=True)
        pipeline.main(run)


if __name__ == "__main__":
    start(main, __doc__)
