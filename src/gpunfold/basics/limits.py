"""Sizes beyond which input is refused before memory is spent on it."""

import zipfile

from gpunfold.errors import InputError

# The axes of one binning. Bins, and the priors to search, multiply with each axis.
MAX_AXES = 3
# The truth bins, also after subdivision. One covariance of this many takes 800 MB.
MAX_TRUTH_BINS = 10_000
# The reco bins. A response with the most bins on both sides takes 1.6 GB.
MAX_RECO_BINS = 20_000
# The cells of a grid of edges, which is built whole even if few of them become bins.
MAX_GRID_CELLS = 5_000_000
# An array in an npz or zip file, once unpacked. The largest response fits.
MAX_MEMBER_BYTES = 2_000_000_000
# The size of a config file. A larger one is more likely a data file given by mistake.
MAX_CONFIG_BYTES = 2_000_000
# The values in a config. YAML aliases can expand a small file into very many.
MAX_CONFIG_VALUES = 200_000
# The combinations of a sweep, which multiply with each swept key.
MAX_SWEEP_COMBINATIONS = 2_000
# The events of a toy sample. One number for each of this many takes 800 MB.
MAX_TOY_EVENTS = 100_000_000
# The jobs among which the validation's toys are divided. The workflow must plan each.
MAX_TOY_JOBS = 100_000
# The numbers in a systematic's `range`. Each stands for a variation that must be read.
MAX_UNIVERSES = 10_000
# With more truth bins than this, toys are slow enough that they must be asked for.
MOST_BINS_FOR_DEFAULT_TOYS = 150


def check_bins(count: int, limit: int, what: str) -> None:
    """Refuse more bins than the limit. `what` names their kind, such as "truth"."""
    if count > limit:
        raise InputError(f"{count} {what} bins exceed the limit of {limit}. Use fewer bins.")


def check_unpacked_sizes(archive: zipfile.ZipFile) -> None:
    """Refuse a small file that would unpack to more than any input may hold."""
    for member in archive.infolist():
        if member.file_size > MAX_MEMBER_BYTES:
            raise InputError(
                f"Its member {member.filename} has {member.file_size / 1e9:.1f} GB unpacked, and "
                f"the limit is {MAX_MEMBER_BYTES / 1e9:g} GB."
            )
