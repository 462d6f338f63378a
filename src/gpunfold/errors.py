"""The errors that a user can cause, and helpers to word them."""

import difflib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager

# A message lists all known names up to this many. A longer list would bury the likely one.
_MOST_NAMES_LISTED = 8
# Of a longer list, it offers this many that are nearest.
_NEAREST_NAMES = 5


class InputError(ValueError):
    """The input cannot be used. The message names the cause."""


class FitError(InputError):
    """The input is well formed, but the chosen method has no estimate for it."""


@contextmanager
def located(place: str) -> Iterator[None]:
    """Start the message of any `InputError` raised inside with where it happened."""
    try:
        yield
    except InputError as error:
        if not place:
            raise
        raise type(error)(f"{place}: {error}") from None


def suggest(name: str, known: Iterable[str]) -> str:
    """Return a sentence that offers the known names nearest to a mistyped one."""
    names = list(dict.fromkeys(known))
    if not names:
        return "There are none."
    if len(names) <= _MOST_NAMES_LISTED:
        near = difflib.get_close_matches(name.lower(), names, n=1)
        guess = f"Did you mean {near[0]!r}? " if near else ""
        return f"{guess}Known: {', '.join(names)}."
    nearest = difflib.get_close_matches(name, names, n=_NEAREST_NAMES, cutoff=0)
    return f"Nearest: {', '.join(nearest)}."
