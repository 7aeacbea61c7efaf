"""The engine runs tasks on the chunks of a grid through Dask, and keeps a checkpoint of the work.

It knows no algorithm. Its modules use these words:

- A *tile* is a small box of pixels whose shape depends only on the grid.
- A *chunk* is a box of whole tiles. A *task* is a function that works on one chunk.
- The *halo* is the margin of pixels around a chunk that its task reads too.
- A *window* is a box of chunks that one worker computes as one Dask graph.
- A *group* is the share of chunks that a worker gets at a time. It lies in one or more windows.
- A *stage* runs one task on all chunks. The task returns a small *report* for each chunk.
- A *pass* is a stage that does several iterations of an algorithm. More iterations need a wider
  halo.
- The *driver* is the process that plans the job and collects the reports. *Workers* run the tasks.
"""
