"""The job `parents`: from a map of children to the parent grains and their tables."""

from collections.abc import Sequence
from typing import Any

from mfdask.engine.runner import Runner
from mfdask.errors import InputError, about, warn
from mfdask.jobs.inputs import Input
from mfdask.microstructure.job import GrainsJob
from mfdask.microstructure.passes import FoundGrains, GrainPasses
from mfdask.microstructure.summary import Totals
from mfdask.reconstruction.kernels import to_degrees
from mfdask.reconstruction.options import ParentOptions
from mfdask.reconstruction.passes import ParentPasses, Reconstruction
from mfdask.reconstruction.phases import with_parent_phase
from mfdask.reconstruction.relationship import Relationship

# The mean length of an error of 1 about each of three axes.
_MEAN_OF_ERROR = 1.596
# The bytes that the filter's tables take for each region, by the number of axes.
_SCRATCH_PER_REGION = {2: 2500, 3: 4000}
# If less of the child phase has a parent, the user is warned.
_LEAST_RECONSTRUCTED = 0.5


class ParentsJob(GrainsJob):
    """The steps of `parents` that differ from those of `grains`."""

    options_type = ParentOptions
    options: ParentOptions

    def with_result_phases(self, source: Input) -> Input:
        source, self.phases = with_parent_phase(source, self.options)
        self.relationship = self.phases.relationship
        return source

    def open_input(self) -> Input:
        source = super().open_input()
        self.parent, self.child = (
            self.crystals[n - 1] for n in (self.phases.parent, self.phases.child)
        )
        with about(source.name):
            self.start = Relationship.of(self.phases.relationship, self.parent, self.child)
        return source

    @property
    def options_set(self) -> set[str]:
        return super().options_set | {"relationship"}

    def scratch_per_pixel(self) -> tuple[float, float]:
        typical, most = super().scratch_per_pixel()
        per_region = _SCRATCH_PER_REGION[len(self.source.dims)]
        return typical + per_region / 100, most + per_region / self.parameters.min_region_size

    def passes(self, runner: Runner) -> GrainPasses:
        root = self.session.workspace.state
        return ParentPasses(runner, self.problem, root, self.phases, self.start, self.options)

    def _entropy(self, found: FoundGrains, inside: int) -> list[float]:
        return list(found.facts.entropy)

    def check_phases(self, totals: Totals, indexed: Sequence[int]) -> None:
        if self.phases.is_new and indexed[-1]:
            raise InputError(
                f"{self.source.name}: there is a phase {len(indexed)}, but the symmetry covers "
                "only the phases before it; give one Laue class per phase, as in 'm-3m,m-3m'"
            )
        super().check_phases(
            totals, [n * (phase != self.phases.child) for phase, n in enumerate(indexed, 1)]
        )

    def _summarise(self, found: FoundGrains, totals: Totals) -> dict[str, Any]:
        facts: Reconstruction = found.facts
        fit, relationship = facts.fit, facts.picker.relationship
        attrs = super()._summarise(found, totals)
        is_shown = fit.is_shown and facts.share >= _LEAST_RECONSTRUCTED
        if not is_shown:
            warn(
                f"the map does not show the relationship {self.relationship}: too few boundaries "
                f"of {self.child.name} fit it, apart from twins, or too few children have a "
                "parent, so the parents may be chance; check --relationship and --child-phase, or "
                "use grains"
            )
        plane, direction = relationship.deviations
        figures: dict[str, Any] = {
            "relationship_change": to_degrees(relationship.copies @ self.start.rotation).min(),
            "plane_deviation": plane,
            "direction_deviation": direction,
            "boundary_misfit": _MEAN_OF_ERROR * fit.scatter,
            "fitting_boundaries": fit.share,
            "reconstructed_fraction": facts.share,
        }
        if round(fit.share, 4) == 0 or not fit.is_narrow:
            del figures["boundary_misfit"]
        return attrs | {
            "transformation": f"{self.parent.name} to {self.child.name}",
            "fitted_relationship": relationship.rotation.tolist(),
            "relationship_is_shown": is_shown,
            **{name: round(float(value), 4) for name, value in figures.items()},
            "used_parent_threshold": facts.picker.threshold,
            "variants": int(relationship.variants.max()),
            "packets": int(relationship.packets.max()),
        }
