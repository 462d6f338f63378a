"""Finding a name that a user gives among those of a file."""

import re
from collections.abc import Sequence

from gpunfold.errors import InputError, suggest

# One unit in lower case, such as "gev" or "pb".
_UNIT = r"(?:[kmgt]?ev|[afpnuµm]b|[nuµmck]?[ms]|m?rad|deg|sr|c|kg|events|counts|bin|%)"
# An optional exponent, such as "2", "^{-1}" or "²".
_POWER = r"(?:\^?\{?-?[0-9]\}?|[²³]|⁻[¹²³])?"
# Up to five units in brackets at the end of a name, such as " [pb/gev]" or " (1/gev^2)".
_UNITS = re.compile(rf"\s*[\[(](?:1\s*/)?(?:[\s/*·()]*{_UNIT}{_POWER}){{1,5}}\)?[\])]\s*$")
# What a spelling ignores: a byte-order mark, spaces and underscores unless they part two digits,
# and hyphens between letters.
_SPACING = re.compile(r"\ufeff|(?<![0-9])[\s_]|[\s_](?![0-9])|(?<=[^\W\d_])-(?=[^\W\d_])")


def _spelling(name: str) -> str:
    """Return the name in lower case and without spacing."""
    return _SPACING.sub("", name).lower()


def matching(names: Sequence[str], wanted: str) -> list[int]:
    """Return the indices of the names that match `wanted` most closely.

    Exact matches come first. Failing those, a name may differ in case and spacing, and failing
    that, also by an added unit.

    >>> [matching(["PT [GeV]", "pt (gen)", "w[1]"], name) for name in ("pt", "pt (reco)", "w")]
    [[0], [], []]
    """
    spelling = _spelling(wanted)
    return (
        [i for i, name in enumerate(names) if name == wanted]
        or [i for i, name in enumerate(names) if _spelling(name) == spelling]
        or [i for i, n in enumerate(names) if _spelling(_UNITS.sub("", n.lower())) == spelling]
    )


def find_name(names: Sequence[str], wanted: str, kind: str = "column") -> int:
    """Return the index of the one name that matches. `kind` is what messages call an entry."""
    matches = matching(names, wanted)
    if len(matches) > 1:
        raise InputError(f"The {kind} {wanted!r} appears {len(matches)} times. Rename one.")
    if not matches:
        raise InputError(f"There is no {kind} {wanted!r}. {suggest(wanted, names)}")
    return matches[0]


def position(count: int, wanted: int, kind: str) -> int:
    """Return `wanted` as an index among `count` entries. A negative one counts from the end."""
    if not -count <= wanted < count:
        raise InputError(f"There is no {kind} {wanted}: there are {count}, counted from 0.")
    return wanted % count


def find_entry(names: Sequence[str], wanted: int | str, kind: str = "column") -> int:
    """Return the index of an entry that is given by name, or by number from 0.

    A string of digits is a number, unless it matches a name.
    """
    if isinstance(wanted, str) and (matching(names, wanted) or not wanted.isdecimal()):
        return find_name(names, wanted, kind)
    return position(len(names), int(wanted), kind)
