"""The job `parents`, which finds the grains that a map had before a phase transformation.

It is the job `grains` with further steps on the tables, before regions are merged. Each region of
the child phase is a *child*, and has a few *candidates* for its parent.

1. `fitting` fits the orientation `relationship` to a sample of the boundaries.
2. `graph_filter` picks a candidate for each child. `children` then joins the children of a packet,
   and lets the filter pick again for whole packets.
3. `passes` gives the regions their parents' orientations, so that `grains` merges them into parent
   grains. Its last pass also turns each point, and writes the variant, the packet and the misfit.
"""
