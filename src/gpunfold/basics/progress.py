"""Progress of long work, as lines that suit a terminal and a cluster's log alike."""

import logging
import time
from typing import Self

# The least time between two lines, so that quick work is silent and long work floods no log.
_INTERVAL_SECONDS = 5.0
logger = logging.getLogger("gpunfold")


class Progress:
    """A counter of finished work, which logs its count every few seconds.

    As a context manager it also logs the final count, unless the work raised an error.
    """

    def __init__(self, task: str, unit: str, total: int | None = None) -> None:
        self._task, self._unit, self._total = task, unit, total
        self._last_shown = time.monotonic()
        self.done = 0

    def advance(self, count: int) -> None:
        self.done += count
        if time.monotonic() - self._last_shown > _INTERVAL_SECONDS:
            self._show()

    def _show(self) -> None:
        self._last_shown = time.monotonic()
        total = "" if self._total is None else f" of {self._total:,}"
        logger.info("%s: %s%s %s", self._task, f"{self.done:,}", total, self._unit)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, error: type[BaseException] | None, *_: object) -> None:
        if error is None:
            self._show()
