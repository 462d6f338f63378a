"""Sizes beyond which input is refused before memory is spent on it."""

from gpunfold.errors import InputError

MAX_AXES = 3
MAX_TRUTH_BINS = 10_000
MAX_RECO_BINS = 20_000
MAX_GRID_CELLS = 5_000_000
MAX_CONFIG_BYTES = 2_000_000
MAX_CONFIG_VALUES = 200_000
MAX_SWEEP_COMBINATIONS = 2_000
MAX_TOY_EVENTS = 100_000_000
MAX_TOY_JOBS = 100_000
MAX_UNIVERSES = 10_000
# Above this, toys are slow enough that they must be asked for.
MOST_BINS_FOR_DEFAULT_TOYS = 150


def check_bins(count: int, limit: int, what: str) -> None:
    if count > limit:
        raise InputError(f"{count} {what} bins exceed the limit of {limit}. Use fewer bins.")
