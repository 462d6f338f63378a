"""Files that stay open while many objects are read from them."""

from collections.abc import Callable, Hashable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from contextvars import ContextVar
from typing import Any, TypeVar

Opened = TypeVar("Opened")
_kept: ContextVar[tuple[ExitStack, dict[Hashable, Any]] | None] = ContextVar("kept", default=None)
# Well below the usual limit of 1024 descriptors.
_MOST_FILES = 200


@contextmanager
def keeping_files_open() -> Iterator[None]:
    with ExitStack() as stack:
        stack.callback(_kept.reset, _kept.set((stack, {})))
        yield


@contextmanager
def opened(key: Hashable, opener: Callable[[], AbstractContextManager[Opened]]) -> Iterator[Opened]:
    """Inside `keeping_files_open`, `opener` is called once for each key."""
    kept = _kept.get()
    if kept is None or (key not in kept[1] and len(kept[1]) >= _MOST_FILES):
        with opener() as file:
            yield file
        return
    stack, files = kept
    if key not in files:
        files[key] = stack.enter_context(opener())
    yield files[key]
