"""Objects, which are the connected regions of one label. Pixels touch where they share a side.

A *part* is what an object has in one chunk, as far as that chunk can tell. `parts` finds the parts
of a chunk, `joining` joins them across chunks on the tables of `mfdask.tables`, and `table` writes
the measures. `mfdask.labelling.object_passes` runs these steps. Objects and parts are numbered by
their first pixels, so nothing depends on the chunks.
"""
