"""Finding where EBSD maps lie against each other. It works on NumPy arrays.

A *position* is (y, x), counted in steps from a map's first cell. On a hexagonal grid, x is a whole
number in even rows and a half in odd ones.
"""
