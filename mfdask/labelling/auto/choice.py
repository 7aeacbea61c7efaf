"""What `auto` decides, and how that is told to the user and kept in a result."""

from dataclasses import dataclass, replace

from mfdask.labelling.auto.chart import ClassModel
from mfdask.labelling.fitted import Priors
from mfdask.labelling.options import LabelOptions

_MODELS = {
    "plain": "the plain distance",
    "rounded": "one rounded shape for all classes",
    "shared": "one shape for all classes",
    "own": "a shape for each class",
    "context": "classes that are known by their surroundings",
}


@dataclass(frozen=True)
class Classes:
    """The priors with their shapes, and what finding them has shown."""

    priors: Priors
    model: ClassModel
    reason: str = ""
    # For drawn classes, what held-out marks show: the share of right pixels with its interval,
    # whether all are right, and whether their errors are noise that smoothing mends.
    held_out: list[float] | None = None
    is_flawless: bool = False
    needs_neighbours: bool = False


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
    position: bool = False  # whether the classes are tied to places
    # The share of held-out marks that get their class, and its 95% interval, if it is known.
    held_out: list[float] | None = None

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
        text += ", tied to their places" if self.position else ""
        text += f" ({self.class_reason})" if self.class_reason else ""
        if chosen := [texts[name] for name in options.left_to_auto]:
            text += f", with {', '.join(chosen)} ({self.reason})"
        if self.held_out:
            share, low, high = self.held_out
            text += (
                f". It gets {share:.0%} of held-out marks right, so expect {low:.0%} to {high:.0%} "
                "of the pixels that are like the marked ones"
            )
        return f"{text}."
