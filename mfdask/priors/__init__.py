"""Where priors come from, one module per source."""

from mfdask.errors import InputError

# Labels are int16, and a tile with this many live planes already takes 32 MB.
MAX_PRIORS = 16384


def check_count(count: int) -> None:
    if count > MAX_PRIORS:
        raise InputError(f"{count} priors are past the limit of {MAX_PRIORS}")
