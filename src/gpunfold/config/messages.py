"""Turning validation errors into key, cause and remedy."""

from collections.abc import Iterator
from contextlib import contextmanager

from pydantic import ValidationError
from pydantic_core import ErrorDetails

from gpunfold.config.sections.base import SubkeyError
from gpunfold.errors import InputError

# The keys and list positions that lead to a value in the config.
Keys = tuple[str | int, ...]
# A wrong value is quoted in at most this many characters, so that it does not bury the message.
_LONGEST_QUOTE = 60
# Advice for a missing key, where "Add it." would not be enough.
_REMEDIES = {
    "truth_axis": "Say where the truth is, as in {source: FILE:OBJECT, truth_axis: y}: x or y for "
    "ROOT, rows or columns for tables. A transposed square matrix would run silently.",
}


class ConfigError(InputError):
    """Mistakes in a config, each with the keys that lead to it."""

    def __init__(self, mistakes: list[tuple[Keys, str]]) -> None:
        super().__init__("; ".join(f"{dotted(keys)}: {text}" for keys, text in mistakes))
        self.mistakes = mistakes


def dotted(keys: Keys) -> str:
    return ".".join(map(str, keys)) or "top level"


@contextmanager
def at_keys(*keys: str) -> Iterator[None]:
    """Raise the block's validation errors as a `ConfigError`, with `keys` before their own."""
    try:
        yield
    except ValidationError as error:
        mistakes = [_explained(details) for details in error.errors()]
    except SubkeyError as error:
        mistakes = [(error.keys, str(error))]
    except ConfigError as error:
        mistakes = error.mistakes
    else:
        return
    raise ConfigError([((*keys, *inner), text) for inner, text in mistakes]) from None


def _explained(details: ErrorDetails) -> tuple[Keys, str]:
    """Return the keys and the message for one of pydantic's errors."""
    keys, cause = details["loc"], details.get("ctx", {}).get("error")
    if isinstance(cause, SubkeyError):
        return (*keys, *cause.keys), str(cause)
    if isinstance(cause, ValueError):
        return keys, str(cause)
    if details["type"] == "missing":
        return keys, f"This is missing. {_REMEDIES.get(str(keys[-1]), 'Add it.')}"
    quote = repr(details["input"])
    if len(quote) >= _LONGEST_QUOTE:
        quote = f"{quote[: _LONGEST_QUOTE - len('...')]}..."
    if details["type"] in ("model_type", "dict_type"):
        return keys, f"Expected keys with values, but found {quote}. Check the indentation."
    hint = " Use a decimal point." if details["type"].endswith("_parsing") and "," in quote else ""
    return keys, f"{details['msg'].replace('Input should', 'It should')}, but is {quote}.{hint}"
