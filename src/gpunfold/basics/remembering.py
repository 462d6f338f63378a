"""Keeping the latest results of slow functions of arrays, for users who unfold in a loop."""

import hashlib
from collections.abc import Callable
from dataclasses import fields, is_dataclass
from functools import wraps
from typing import Any, ParamSpec, TypeVar

import numpy as np

Arguments = ParamSpec("Arguments")
Outcome = TypeVar("Outcome")
_MOST_KEPT = 16
# With an array of more numbers than this, the outcome could take much memory, and is not kept.
_LARGEST_ARRAY = 20_000
_MOST_ROWS = 300


def _add(value: Any, digest: Any) -> bool:
    """Add a nest of arrays, lists and records to the digest. Return whether it is small."""
    if isinstance(value, np.ndarray):
        if value.size > _LARGEST_ARRAY or max(value.shape, default=0) > _MOST_ROWS:
            return False
        digest.update(f"{value.dtype}{value.shape}".encode() + value.tobytes())
        return True
    if is_dataclass(value):
        value = [getattr(value, field.name) for field in fields(value)]
    if isinstance(value, list | tuple):
        digest.update(f"[{len(value)}".encode())
        return all(_add(item, digest) for item in value)
    digest.update(f"{value!r},".encode())
    return True


def remembering(function: Callable[Arguments, Outcome]) -> Callable[Arguments, Outcome]:
    """Reuse the outcome for arguments of equal content. Callers must not change it in place."""
    kept: dict[bytes, Outcome] = {}

    @wraps(function)
    def wrapper(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Outcome:
        digest = hashlib.sha256()
        if not _add([arguments, sorted(keywords.items())], digest):
            return function(*arguments, **keywords)
        key = digest.digest()
        outcome = kept.pop(key) if key in kept else function(*arguments, **keywords)
        kept[key] = outcome
        for oldest in list(kept)[:-_MOST_KEPT]:
            kept.pop(oldest, None)
        return outcome

    return wrapper
