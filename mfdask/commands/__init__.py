"""The commands that run no long job: `convert`, `info`, `plot` and `report`."""
