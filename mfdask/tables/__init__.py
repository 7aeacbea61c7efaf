"""Tables that are too large for the memory, and steps that work through them on the workers.

A row is a NumPy record with an integer *key*. Each task sorts the rows that it makes by their keys,
and stores them as one *run*. A table is a list of runs, so the driver holds a few numbers for each
run and never a row. The next step cuts the table into ranges of keys that fit into the memory, and
gives each range to one call on a worker. Rows with the same key thus meet in the same call.

`rows` has the arithmetic on rows in memory, `runs` their stored form, `table` the reading of a
table, and `steps` the calls. `forest` finds connected sets with these, `joining` numbers them, and
`absorbing` gives small ones to their neighbours. `stage_files` is how the tasks on chunks store
their rows, and `columns` turns a table into variables of a result.
"""
