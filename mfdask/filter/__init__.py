"""The compiled update of one block. It knows NumPy arrays, and neither Dask nor Zarr.

log W matters only up to a constant per pixel, so the state holds *heights* u >= 0 with
W = softmax(u). A label at the floor ε has height 0, and stays there until a neighbour lifts it.
The grid is cut into fixed tiles, and a tile keeps one *plane* of heights for each label that is
above 0 somewhere in it.

A pixel's new heights depend only on the heights around it, never on which planes happen to
exist. That is why results do not depend on the chunks.
"""
