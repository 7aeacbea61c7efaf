"""The commands that run no long job: `compile`, `convert`, `info`, `plot` and `report`."""
