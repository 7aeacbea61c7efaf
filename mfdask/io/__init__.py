"""Readers and writers of file formats.

Every reader returns a *field*: a lazy DataArray that follows the rules below.

Dimensions
    The dimensions of the grid come first. Those of one pixel's value follow.
Values
    Values keep their stored type, so integer images stay integers. NaN marks a missing pixel.
    Tensors are full 3 x 3 matrices. Orientations are (w, x, y, z, phase), where phases count
    from 1.
Coordinates
    Each dimension may have a coordinate, with a ``units`` attribute if its unit is known. A
    boolean coordinate ``mask`` on the grid is False outside the domain. Any other coordinates on
    the grid are kept.
Attributes, all of which are plain JSON
    - ``point_dims`` names the dimensions of one pixel's value. It is absent if the file does not
      say which they are.
    - ``manifold`` and ``manifold_settings`` are the name and the arguments of a built-in manifold.
    - ``format`` names the kind of file, in words.
    - ``notes`` is a list of sentences on how the file was read.
    - ``hexagonal`` is ``"odd"`` or ``"even"``. It says which rows, counted from 0, are shifted by
      half a step towards larger x.
    - ``z_is_time`` is true if the pages of an image are times. With ``--each time``, the dimension
      z then takes that name.
    - ``first_row`` is the y of row 0. It keeps the shifted rows known after the map is cropped.
    - ``affine`` and ``has_origin`` place the grid, as `mfdask.grid.position` describes.
    - ``nifti`` and ``nrrd`` say how the header spelt that position, for a writer to repeat.
    - ``tensor_to_world`` and ``vector_to_world`` turn tensors or three channels into RAS.
    - ``divided_by`` says what the channels of a field of floats have been divided by.
"""
