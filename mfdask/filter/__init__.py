"""The filter on one block of pixels, in compiled code. It uses NumPy arrays, not Dask or Zarr.

This is Algorithm 1 of Bergmann, Fitschen, Persch and Steidl ("the paper"). docs/method.md explains
its steps and its symbols W, A, α, ρ and ε. P is the matrix of the weights ρ. The modules here share
these terms:

height
    log W matters only up to a constant in each pixel. So the state holds heights u >= 0, with
    W = softmax(u). A label at the floor ε has the height 0, and stays there until a neighbour
    raises it. A label above the floor is *active*.
tile
    A small box of pixels. The grid is cut into tiles in a way that depends only on its shape.
vector
    16 consecutive pixels in a row of a tile, which the processor computes together.
plane
    The heights of one label in one tile. A tile stores a plane only for the labels that are
    active somewhere in it.
sweep
    One update of the tiles of a block. It averages each label over the neighbourhood, and then
    applies a *rule*, such as one iteration of the filter.

A pixel's new heights depend only on the heights around it, and never on which planes happen to be
stored. That is why results do not depend on the chunks.
"""
