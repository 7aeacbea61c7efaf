"""The options of `label`."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal, Self, get_args

from mfdask.errors import InputError, real_number
from mfdask.options import Options, integer, number, one_of, option

Variant = Literal["paper", "apss", "additive", "apss+additive", "nearest", "simple"]
FeatureKind = Literal["value", "context"]
SampleMean = Literal["riemannian", "arithmetic"]

# The options that `auto` chooses if they are not given, and their defaults without it.
_CHOSEN_BY_AUTO = {"weights": "uniform:3", "scale": 1.0, "cutoff": None, "polish": False}

# The settings that a model passes on if they were given to `fit`, and all options of `fit`.
MODEL_SETTINGS = (*_CHOSEN_BY_AUTO, "init_weights")
FIT_OPTIONS = (
    "priors",
    "samples",
    "sample_mean",
    "features",
    "position",
    "seed",
    "auto",
    *MODEL_SETTINGS,
)

_PRIORS, _FILTER, _EXTRAS = "Priors", "The filter", "More to put into the result"


def _check_epsilon(name: str, value: Any) -> float:
    epsilon = real_number(name, value, zero=True)
    if epsilon >= 1:
        raise InputError(f"epsilon must be below 1/K, for K priors, not {value}")
    return epsilon


def _check_variant(name: str, value: Any) -> Any:
    return one_of(get_args(Variant))(name, str(value).replace(",", "+"))


@dataclass(frozen=True)
class LabelOptions(Options):
    """Each of these can change the result, so each is part of the job's identity."""

    priors: Any = option(
        None,
        metavar="SPEC",
        help="How many priors to learn from the data, such as 20. It can also be a .csv or .npy "
        "file with one prior per row, an earlier result, an image of scribbles, cube:N for N "
        "values per colour channel, or cover:RADIUS for pixels that are at least so far apart.",
        excludes="samples",
        in_identity=False,
        section=_PRIORS,
    )
    samples: Sequence[Any] | None = option(
        None,
        flag="--sample",
        metavar="FILE",
        help="An example image of one label, whose mean becomes a prior. Give it once for each "
        "label, in place of --priors.",
        repeatable=True,
        is_path=True,
        excludes="priors",
        in_identity=False,
        section=_PRIORS,
    )
    sample_mean: str = option(
        "riemannian",
        metavar="KIND",
        help="Which mean of each --sample to take: riemannian or arithmetic.",
        check=one_of(get_args(SampleMean)),
        section=_PRIORS,
    )
    features: str | None = option(
        None,
        metavar="KIND",
        help="What a drawn class is known by: value for a pixel's own value, or context for its "
        "surroundings too. context implies --auto.",
        default_text="value, unless --auto",
        check=one_of(get_args(FeatureKind)),
        section=_PRIORS,
    )
    position: bool = option(
        False,
        help="Keep a drawn class near its marks, or learn compact parcels. This implies --auto.",
        section=_PRIORS,
    )
    refine: bool = option(
        False,
        help="Move each prior to the mean of its region and filter again, until the priors settle.",
        section=_PRIORS,
    )
    seed: int = option(
        0,
        metavar="N",
        flag_type=int,
        help="The random seed for the sample of pixels from which priors are learned.",
        check=integer(least=0),
        section=_PRIORS,
    )
    auto: bool = option(
        False,
        help="Choose the weights, the scale, the cutoff and polishing from the data, and fit the "
        "shapes of the classes where that helps. Options that you give are kept.",
        section=_FILTER,
    )
    weights: str | None = option(
        None,
        metavar="SPEC",
        help="The neighbourhood over which labels are averaged. A wider one gives larger regions. "
        "Examples are uniform:5, gaussian:0.8, gaussian:2mm, gaussian:0.5,size=3 and "
        "nonlocal:neighbors=7,window=11,patch=3,patch_sigma=1,sigma=0.2.",
        default_text="uniform:3, unless --auto",
        section=_FILTER,
    )
    init_weights: str | None = option(
        None,
        metavar="SPEC",
        help="The neighbourhood over which the distances are averaged before the first iteration.",
        default_text="the same as --weights",
        section=_FILTER,
    )
    scale: float | None = option(
        None,
        metavar="X",
        flag_type=float,
        help="A factor for all distances. A larger one follows the data more and smooths less.",
        default_text="1, unless --auto",
        check=number(),
        section=_FILTER,
    )
    cutoff: float | None = option(
        None,
        metavar="X",
        flag_type=float,
        help="Larger distances count as this much, so that an outlier favours no label. For "
        "orientations it is a misorientation in degrees, and 15 is usual.",
        check=number(),
        section=_FILTER,
    )
    polish: bool | None = option(
        None,
        help="Remove the thin strips of wrong labels that strong noise leaves along borders.",
        section=_FILTER,
    )
    epsilon: float = option(
        1e-10,
        metavar="X",
        flag_type=float,
        help="The least probability that a label keeps in a pixel. It must be below 1/K for K "
        "priors. A smaller one smooths more.",
        check=_check_epsilon,
        section=_FILTER,
    )
    tolerance: float = option(
        1e-3,
        metavar="X",
        flag_type=float,
        help="Stop when the mean entropy of the pixels' label probabilities is below this.",
        check=number(zero=True),
        section=_FILTER,
    )
    max_iterations: int = option(
        1000,
        metavar="N",
        flag_type=int,
        help="Stop after this many iterations, even if the filter has not converged.",
        check=integer(most=10**6),
        section=_FILTER,
    )
    variant: str = option(
        "paper",
        metavar="NAME",
        help="Which form of the filter to run: paper, apss, additive or apss+additive. Two "
        "baselines do not iterate: nearest takes each pixel's nearest prior, and simple smooths "
        "first.",
        check=_check_variant,
        section=_FILTER,
    )
    table: bool = option(
        False,
        help="Add each label's volume and mean. For tensors, add its fractional anisotropy and "
        "mean diffusivity too.",
        section=_EXTRAS,
    )
    objects: bool = option(
        False,
        help="Number the connected regions of each label, and add a table of their labels, sizes, "
        "centroids and bounding boxes.",
        section=_EXTRAS,
    )
    min_size: int | None = option(
        None,
        metavar="N",
        flag_type=int,
        help="A connected region with fewer pixels takes the label of the neighbour with which it "
        "has the longest border.",
        check=integer(),
        section=_EXTRAS,
    )
    soft: bool = option(
        False,
        help="Keep the filter's final state, from which Python can compute each pixel's label "
        "probabilities.",
        section=_EXTRAS,
    )
    objective: bool = option(
        False,
        help="Record the paper's objective function F(W) after each iteration.",
        section=_EXTRAS,
    )

    def checked(self) -> Self:
        """Check each option, and fill in the defaults of those that are not left to `auto`."""
        options = replace(
            super().checked(), polish=None if self.polish is None else bool(self.polish)
        )
        if options.features == "context" or options.position:
            options = replace(options, auto=True)
            asked = "position" if options.position else "features context"
            for name in ("refine", "cutoff"):
                if getattr(options, name):
                    raise InputError(f"{name} does not go with {asked}; leave out one of them")
        if not options.auto:
            defaults: dict[str, Any] = {name: _CHOSEN_BY_AUTO[name] for name in options._not_given}
            options = replace(options, **defaults)
        init_weights = options.weights if self.init_weights is None else self.init_weights
        return replace(options, init_weights=init_weights)

    @property
    def _not_given(self) -> list[str]:
        return [name for name in _CHOSEN_BY_AUTO if getattr(self, name) is None]

    @property
    def left_to_auto(self) -> list[str]:
        """The names of the options that `auto` chooses."""
        return self._not_given if self.auto else []

    def for_identity(self) -> dict[str, Any]:
        """Name the options that are left to `auto`. The result records the values that they get."""
        values = super().for_identity()
        if not self.auto:
            return values
        chosen = self.left_to_auto + (["init_weights"] if self.init_weights is None else [])
        given = {name: value for name, value in values.items() if name not in chosen}
        return {**given, "left_to_auto": chosen}
