"""Turning validation errors into key, cause and remedy."""

from collections.abc import Iterator
from contextlib import contextmanager

from pydantic import ValidationError
from pydantic_core import ErrorDetails

from gpunfold.config.sections.base import SubkeyError
from gpunfold.errors import InputError

Keys = tuple[str | int, ...]
_REMEDIES = {
    "truth_axis": "Say where the truth is, as in {source: FILE:OBJECT, truth_axis: y}: x or y for "
    "ROOT, rows or columns for tables. A transposed square matrix would run silently.",
}


class ConfigError(InputError):
    """Mistakes, each with the keys that lead to it."""

    def __init__(self, mistakes: list[tuple[Keys, str]]) -> None:
        super().__init__("; ".join(f"{dotted(keys)}: {text}" for keys, text in mistakes))
        self.mistakes = mistakes


def dotted(keys: Keys) -> str:
    return ".".join(map(str, keys)) or "top level"


@contextmanager
def at_keys(*keys: str) -> Iterator[None]:
    """Raise what goes wrong inside as a `ConfigError` below these keys."""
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
    keys, cause = details["loc"], details.get("ctx", {}).get("error")
    if isinstance(cause, SubkeyError):
        return (*keys, *cause.keys), str(cause)
    if isinstance(cause, ValueError):
        return keys, str(cause)
    if details["type"] == "missing":
        return keys, f"This is missing. {_REMEDIES.get(str(keys[-1]), 'Add it.')}"
    found = repr(details["input"])
    found = found if len(found) < 60 else f"{found[:57]}..."
    if details["type"] in ("model_type", "dict_type"):
        return keys, f"Expected keys with values, but found {found}. Check the indentation."
    hint = " Use a decimal point." if details["type"].endswith("_parsing") and "," in found else ""
    return keys, f"{details['msg'].replace('Input should', 'It should')}, but is {found}.{hint}"
