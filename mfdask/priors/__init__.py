"""The ways of finding priors, with one module for each."""

from mfdask.errors import InputError

# Labels are stored as int16, and a tile with a plane for each of these labels takes 32 MB.
MAX_PRIORS = 16384


def check_count(count: int) -> None:
    """Refuse more priors than the filter can hold."""
    if count > MAX_PRIORS:
        raise InputError(f"{count} priors are more than the limit of {MAX_PRIORS}; use fewer")
