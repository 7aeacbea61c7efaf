"""The steps of `grains` that need the whole map. They work on tables, and never on pixels.

1. `regions` joins the parts that the chunks have linked, and numbers the regions.
2. `voting` merges regions into *groups* where most of their boundary is below the threshold angle.
3. `mfdask.tables.absorbing` gives each group that is too small to a neighbour.
4. `grains` numbers the grains, and finds their mean orientations and their boundaries.
5. `twins` finds the twin boundaries and the parent grains.

A group is known by the number of its lowest region, and every tie is broken by such numbers. So no
result depends on the chunks, or on the ranges that a table is cut into.
"""
