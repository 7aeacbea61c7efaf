"""The steps on the table of the children: sampling their boundaries, and picking their parents.

The filter runs twice. A parent and its twin have one packet in common, so the children of a packet
can agree on a twin that never was. The second time, each packet is one node, and its whole boundary
decides between the parents that fit its children.
"""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mfdask.crystal.misorientation import Symmetries, align
from mfdask.crystal.quaternions import multiply
from mfdask.reconstruction.fitting import BOUNDARIES
from mfdask.reconstruction.graph_filter import NEIGHBOUR, NODE, normalised, run_filter
from mfdask.reconstruction.kernels import CANDIDATES, FULL_AGREEMENT
from mfdask.reconstruction.phases import Transformation
from mfdask.reconstruction.relationship import Relationship, between
from mfdask.tables.forest import LINK, Forest, connect, links_between
from mfdask.tables.rows import (
    Rows,
    combined,
    concatenate,
    pair_key,
    row_type,
    rows_of,
    select,
    sorted_by_key,
    split_key,
)
from mfdask.tables.steps import Steps
from mfdask.tables.table import Table

_QUATERNION = ("<f4", 4)
# A region of the child phase, or a retained one of the parent phase, which is its own `parent`.
# `norm` is that of `REGION`.
CHILD = row_type(
    pixels="<i8", norm="<f8", orientation=_QUATERNION, parent=_QUATERNION, is_retained="?"
)
# The key puts the boundaries into a random order.
_SAMPLE = row_type(rotation=_QUATERNION, is_retained="?")
# The keys of these three are the lowest children of sets. Their sums are integers, to be exact.
_PARENT_SUM = row_type(total=("<i8", 4))
_FIT_SUM = row_type(orientation=_QUATERNION, is_fixed="?", pixels="<i8", logs=("<i8", CANDIDATES))
_VARIANTS = row_type(bits="<i8", children="<i8")
_UNIT = 2.0**-16

# A boundary with a lower angle, in degrees, may come from deformation, and is not fitted.
_LEAST_FITTED_ANGLE = 15.0
# A packet starts with the mean logarithm of its children's agreement, which is at least the floor,
# times the scale. The scale keeps a packet from a parent that only its neighbours fit.
_FIT_FLOOR, _FIT_SCALE = 0.02, 10.0
# Two unrelated grains of steel often fit one parent by chance, and so may the subgrains of one.
_LEAST_CHILDREN, _LEAST_VARIANTS = 3, 2


def children_among(regions: Table, phases: Transformation) -> tuple[Rows]:
    rows = regions.read()
    rows = select(rows, np.isin(rows["phase"], [phases.child, phases.parent]))
    columns = {name: rows[name] for name in ("pixels", "norm", "orientation")}
    is_retained = rows["phase"] == phases.parent
    return (
        rows_of(CHILD, rows["key"], parent=rows["orientation"], is_retained=is_retained, **columns),
    )


def _ends(contacts: Table, children: Table) -> tuple[Rows, Rows, Rows]:
    """Return the boundaries between two rows of `children`, and those rows."""
    rows = combined(contacts.read(), sides=np.add)
    found, ends = children.look_up(np.concatenate(split_key(rows["key"])))
    both = found[: len(rows)] & found[len(rows) :]
    return select(rows, both), select(ends[: len(rows)], both), select(ends[len(rows) :], both)


def sample_boundaries(
    steps: Steps, contacts: Table, children: Table, *, phase: int, symmetry: Symmetries
) -> Rows:
    """Return random boundaries from a child or a retained parent to a child of this `phase`."""
    draw = partial(_draw, children=children, phase=phase, symmetry=symmetry)
    sample = np.zeros(0, _SAMPLE)
    for piece in steps.run(draw, contacts, [_SAMPLE])[0].pieces():
        sample = sorted_by_key(concatenate(_SAMPLE, [sample, piece]))[:BOUNDARIES]
    return sample


def _draw(contacts: Table, children: Table, phase: int, symmetry: Symmetries) -> tuple[Rows]:
    rows, a, b = _ends(contacts, children)
    first, second = (
        np.where(b["is_retained"][:, None], x["orientation"], y["orientation"])
        for x, y in [(b, a), (a, b)]
    )
    _, angles = align(first, second, np.full(len(rows), phase), symmetry)
    is_retained = a["is_retained"] | b["is_retained"]
    wanted = np.where(
        is_retained, a["is_retained"] != b["is_retained"], angles > _LEAST_FITTED_ANGLE
    )
    # Multiplying by an odd number mixes the keys, and keeps them distinct.
    keys = rows["key"] * 0x1E3779B97F4A7C15 & 2**62 - 1
    drawn = rows_of(_SAMPLE, keys, rotation=between(first, second), is_retained=is_retained)
    return (sorted_by_key(select(drawn, wanted))[:BOUNDARIES],)


