"""What `auto` decides, and how that is told to the user and kept in a result."""

from dataclasses import dataclass, replace

from mfdask.labelling.auto.chart import ClassModel
from mfdask.labelling.options import LabelOptions
from mfdask.labelling.prior_requests import Priors

_MODELS = {
    "plain": "the plain distance",
    "rounded": "one rounded shape for all classes",
    "shared": "one shape for all classes",
    "own": "a shape for each class",
}


@dataclass(frozen=True)
class Classes:
    """The priors with their shapes, and what finding them has shown."""

    priors: Priors
    model: ClassModel
    reason: str = ""
    least_sigma: float = 0.0  # the width of the Gaussian weights that held-out marks call for


@dataclass(frozen=True, kw_only=True)
class Choice:
    """The settings of a job with `auto`, whether chosen or given. It is stored as JSON."""

    class_model: ClassModel
    weights: str
    scale: float
    cutoff: float | None  # in the user's unit
    polish: bool
    sigma: float | None  # the chosen weights' width on the finest axis; None for given weights
    noise: float | None  # the spread of the distances, for polishing, if it was measured
    class_reason: str
    reason: str
    filter_bank: bool  # whether the points are the features of `FilterBank`

    def applied_to(self, options: LabelOptions) -> LabelOptions:
        """Return the options with these settings in them."""
        return replace(
            options,
            weights=self.weights,
            init_weights=options.init_weights or self.weights,
            scale=self.scale,
            cutoff=self.cutoff,
            polish=self.polish,
        )

    def describe(self, options: LabelOptions) -> str:
        """Say what was chosen and why, leaving out what `options` give."""
        texts = {
            "weights": f"weights {self.weights}",
            "scale": f"scale {self.scale:.3g}",
            "cutoff": "no cutoff" if self.cutoff is None else f"cutoff {self.cutoff:.3g}",
            "polish": "polishing" if self.polish else "no polishing",
        }
        text = f"Auto chose {_MODELS[self.class_model]}"
        text += f" ({self.class_reason})" if self.class_reason else ""
        if chosen := [texts[name] for name in options.left_to_auto]:
            text += f", with {', '.join(chosen)} ({self.reason})"
        return f"{text}."
