"""Names of the sources of uncertainty, which share one table."""

import re
from collections.abc import Iterable, Mapping

from gpunfold.errors import InputError

DATA = "data_statistics"
SIMULATION = "mc_statistics"
REGULARISATION = "regularisation"
WITHIN_BINS = "response_within_bins"
MARGIN = "conservative_margin"
TOTAL = "total"
# These follow the systematics in the table.
LAST = (REGULARISATION, WITHIN_BINS, MARGIN)
# The sources that gpunfold itself names.
BUILT_IN = (DATA, SIMULATION, *LAST)


def check_source_names(names: Iterable[str]) -> None:
    """Refuse names of backgrounds and systematics that would collide in that table."""
    taken = {*BUILT_IN, TOTAL}
    for name in names:
        if not isinstance(name, str) or not name.strip() or not name.isprintable():
            raise InputError(
                f"{name!r} cannot name a background or systematic. Use a line of text."
            )
        if name in taken or re.fullmatch(r"(low|high)(_\d)?", name):
            raise InputError(
                f"The name {name!r} is already a column of the table of uncertainties. "
                "Give each background, systematic and group a name of its own."
            )
        taken.add(name)


def check_group_names(groups: Mapping[str, str], sources: Iterable[str]) -> None:
    """Refuse group names that would collide in the table that they share with ungrouped sources."""
    ungrouped = [name for name in sources if name not in groups]
    check_source_names([*ungrouped, *dict.fromkeys(groups.values())])
