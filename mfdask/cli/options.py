"""Every option, defined once. Values are checked by the jobs, as they are for Python's callers."""

import dataclasses
from collections.abc import Callable
from typing import Any, TypeVar

import click

T = TypeVar("T")
Decorator = Callable[[Any], Any]


def take(kind: type[T], given: dict[str, Any]) -> T:
    """A dataclass from those of the options that are its fields, which leave `given`.

    A field that is a dataclass itself is taken in the same way.
    """
    values: dict[str, Any] = {}
    for field in dataclasses.fields(kind):  # type: ignore[arg-type]
        if isinstance(field.type, type) and dataclasses.is_dataclass(field.type):
            values[field.name] = take(field.type, given)
            continue
        value = given.pop(field.name, None)
        if value is not None or field.default is dataclasses.MISSING:
            values[field.name] = value
    return kind(**values)


def build(kind: type[T], /, **given: Any) -> T:
    """A job from all of a command's options."""
    job = take(kind, given)
    assert not given, f"{kind.__name__} has no place for {', '.join(given)}"
    return job


def group(*decorators: Decorator) -> Decorator:
    def apply(command: Any) -> Any:
        for decorator in reversed(decorators):
            command = decorator(command)
        return command

    return apply


def option(name: str, metavar: str, help: str, kind: Any = str, **more: Any) -> Decorator:
    return click.option(name, metavar=metavar, help=help, type=kind, **more)


def switch(name: str, help: str) -> Decorator:
    """A flag that can also turn off what a job file has turned on."""
    return click.option(f"--{name}/--no-{name}", default=False, help=help)


paths = group(click.argument("input"), click.argument("output"))

priors = group(
    option(
        "--priors",
        "SPEC",
        "A number to find in the data; cube:8; cover:10; a .csv or .npy file; an earlier result; "
        "or an image of scribbles.",
    ),
    click.option(
        "--sample",
        "samples",
        metavar="FILE",
        multiple=True,
        help="In place of --priors: an example of one label, such as a texture. Repeat it.",
    ),
    option("--sample-mean", "KIND", "riemannian or arithmetic.  [default: riemannian]"),
    switch("refine", "Alternate the filter with moving each prior to its region's mean."),
    option("--seed", "N", "For the sample in which priors are found.  [default: 0]", int),
)

method = group(
    option(
        "--weights",
        "SPEC",
        "The neighbourhood: uniform:5, gaussian:0.8, gaussian:2mm, gaussian:0.5,size=3 or "
        "nonlocal:neighbors=7,window=11,patch=3,patch_sigma=1,sigma=0.2.  [default: uniform:3]",
    ),
    option("--init-weights", "SPEC", "The neighbourhood of the start.  [default: --weights]"),
    option("--epsilon", "X", "The floor of the assignment, below 1/K.  [default: 1e-10]", float),
    option("--tolerance", "X", "Stop below this mean entropy.  [default: 0.001]", float),
    option("--max-iterations", "N", "Stop here at the latest.  [default: 1000]", int),
    option("--cutoff", "X", "Distances count up to this; for orientations in degrees.", float),
    option("--scale", "X", "Larger values trust the data more.  [default: 1]", float),
    option(
        "--variant",
        "NAME",
        "paper, apss, additive, apss+additive, or a baseline: nearest, simple.  [default: paper]",
    ),
    switch("polish", "Remove the seams that strong noise leaves along borders."),
    option("--mask", "FILE", "Non-zero inside the domain."),
    option("--phase-distance", "X", "The distance between crystal phases.  [default: 1]", float),
)

extras = group(
    switch("table", "Add each label's volume and mean; for tensors, FA and diffusivity too."),
    switch("soft", "Keep what the soft assignment W is computed from."),
    switch("objective", "Record the objective F(W) of each iteration."),
)

interpretation = group(
    option(
        "--manifold",
        "NAME",
        "euclidean, cielab, spd, texture, orientation, distances, probabilities or logits.  "
        "[default: what the file says, else euclidean]",
    ),
    option("--ndim", "N", "How many axes the grid has, where the file does not say.", int),
)

reading = group(
    option("--variable", "NAME", "Which variable, series or scan of the file to read."),
    option("--tensor-order", "ORDER", "upper (FSL), lower (ANTs, DIPY), diag (MRtrix) or none."),
    option("--symmetry", "CLASSES", "The Laue class of each phase, as in m-3m,6/mmm."),
    option("--columns", "NAMES", "The columns of an Euler table, as in phi1,Phi,phi2,x,y,phase."),
    option("--angle-unit", "UNIT", "degrees or radians, where the file does not say."),
    option("--z-step", "X", "The distance between the slices of a stack.", float),
)

running = group(
    option("--chunks", "SIDE", "In pixels: 512, or 32x128x128.  [default: from the memory]"),
    option("--workers", "N", "How many cores to use.  [default: all]", int),
    option("--memory", "SIZE", "The budget of the whole job, as in 2GB.  [default: what is free]"),
    option("--scheduler", "WHERE", "threads, processes, or an address.  [default: threads]"),
    option(
        "--cluster", "FILE", "The profile of a batch system to get workers from.", click.UNPROCESSED
    ),
    switch("overwrite", "Replace an existing OUTPUT, once the new one is whole."),
)

checkpointed = group(
    switch("resume", "Go on from the checkpoint, if there is one."),
    option(
        "--iterations-per-pass", "N", "Between two writes of the state.  [default: planned]", int
    ),
    switch("dry-run", "Print the plan, with the memory and disk that it expects, and stop."),
)

as_json = click.option("--json", "as_json", is_flag=True, help="Print the summary as JSON.")
quiet = click.option("--quiet", "-q", is_flag=True, help="Show no progress.")
reporting = group(as_json, quiet)
