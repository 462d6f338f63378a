"""Files that stay open while many objects are read from them."""

from collections.abc import Callable, Hashable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from contextvars import ContextVar
from typing import Any, TypeVar

Opened = TypeVar("Opened")
# Inside `keeping_files_open`: the stack that will close the files, and the open ones by key.
_kept: ContextVar[tuple[ExitStack, dict[Hashable, Any]] | None] = ContextVar("kept", default=None)
# The most files that are kept open: well below the usual limit of 1024 descriptors.
_MOST_FILES = 200


@contextmanager
def keeping_files_open() -> Iterator[None]:
    """Keep whatever `opened` opens until this context ends."""
    with ExitStack() as stack:
        stack.callback(_kept.reset, _kept.set((stack, {})))
        yield


@contextmanager
def opened(key: Hashable, opener: Callable[[], AbstractContextManager[Opened]]) -> Iterator[Opened]:
    """Yield what `opener` opens: a file, or something that was parsed from one.

    Inside `keeping_files_open`, `opener` is called once for each key, for up to `_MOST_FILES` keys.
    """
    kept = _kept.get()
    if kept is not None:
        stack, files = kept
        if key not in files and len(files) < _MOST_FILES:
            files[key] = stack.enter_context(opener())
        if key in files:
            yield files[key]
            return
    with opener() as file:
        yield file
