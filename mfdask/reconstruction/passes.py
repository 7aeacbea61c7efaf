"""The passes of `grains`, with the steps that turn children into parents before they are merged."""

import logging
from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from mfdask.engine.stores import OutputArray
from mfdask.grain_finding.cleaning import CleanedChunk
from mfdask.grain_finding.grain_lookup import GrainLookup
from mfdask.grid.boxes import Box, relative
from mfdask.microstructure.maps import GrainChunk
from mfdask.microstructure.measuring import MeasureChunk
from mfdask.microstructure.merging.grains import CONTACT, REGION, REGION_SUM, ROW_TYPES, sum_regions
from mfdask.microstructure.passes import FoundGrains, GrainPasses
from mfdask.reconstruction.children import CHILD, ParentPicker, children_among, sample_boundaries
from mfdask.reconstruction.fitting import Fit, fit_relationship
from mfdask.reconstruction.options import ParentOptions
from mfdask.reconstruction.phases import Transformation
from mfdask.reconstruction.relationship import Relationship
from mfdask.tables.absorbing import GROUP_SIZE
from mfdask.tables.forest import Forest
from mfdask.tables.rows import Rows, row_type, rows_of, select, split_key, starts_of
from mfdask.tables.steps import Steps
from mfdask.tables.table import SavedTable, Table

log = logging.getLogger(__name__)

# The default of `parent_threshold` is this multiple of the fit's scatter, within these degrees.
_TIMES_SCATTER, _THRESHOLDS = 3.5, (6.0, 10.0)
_OWN_MAPS = ("variant", "packet", "misfit")
_PIXELS = row_type(pixels="<i8")


class Reconstruction(NamedTuple):
    """The `facts` that the passes have found."""

    fit: Fit
    picker: ParentPicker
    entropy: list[float]
    share: float  # of the children's points that have a parent


class _Saved(NamedTuple):
    """A table of children in the checkpoint, with the sample by which it is cut into ranges."""

    table: SavedTable
    sample: list[int]

    def open(self) -> Table:
        return replace(self.table.open(), sample=np.array(self.sample, np.int64))


@dataclass(frozen=True)
class ParentPasses(GrainPasses):
    phases: Transformation
    start: Relationship
    options: ParentOptions

    def merge(self, sums: Table, contacts: Table) -> tuple[dict[str, SavedTable], Reconstruction]:
        children, (rotation, *figures) = self._children("fit", partial(self._fit, sums, contacts))
        fit = Fit(np.array(rotation), *figures)
        usual = np.clip(_TIMES_SCATTER * fit.scatter if fit.is_shown else 0, *_THRESHOLDS)
        picker = ParentPicker(
            self.start.turned_to(fit.rotation),
            threshold=self.options.parent_threshold or round(float(usual), 1),
            phase=self.phases.parent,
            symmetry=self.parameters.symmetry,
        )

        def pick(before: _Saved, by_packet: bool, steps: Steps) -> tuple[Table, list[float]]:
            log.info(f"Picking the parents of the {'packets' if by_packet else 'children'}.")
            return picker.pick(steps, before.open(), contacts, by_packet=by_packet)

        children, entropy = self._children("children", partial(pick, children, False))
        children, later = self._children("packets", partial(pick, children, True))

        def merge_parents(steps: Steps) -> tuple[dict[str, Table], float]:
            before = children.open()
            after = picker.keep_supported(steps, before, contacts)
            turn = partial(_turn_sums, children=after, phase=self.phases.parent)
            (turned,) = steps.run(turn, sums, [REGION_SUM])
            (votes,) = steps.run(partial(_vote, children=after, picker=picker), contacts, [CONTACT])
            share = _child_pixels(steps, after) / max(_child_pixels(steps, before), 1)
            return {"children": after, **self._merge(steps, turned, votes)[0]}, share

        tables, share = self._once("grains", merge_parents, {"children": CHILD, **ROW_TYPES})
        return tables, Reconstruction(fit, picker, entropy + later, share)

    def measuring_task(
        self, found: FoundGrains, targets: Mapping[str, OutputArray]
    ) -> MeasureChunk:
        usual = super().measuring_task(
            found, {n: targets[n] for n in targets if n not in _OWN_MAPS}
        )
        return _MeasureParents(
            **{each.name: getattr(usual, each.name) for each in fields(usual)},
            children=found.tables["children"],
            relationship=found.facts.picker.relationship,
            own_targets={name: targets[name] for name in _OWN_MAPS if name in targets},
        )

    def _children(
        self, name: str, compute: Callable[[Steps], tuple[Table, Any]]
    ) -> tuple[_Saved, Any]:
        """Return the children and the small value that `compute` makes, or has made before."""

        def with_sample(steps: Steps) -> tuple[dict[str, Table], Any]:
            table, value = compute(steps)
            return {"children": table}, [table.sample.tolist(), value]

        tables, (sample, value) = self._once(name, with_sample, {"children": CHILD})
        return _Saved(tables["children"], sample), value

    def _fit(self, sums: Table, contacts: Table, steps: Steps) -> tuple[Table, list[Any]]:
        log.info("Fitting the orientation relationship.")
        symmetry = self.parameters.symmetry
        add_up = partial(sum_regions, groups=Forest(), symmetry=symmetry)
        regions, _ = steps.run(add_up, sums, [REGION, GROUP_SIZE])
        (children,) = steps.run(
            partial(children_among, phases=self.phases), regions, [CHILD], keep=True
        )
        sample = sample_boundaries(
            steps, contacts, children, phase=self.phases.child, symmetry=symmetry
        )
        rotation, *figures = fit_relationship(
            self.start,
            sample["rotation"],
            sample["is_retained"],
            turn=self.options.fit_relationship,
        )
        return children, [np.asarray(rotation).tolist(), *figures]


