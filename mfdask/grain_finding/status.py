"""The values of the map `status`, which says what cleaning did to each pixel."""

EMPTY, KEPT, CHANGED, FILLED = -1, 0, 1, 2
