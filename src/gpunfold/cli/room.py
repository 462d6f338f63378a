"""Checking that a run has the disk and the memory that it needs, and explaining a lack."""

import errno
import os
import resource
import shutil
import tempfile
from collections.abc import Iterable, Sequence
from contextlib import suppress
from pathlib import Path

from gpunfold.errors import InputError
from gpunfold.pipeline.planning.job import Job
from gpunfold.pipeline.planning.resources import bins_of, memory_mb

# About the least that a plots job writes. A low estimate refuses only runs that cannot fit.
_PLOTS_BYTES = 1_500_000
# About the least that any other job writes.
_JOB_BYTES = 20_000
# The size of a trial write: a typical disk block, so that a full disk refuses it.
_PROBE_BYTES = 4096
# A job's memory estimate is generous, so that a cluster does not kill it. A run is refused only
# if an estimate exceeds the machine's memory by this factor.
_GENEROSITY = 3
_DISK_FAULTS = {
    errno.ENOSPC: "is full",
    errno.EDQUOT: "is over its quota",
    errno.EROFS: "is read-only",
    errno.EACCES: "may not be written to",
    errno.EFBIG: "takes no file that large",
}
# Text in a log that shows that a job ran out of memory.
_OUT_OF_MEMORY_SIGNS = (
    "MemoryError",
    "lack of memory",
    "Cannot allocate memory",
    "bad_alloc",
    "exit status 137",
    "SIGKILL",
    "can't start new thread",
    "failed to map segment",
)
LACK_OF_MEMORY = "There is too little memory. Use fewer bins or fewer --cores, or a larger machine."


def disk_fault(folder: Path, number: int | None) -> str | None:
    """Return the message for the errno `number` in `folder`, or None if it is no disk fault."""
    if number not in _DISK_FAULTS:
        return None
    return f"The folder {folder.resolve()} {_DISK_FAULTS[number]}. Mend that, or run in another."


def _nearest_existing(folder: Path) -> Path:
    """Return the folder if it exists, or else its nearest parent that does."""
    return next(path for path in (folder, *folder.parents) if path.is_dir())


def check_disk(folders: Sequence[Path], jobs: Sequence[Job]) -> None:
    """Refuse a run that cannot write to `folders` and the jobs' folders, or that lacks space.

    The first of the `folders` takes the results, so its free space is checked.
    """
    for folder in dict.fromkeys([*folders, *(job.folder for job in jobs)]):
        existing = _nearest_existing(folder)
        try:
            with tempfile.TemporaryFile(dir=existing, buffering=0) as probe:
                probe.write(b"0" * _PROBE_BYTES)
        except OSError as error:
            raise InputError(disk_fault(existing, error.errno) or str(error)) from None
    results = _nearest_existing(folders[0])
    needed = sum(_PLOTS_BYTES if job.stage == "plots" else _JOB_BYTES for job in jobs)
    usage = shutil.disk_usage(results)
    if usage.total and usage.free < needed:
        raise InputError(
            f"The folder {results.resolve()} is nearly full: it has {usage.free / 1e6:.1f} MB, and "
            f"this run writes at least {needed / 1e6:.1f} MB. Free some, or run in another."
        )


def _memory_limit_mb() -> float:
    """Return the least of the physical memory, `ulimit -v` and the cgroup's limit."""
    limits = [os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")]
    limits.append(resource.getrlimit(resource.RLIMIT_AS)[0])
    with suppress(OSError, ValueError):
        limits.append(int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return min(limit for limit in limits if limit > 0) / 1e6


def check_memory(jobs: Iterable[Job]) -> None:
    """Refuse a run with a job that needs far more memory than this machine has."""
    limit = _memory_limit_mb()
    for job in jobs:
        if (needed := memory_mb(job)) > _GENEROSITY * limit:
            truth, reco = bins_of(job)
            raise InputError(
                f"There is too little memory: {job.node}'s {job.stage} stage, with {truth} × "
                f"{reco} bins, takes up to {needed / 1e3:.1f} GB, and this machine has "
                f"{limit / 1e3:.1f} GB. Use fewer bins or events, or a cluster."
            )


def fault_in(log: Iterable[str], folder: Path) -> str | None:
    """Return the message for a lack of disk or memory that a failed run's log shows, if any."""
    text = "\n".join(log)
    for number in _DISK_FAULTS:
        if f"[Errno {number}]" in text and number != errno.EACCES:
            return disk_fault(folder, number)
    if "database or disk is full" in text:
        return disk_fault(folder, errno.ENOSPC)
    return LACK_OF_MEMORY if any(sign in text for sign in _OUT_OF_MEMORY_SIGNS) else None
