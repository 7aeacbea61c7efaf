"""Times that are stored as numbers with a unit such as ``days since 2000-01-01``."""

import warnings
from contextlib import suppress

import xarray as xr


def with_times(dataset: xr.Dataset) -> xr.Dataset:
    """Return a Dataset with dates in place of such numbers.

    A unit that no calendar defines, such as months of unequal length, leaves the numbers as they
    are.
    """
    for name, variable in list(dataset.variables.items()):
        if " since " in str(variable.attrs.get("units")):
            with suppress(ValueError, OverflowError), warnings.catch_warnings():
                # xarray warns when it takes cftime's dates, because NumPy's do not reach so far.
                warnings.simplefilter("ignore", xr.SerializationWarning)
                dates = xr.coders.CFDatetimeCoder().decode(variable.to_base_variable(), name)
                dataset = dataset.assign({name: dates.load()})
    return dataset
