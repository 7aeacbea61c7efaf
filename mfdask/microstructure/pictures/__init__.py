"""The views and the report of a result of `grains`. `scene` offers them to `mfdask.plot`."""