@dataclass(frozen=True)
class ParentPicker:
    """The steps that give each child a parent."""

    relationship: Relationship
    threshold: float  # in degrees, between the parents of two neighbours
    phase: int  # of the parents
    symmetry: Symmetries

    @property
    def width(self) -> float:
        """The standard deviation of the Gaussian by which two candidates agree."""
        return self.threshold / 2

    def agree(self, a: Rows, b: Rows) -> NDArray[np.bool_]:
        """Return whether pairs of children have the same parent."""
        return self._aligned(a["parent"], b["parent"])[1] < self.threshold

    def pick(
        self, steps: Steps, children: Table, contacts: Table, *, by_packet: bool
    ) -> tuple[Table, list[float]]:
        """Return the children with the parents that the filter picks, and its entropies."""
        sets = Forest()
        if by_packet:
            sets = self._join(steps, children, contacts, within_packets=True)
            sum_parents = partial(self._sum_parents, children=children, sets=sets)
            (parents,) = steps.run(sum_parents, children, [_PARENT_SUM])
            sum_fits = partial(self._sum_fits, parents=parents, sets=sets)
            (fits,) = steps.run(sum_fits, children, [_FIT_SUM], weight=3)
            nodes, idle = steps.run(self._packet_nodes, fits, [NODE, NEIGHBOUR], weight=3)
        else:
            nodes, idle = steps.run(self._child_nodes, children, [NODE, NEIGHBOUR], weight=3)
        list_neighbours = partial(_neighbours, children=children, sets=sets)
        (neighbours,) = steps.run(list_neighbours, contacts, [NEIGHBOUR])
        nodes, entropy = run_filter(
            steps,
            nodes,
            neighbours.together_with(idle),
            relationship=self.relationship,
            width=self.width,
            power=1.0 if by_packet else 0.5,
        )
        take = partial(self._take_parents, nodes=nodes, sets=sets)
        return steps.run(take, children, [CHILD], keep=True, weight=2)[0], entropy

    def keep_supported(self, steps: Steps, children: Table, contacts: Table) -> Table:
        """Return the children whose parent is more than chance, and the retained regions."""
        sets = self._join(steps, children, contacts, within_packets=False)
        list_variants = partial(self._list_variants, children=children, sets=sets)
        (variants,) = steps.run(list_variants, children, [_VARIANTS])
        keep = partial(self._supported, variants=variants, sets=sets)
        return steps.run(keep, children, [CHILD], keep=True)[0]

    def _aligned(self, parents: Any, targets: Any) -> tuple[Any, Any]:
        return align(parents, targets, np.full(len(parents), self.phase), self.symmetry)

    def _join(self, steps: Steps, children: Table, contacts: Table, within_packets: bool) -> Forest:
        link = partial(self._links, children=children, within_packets=within_packets)
        return connect(steps, steps.run(link, contacts, [LINK], weight=2)[0])

    def _links(self, contacts: Table, children: Table, within_packets: bool) -> tuple[Rows]:
        _, a, b = _ends(contacts, children)
        linked = self.agree(a, b)
        if within_packets:
            linked &= ~(a["is_retained"] | b["is_retained"])
            # A parent is stored as the copy for which its child is of the first packet.
            copies, _ = self.relationship.nearest_copies(
                a["parent"][linked], b["orientation"][linked]
            )
            linked[linked] = self.relationship.packets[copies] == 1
        else:
            # A packet that fits a parent and its twin is evidence for both. The angle is smaller,
            # because each packet around a foreign grain would give it another chance.
            for own, other in (a, b), (b, a):
                twins = multiply(own["parent"], np.append(0, self.relationship.in_parent[0]))
                linked |= (self._aligned(twins, other["parent"])[1] < self.width) & ~own[
                    "is_retained"
                ]
        return (links_between(a["key"][linked], b["key"][linked]),)

    def _nodes(self, keys: Any, orientations: Any, is_fixed: Any, logs: Any) -> tuple[Rows, Rows]:
        """Return the nodes and their idle edges. A fixed node is sure of its candidate 0."""
        logs[is_fixed, 1:] = -np.inf
        columns = {"orientation": orientations, "is_fixed": is_fixed}
        nodes = rows_of(NODE, keys, probabilities=normalised(logs), **columns)
        return nodes, rows_of(NEIGHBOUR, pair_key(keys, keys))

    def _child_nodes(self, children: Table) -> tuple[Rows, Rows]:
        rows = children.read()
        is_retained, orientations = rows["is_retained"], rows["orientation"].copy()
        orientations[is_retained] = multiply(orientations[is_retained], self.relationship.rotation)
        logs = np.zeros((len(rows), self.relationship.candidate_count))
        return self._nodes(rows["key"], orientations, is_retained, logs)

    def _sum_parents(self, some: Table, children: Table, sets: Forest) -> tuple[Rows]:
        rows = some.read()
        roots = sets.roots_of(rows["key"])
        parents, _ = self._aligned(rows["parent"], children.look_up(roots)[1]["parent"])
        totals = np.rint(parents / _UNIT) * rows["pixels"][:, None]
        return (combined(rows_of(_PARENT_SUM, roots, total=totals), total=np.add),)

    def _sum_fits(self, children: Table, parents: Table, sets: Forest) -> tuple[Rows]:
        """Sum how well the children fit each candidate of an ideal child of their mean parent."""
        rows = children.read()
        roots = sets.roots_of(rows["key"])
        means = _reduced(parents, roots, "total", np.add).astype(np.float64)
        ideal = multiply(means / np.linalg.norm(means, axis=1)[:, None], self.relationship.rotation)
        agreements = self.relationship.match(ideal, rows["orientation"], self.width).agreements
        logs = np.rint(np.log(_FIT_FLOOR + np.linspace(0, 1, FULL_AGREEMENT + 1)) / _UNIT)
        sums = rows_of(
            _FIT_SUM,
            roots,
            orientation=ideal,
            is_fixed=rows["is_retained"],
            pixels=rows["pixels"],
            logs=logs.astype(np.int64)[agreements[..., 0]] * rows["pixels"][:, None],
        )
        return (combined(sums, pixels=np.add, logs=np.add),)

    def _packet_nodes(self, fits: Table) -> tuple[Rows, Rows]:
        rows = combined(fits.read(), pixels=np.add, logs=np.add)
        logs = rows["logs"][:, : self.relationship.candidate_count] / rows["pixels"][:, None]
        return self._nodes(
            rows["key"], rows["orientation"], rows["is_fixed"], logs * _UNIT * _FIT_SCALE
        )

    def _take_parents(self, children: Table, nodes: Table, sets: Forest) -> tuple[Rows]:
        """Give each child its own candidate that is nearest to the one that its node has picked."""
        rows, relationship = children.read(), self.relationship
        free = ~rows["is_retained"]
        own = nodes.look_up(sets.roots_of(rows["key"][free]))[1]
        picked = relationship.candidates(own["orientation"], own["probabilities"].argmax(axis=1))
        copies, _ = relationship.nearest_copies(picked, rows["orientation"][free])
        rows["parent"][free] = relationship.parents_of(rows["orientation"][free], copies)
        return (rows,)

    def _list_variants(self, some: Table, children: Table, sets: Forest) -> tuple[Rows]:
        """Return the variants of each set as bits, and count it. A retained region is enough."""
        rows = some.read()
        roots = sets.roots_of(rows["key"])
        parents = children.look_up(roots)[1]["parent"]
        copies, _ = self.relationship.nearest_copies(parents, rows["orientation"])
        bits = np.where(rows["is_retained"], -1, np.int64(1) << self.relationship.variants[copies])
        counts = np.where(rows["is_retained"], _LEAST_CHILDREN, 1)
        found = rows_of(_VARIANTS, roots, bits=bits, children=counts)
        return (combined(found, bits=np.bitwise_or, children=np.add),)

    def _supported(self, children: Table, variants: Table, sets: Forest) -> tuple[Rows]:
        rows = children.read()
        roots = sets.roots_of(rows["key"])
        bits = _reduced(variants, roots, "bits", np.bitwise_or).astype(np.uint64)
        counts = _reduced(variants, roots, "children", np.add)
        is_supported = (counts >= _LEAST_CHILDREN) & (np.bitwise_count(bits) >= _LEAST_VARIANTS)
        return (select(rows, is_supported),)


def _reduced(table: Table, keys: Any, column: str, function: np.ufunc) -> NDArray[np.int64]:
    """Return for each key the reduction of a column."""
    distinct, inverse = np.unique(keys, return_inverse=True)
    totals = np.zeros(len(distinct), table.dtype[column])
    for places, rows in table.matches(distinct):
        function.at(totals, places, rows[column])
    return totals[inverse]


def _neighbours(contacts: Table, children: Table, sets: Forest) -> tuple[Rows]:
    rows, *_ = _ends(contacts, children)
    ends = sets.roots_of(np.concatenate(split_key(rows["key"]))).reshape(2, -1)
    apart = ends[0] != ends[1]
    keys = pair_key(ends[:, apart], ends[::-1, apart]).ravel()
    return (
        combined(rows_of(NEIGHBOUR, keys, sides=np.tile(rows["sides"][apart], 2)), sides=np.add),
    )