def _child_pixels(steps: Steps, children: Table) -> int:
    return int(steps.run(_count_pixels, children, [_PIXELS])[0].read()["pixels"].sum())


def _count_pixels(children: Table) -> tuple[Rows]:
    rows = children.read()
    return (rows_of(_PIXELS, rows["key"][:1], pixels=rows["pixels"][~rows["is_retained"]].sum()),)


def _turn_sums(sums: Table, children: Table, phase: int) -> tuple[Rows]:
    """Return the sums that the regions would have, if each child had its parent's orientation."""
    rows = sums.read()
    rows = select(rows, (rows["cell"] == 0) | ~children.look_up(rows["key"])[0])
    found, own = children.look_up(rows["key"])
    rows["phase"][found], rows["quaternions"][found] = phase, 0
    # One row gets the whole sum, since rounding each chunk's part would depend on the chunks.
    first = starts_of(rows["key"])
    first = first[found[first]]
    rows["quaternions"][first] = np.rint(own["parent"][first] * own["norm"][first, None])
    return (rows,)


def _vote(contacts: Table, children: Table, picker: ParentPicker) -> tuple[Rows]:
    """Let a boundary count as low where it lies within a parent. Others keep their own votes."""
    rows = contacts.read()
    (has_a, a), (has_b, b) = map(children.look_up, split_key(rows["key"]))
    both = has_a & has_b
    rows["low_sides"][has_a | has_b] = 0
    rows["low_sides"][both] = rows["sides"][both] * picker.agree(select(a, both), select(b, both))
    return (rows,)


@dataclass(frozen=True)
class _MeasureParents(MeasureChunk):
    """Gives each point of a child the orientation that it had as its grain's nearest variant."""

    children: SavedTable
    relationship: Relationship
    own_targets: Mapping[str, OutputArray]

    def _finished(
        self, cleaned: CleanedChunk, lookup: GrainLookup, *, box: Box, core: Box
    ) -> GrainChunk:
        self._turn(cleaned, lookup, box=box, core=core)
        return super()._finished(cleaned, lookup, box=box, core=core)

    def _turn(self, cleaned: CleanedChunk, lookup: GrainLookup, *, box: Box, core: Box) -> None:
        """Change the orientations in place. This takes less memory than the measuring after it."""
        relationship, shape = self.relationship, cleaned.labels.shape
        found, own = self.children.open().look_up(lookup.labels.astype(np.int64))
        # The last entry serves the label −1.
        is_turned = np.append(found & ~own["is_retained"] & ~lookup.absorbed, False)
        owners = np.where(is_turned[cleaned.labels], cleaned.labels, -1).ravel()
        points = np.ascontiguousarray(cleaned.orientation)
        copies, misfit = relationship.turn_back(points.reshape(-1, 4), owners, lookup.orientation)
        cleaned.orientation[...] = points
        variant, packet = (
            np.append(numbers, np.int8(0))[copies]
            for numbers in (relationship.variants, relationship.packets)
        )
        for name, values in zip(_OWN_MAPS, (variant, packet, misfit), strict=True):
            if name in self.own_targets:
                self.own_targets[name].write(core, values.reshape(shape)[relative(core, box)])
