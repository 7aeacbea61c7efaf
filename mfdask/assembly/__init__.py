"""The job `assemble`, which makes one field of the tiles of a map or the slices of a stack."""
