"""File formats. Every reader gives a *field*: a lazy DataArray that follows these rules.

Dimensions
    The grid's (one to three) come first, then those of one pixel's value.
Values
    As stored: integer images stay integers. NaN marks a missing pixel. Tensors are full 3 x 3
    matrices. Orientations are (w, x, y, z, phase), with phases counted from 1.
Coordinates
    Optional, one per dimension, with a ``units`` attribute where there is a unit. A boolean
    ``mask`` on the grid is False outside the domain. Any others on the grid come along.
Attributes, all plain JSON
    ``point_dims``: the names of the trailing dimensions; absent if the file does not say.
    ``manifold`` and ``manifold_settings``: a built-in manifold's name and arguments.
    ``format``: the kind of file, in words. ``notes``: sentences on how it was read.
    ``hexagonal``: ``"odd"`` or ``"even"``, the rows (from 0) that are shifted by +half a step;
    with ``first_row``, the y of row 0, that stays known when the map is cropped.
    Readers add what writers need to restore the geometry.
"""
