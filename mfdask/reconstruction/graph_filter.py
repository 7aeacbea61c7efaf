"""The multiplicative filter on a graph, whose nodes and edges are tables.

A node has a probability W for each of its candidates. Nodes have different candidates, so a
neighbour j speaks for candidate k of node i with the sum over l of C_kl W_jl, where C is a Gaussian
in the misorientation of the two candidates. Each iteration is

    log W_ik += Σ_j ρ_ij log(floor + Σ_l C_kl W_jl),

after which W is normalised and raised to ε. The floor lets a neighbour belong to another parent.
"""

from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mfdask.reconstruction.kernels import CANDIDATES, MATCHES, Matches, add_support
from mfdask.reconstruction.relationship import Relationship
from mfdask.tables.rows import Rows, combined, row_type, rows_of, select, split_key, starts_of
from mfdask.tables.steps import Steps
from mfdask.tables.table import Table

# The candidates of a node are those of a child with its `orientation`. A fixed one never changes.
NODE = row_type(orientation=("<f4", 4), is_fixed="?", probabilities=("<f4", CANDIDATES))
# The key is the `pair_key` of a node and a neighbour. Each node also has a row with itself.
NEIGHBOUR = row_type(sides="<i8")
# The keys of these two are nodes.
_STRONG_NEIGHBOUR = row_type(other="<i8", sides="<i8")
_MATCHES = ("u1", (CANDIDATES, MATCHES))
_EDGE = row_type(other="<i4", weight="<f4", candidates=_MATCHES, agreements=_MATCHES)
_WIDE_ROWS = 2  # the memory of a step on edges, in usual rows

ITERATIONS = 12
_FLOOR = 0.03
_EPSILON = 1e-10
# A node listens only across its longest boundaries, so that all its edges fit into one call.
_MOST_NEIGHBOURS = 256
# Entropies are summed as whole multiples of this, so that no sum depends on the ranges.
_ENTROPY_UNIT = 2.0**-20
_ENTROPY = row_type(total="<i8")


def normalised(logs: NDArray[Any]) -> NDArray[np.float32]:
    """Return the column `probabilities`, given the logarithms for each node's own candidates."""
    powers = np.exp(logs - logs.max(axis=1, keepdims=True))
    probabilities = np.zeros((len(logs), CANDIDATES), np.float32)
    probabilities[:, : logs.shape[1]] = np.maximum(powers / powers.sum(axis=1)[:, None], _EPSILON)
    return probabilities


def run_filter(
    steps: Steps,
    nodes: Table,
    neighbours: Table,
    *,
    relationship: Relationship,
    width: float,
    power: float,
) -> tuple[Table, list[float]]:
    """Return the nodes after the filter, and their mean entropy after each iteration.

    C has the standard deviation `width`, in degrees. ρ follows the length to this `power`.
    """
    (strong,) = steps.run(_strong_neighbours, neighbours, [_STRONG_NEIGHBOUR])
    make_edges = partial(_edges, nodes=nodes, relationship=relationship, width=width, power=power)
    (edges,) = steps.run(make_edges, strong, [_EDGE], weight=_WIDE_ROWS)
    entropy = []
    for _ in range(ITERATIONS):
        iterate = partial(_iterate, nodes=nodes, count=relationship.candidate_count)
        nodes, totals = steps.run(iterate, edges, [NODE, _ENTROPY], weight=_WIDE_ROWS)
        entropy.append(int(totals.read()["total"].sum()) * _ENTROPY_UNIT / max(len(nodes), 1))
    return nodes, entropy


def _strongest(rows: Rows) -> Rows:
    """Return each node's row with itself, and then those with its longest boundaries."""
    order = np.lexsort((rows["other"], -rows["sides"], rows["other"] != rows["key"], rows["key"]))
    keys = rows["key"][order]
    return select(
        rows, order[np.arange(len(keys)) - np.searchsorted(keys, keys) <= _MOST_NEIGHBOURS]
    )


def _strong_neighbours(neighbours: Table) -> tuple[Rows]:
    rows = combined(neighbours.read(), sides=np.add)
    own, other = split_key(rows["key"])
    return (_strongest(rows_of(_STRONG_NEIGHBOUR, own, other=other, sides=rows["sides"])),)


def _edges(
    strong: Table, *, nodes: Table, relationship: Relationship, width: float, power: float
) -> tuple[Rows]:
    """Return the edges along which a candidate finds a match, and an idle one for each node."""
    rows = _strongest(strong.read())
    edges = rows_of(_EDGE, rows["key"], other=rows["other"])
    lengths, starts = rows["sides"] ** power, starts_of(rows["key"])
    totals = np.repeat(np.add.reduceat(lengths, starts), np.diff(starts, append=len(rows)))
    edges["weight"] = lengths / np.maximum(totals, 1)
    own, other = (
        nodes.look_up(rows[end])[1][["orientation", "is_fixed"]] for end in ("key", "other")
    )
    is_idle = rows["key"] == rows["other"]
    heard = ~(is_idle | own["is_fixed"])
    found = relationship.match(own["orientation"][heard], other["orientation"][heard], width)
    del own, other
    edges["candidates"][heard], edges["agreements"][heard] = found
    return (select(edges, is_idle | edges["agreements"].any(axis=(1, 2))),)


def _iterate(edges: Table, nodes: Table, count: int) -> tuple[Rows, Rows]:
    rows = edges.read()
    # Each node of the range is among these, as the end of its idle edge.
    ends, places = np.unique(rows["other"].astype(np.int64), return_inverse=True)
    before = nodes.look_up(ends)[1]
    keys, owners = np.unique(rows["key"], return_inverse=True)
    after = select(before, np.searchsorted(ends, keys))
    logs = np.log(after["probabilities"][:, :count], dtype=np.float64, order="C")
    matches = Matches(rows["candidates"].copy(), rows["agreements"].copy())
    neighbours = before["probabilities"].copy()
    add_support(logs, owners, rows["weight"].copy(), matches, neighbours, places, _FLOOR)
    after["probabilities"] = normalised(logs)
    probabilities = after["probabilities"][:, :count].astype(np.float64)
    entropies = np.rint(-(probabilities * np.log(probabilities)).sum(axis=1) / _ENTROPY_UNIT)
    return after, rows_of(_ENTROPY, keys[:1], total=entropies.sum())
