"""Diverting Snakemake's log to a file, and showing the run's progress in its place."""

import os
import re
import shutil
import sys
import threading
import time
from collections import deque
from contextlib import suppress
from pathlib import Path
from typing import Self, TextIO

# Snakemake's count of finished jobs, or the total in its opening table of jobs.
_STEPS = re.compile(r"(\d+) of (\d+) steps \(\d+%\) done|total\s+(\d+)")
_RULE = re.compile(r"(?:local)?rule (\w+):")
# A job's line of progress, as `gpunfold.basics.progress` words it.
_STATUS = re.compile(r"[A-Z].*: [\d,]+(?: of [\d,]+)? [a-z ]+")
_END = "\0end of the log"
# The last lines of the log that stay in memory: enough to explain a failure, yet bounded.
_KEPT_LINES = 5000
# The progress bar's width in characters, which leaves most of the line to the status.
_BAR_WIDTH = 24
# Without a terminal, the first line of progress comes after this time. The waits between lines
# then double, so that a long run prints few.
_FIRST_LINE_SECONDS = 30.0


class Console:
    """A context in which the stderr of this process and its jobs goes to the file `log`.

    The last `lines` stay in memory too, since the disk may be what has failed.
    """

    def __init__(self, log: Path) -> None:
        self.log, self.lines = log, deque[str](maxlen=_KEPT_LINES)
        self._done, self._total, self._status = 0, 0, "starting"
        self._started, self._next_line_seconds = time.monotonic(), _FIRST_LINE_SECONDS

    def __enter__(self) -> Self:
        sys.stderr.flush()
        self._terminal = os.fdopen(os.dup(2), "w", errors="replace")
        source, sink = os.pipe()
        os.dup2(sink, 2)
        os.close(sink)
        self._reader = threading.Thread(target=self._read, args=[source], daemon=True)
        self._reader.start()
        return self

    def __exit__(self, *_: object) -> None:
        sys.stderr.flush()
        # A process that outlives the run may hold the pipe open, so its end is marked.
        os.write(2, f"\n{_END}\n".encode())
        os.dup2(self._terminal.fileno(), 2)
        self._reader.join()
        if self._terminal.isatty():
            self._terminal.write("\r\033[K")
        self._terminal.close()

    def _read(self, source: int) -> None:
        """Copy each line from the pipe `source` to memory and the log, up to the end mark."""
        file: TextIO | None = None
        with os.fdopen(source, encoding="utf-8", errors="replace") as pipe:
            while (line := pipe.readline()) and (line := line.rstrip("\n")) != _END:
                self.lines.append(line)
                # The pipe must be drained whatever else fails, or the jobs would block.
                with suppress(OSError):
                    self._follow(line)
                with suppress(OSError):
                    file = file or self.log.open("w", encoding="utf-8", buffering=1)
                    file.write(f"{line}\n")
        with suppress(OSError):
            if file is not None:
                file.close()

    def _follow(self, line: str) -> None:
        """Update the progress from one line of the log, if the line tells of any."""
        if steps := _STEPS.fullmatch(line):
            done, total, opening_total = steps.groups()
            self._done, self._total = int(done or self._done), int(total or opening_total)
        elif rule := _RULE.fullmatch(line):
            self._status = rule[1].replace("_", " ")
        elif _STATUS.fullmatch(line) and line.isprintable():
            self._status = line
        else:
            return
        if self._total:
            self._show()

    def _show(self) -> None:
        """Redraw the progress bar, or without a terminal print a line if one is due."""
        seconds = time.monotonic() - self._started
        text = f"{self._done}/{self._total} jobs, {seconds:.0f} s: {self._status}"
        if self._terminal.isatty():
            filled = _BAR_WIDTH * self._done // self._total
            bar = f"[{'#' * filled}{'.' * (_BAR_WIDTH - filled)}] {text}"
            self._terminal.write(f"\r\033[K{bar[: shutil.get_terminal_size().columns - 1]}")
        elif seconds > self._next_line_seconds:
            self._next_line_seconds = 2 * seconds
            self._terminal.write(f"{text}\n")
        self._terminal.flush()
