"""Finding a name that a user gives among those of a file."""

import re
from collections.abc import Sequence

from gpunfold.errors import InputError, suggest

_UNIT = r"(?:[kmgt]?ev|[afpnuµm]b|[nuµmck]?[ms]|m?rad|deg|sr|c|kg|events|counts|bin|%)"
_POWER = r"(?:\^?\{?-?[0-9]\}?|[²³]|⁻[¹²³])?"
_UNITS = re.compile(rf"\s*[\[(](?:1\s*/)?(?:[\s/*·()]*{_UNIT}{_POWER}){{1,5}}\)?[\])]\s*$")
_SPACING = re.compile(r"\ufeff|(?<![0-9])[\s_]|[\s_](?![0-9])|(?<=[^\W\d_])-(?=[^\W\d_])")


def _spelling(name: str) -> str:
    return _SPACING.sub("", name).lower()


def matching(names: Sequence[str], wanted: str) -> list[int]:
    """The exact name, or else those that differ just in case and spacing, or by an added unit.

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
    matches = matching(names, wanted)
    if len(matches) > 1:
        raise InputError(f"The {kind} {wanted!r} appears {len(matches)} times. Rename one.")
    if not matches:
        raise InputError(f"There is no {kind} {wanted!r}. {suggest(wanted, names)}")
    return matches[0]


def position(count: int, wanted: int, kind: str) -> int:
    if not -count <= wanted < count:
        raise InputError(f"There is no {kind} {wanted}: there are {count}, counted from 0.")
    return wanted % count


def find_entry(names: Sequence[str], wanted: int | str, kind: str = "column") -> int:
    """By name, or by number from 0."""
    if isinstance(wanted, str) and (matching(names, wanted) or not wanted.isdecimal()):
        return find_name(names, wanted, kind)
    return position(len(names), int(wanted), kind)
