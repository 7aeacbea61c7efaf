"""The geometry of a field's grid: boxes, tiles, lattices, spacing and units of length."""
