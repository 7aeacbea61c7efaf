"""What the user has set in the panel, and the model and the job file that follow from it."""

import math
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Literal

import numpy as np

from mfdask.errors import about, warn
from mfdask.io.options import ReadOptions
from mfdask.io.settings import read_toml
from mfdask.jobs.inputs import Input
from mfdask.jobs.life_cycle import run_job
from mfdask.jobs.options import FieldOptions
from mfdask.labelling.auto.crops import sides_for
from mfdask.labelling.auto.smoothing import gaussian_for
from mfdask.labelling.fit_job import FitJob
from mfdask.microstructure.options import GrainOptions
from mfdask.storage.paths import resolve
from mfdask.viewer.fields import OpenField

Task = Literal["marks", "learn", "grains"]

# In a field of more pixels than these boxes have together, priors are learned from them alone.
_BOXES, _PIXELS_PER_BOX = 64, 1 << 18


@dataclass(frozen=True)
class Recipe:
    """The settings of the panel. None leaves one to `auto`."""

    task: Task = "marks"
    manifold: str | None = None
    features: str | None = None
    position: bool = False
    sigma: float | None = None  # the width of the Gaussian weights, in pixels
    count: int = 4  # of the priors to learn
    threshold: float = GrainOptions.threshold
    min_size: int = GrainOptions.min_size

    def fit_keywords(self, field: OpenField) -> dict[str, Any]:
        """Return the arguments of `mfdask.fit`."""
        is_drawn = self.task == "marks"
        return field.keywords | {
            "field": field.array,
            "priors": field.strokes.place.url if is_drawn else self.count,
            "auto": True,
            "manifold": self.manifold,
            "features": self.features if is_drawn else None,
            "position": self.position,
            "weights": self.sigma and gaussian_for(self.sigma, field.source),
        }

    def grain_keywords(self) -> dict[str, Any]:
        return {"threshold": self.threshold, "min_size": self.min_size}


class SampledFit(FitJob):
    """The job `fit`, which reads a bounded part of the field for learned priors too."""

    def open_input(self) -> Input:
        source = super().open_input()
        self.reads_whole_field = False
        shape, stack = source.field.shape, len(source.each)
        if not self.prior_request.marks and math.prod(shape) > _BOXES * _PIXELS_PER_BOX:
            sides = sides_for((1,) * stack + shape[stack:], _PIXELS_PER_BOX)
            counts = -(-np.array(shape) // sides)
            cells = np.random.default_rng(0).choice(counts.prod(), _BOXES, replace=False)
            boxes = [
                tuple(map(slice, start.tolist(), np.minimum(start + sides, shape).tolist()))
                for start in np.column_stack(np.unravel_index(np.sort(cells), counts)) * sides
            ]
            self.surveyor = replace(self.surveyor, boxes=boxes)
            self.chooser = replace(self.chooser, surveyor=self.surveyor)
        return source


def save(field: OpenField, recipe: Recipe, *, objects: bool) -> tuple[Path, Path]:
    """Write the job file, and the model if the job has one. Return it and the job's output."""
    import tomli_w

    folder, is_grains = field.folder, recipe.task == "grains"
    command, output = ("grains", "grains.zarr") if is_grains else ("label", "labels.zarr")
    file = folder / f"{command}.toml"
    # Keys that the user has added stay, such as a cluster's profile.
    with about(file):
        earlier = read_toml(file) if file.exists() else {}
    folder.mkdir(parents=True, exist_ok=True)
    paths = [_path_from(folder, place.url) for place in field.places]
    job: dict[str, Any] = {"command": command, "input": paths if paths[1:] else paths[0]}
    job["output"] = output
    described = FieldOptions.declared().keys() - {"region"} | ReadOptions.declared().keys()
    taken = ReadOptions.declared().keys() - {"nodata"} | {"mask"} if is_grains else described
    job |= {key: field.keywords.get(key) if key in taken else None for key in sorted(described)}
    if job["mask"]:
        job["mask"] = _path_from(folder, resolve(job["mask"]))
    for key, value in earlier.items():
        if key != "manifold" and job.get(key, value) != value:
            warn(f"{file.name} had {key} = {value!r}, which was replaced to match the window")
    job = earlier | job | {"resume": True}
    if is_grains:
        job |= {"maps": job.get("maps", "kam"), **recipe.grain_keywords()}
    else:
        model = {"output": folder / "model.zarr", "overwrite": True}
        run_job(SampledFit, recipe.fit_keywords(field) | model)
        job |= {"priors": "model.zarr", "manifold": recipe.manifold, "objects": objects}
    partial = file.with_suffix(".partial")
    partial.write_text(tomli_w.dumps({k: v for k, v in job.items() if v is not None}), "utf-8")
    partial.replace(file)
    return file, folder / output


def _path_from(folder: Path, path: str) -> str:
    """Return a path for a job file. One beside the folder is relative, so that both can move."""
    return f"../{Path(path).name}" if Path(path).parent == folder.resolve().parent else path
