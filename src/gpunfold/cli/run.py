"""`gpunfold run`: check a config, and run its pipeline through Snakemake."""

import fcntl
import logging
import re
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext
from itertools import compress
from pathlib import Path

from gpunfold.basics.progress import logger
from gpunfold.cli.console import Console
from gpunfold.cli.room import check_disk, check_memory, fault_in
from gpunfold.config.load import Project, load_config
from gpunfold.config.merging import parse_overrides
from gpunfold.errors import InputError
from gpunfold.pipeline.engine.earlier import keeping_earlier
from gpunfold.pipeline.engine.receipts import read_receipt
from gpunfold.pipeline.engine.workers import warm_workers
from gpunfold.pipeline.handover import hand_over
from gpunfold.pipeline.installation import ROOT, SNAKEFILE
from gpunfold.pipeline.planning.job import RESULTS, Job
from gpunfold.pipeline.planning.plan import Plan
from gpunfold.pipeline.session import remove_abandoned
from gpunfold.pipeline.summary import closing_summary, failed_outputs, failure_codes

# Options of Snakemake that users may not give, since gpunfold fixes the folder and the Snakefile.
_RESERVED_OPTIONS = ("--directory", "-d", "--snakefile", "-s")
_FILE_OPTIONS = ("--configfile", "--configfiles")
_OVERRIDE_OPTIONS = ("--config", "-C")
_SHOW_LOG = "--show-log"
_STRICT = "--strict"
# The exit code of a strict run that has finished, but whose result has a failure.
_NOT_TO_BE_PUBLISHED = 3
# With one of these options, Snakemake's log goes to the terminal.
_LOUD_OPTIONS = {_SHOW_LOG, "--verbose", "--printshellcmds", "-p", "--debug", "--debug-dag"}
# With one of these options, no job runs.
_DRY_OPTIONS = {"-n", "-np", "--dry-run", "--dryrun", "--dag", "--rulegraph", "--summary", "-S"}
# With one of these options, the jobs may run on other machines.
_ELSEWHERE_OPTIONS = {"--profile", "--executor", "-e", "--workflow-profile"}
# A command line that sets nothing but the number of cores or jobs.
_ONLY_CORES = re.compile(r"((--cores|-c|--jobs|-j)[= ]?(\d+|all) ?)*")
_LOG = Path(".snakemake", "gpunfold.log")
# The lines of the log shown after a crash: room for a traceback, within about one screen.
_SHOWN_LINES = 35
_INTERRUPTED = re.compile("Terminating processes on user request|^KeyboardInterrupt")


def run(config: Path, options: Sequence[str], may_fork: bool = False) -> int:
    """Bring the results of a config up to date, and return the exit code.

    `options` are Snakemake's, `--show-log` and `--strict`. `may_fork` allows warm workers, which
    are forked from this process.
    """
    files, overrides, options = _split_options(options)
    project = load_config(config, *map(Path, files), overrides=parse_overrides(overrides))
    for note in project.notes:
        print(note, file=sys.stderr)
    plan = Plan(project)
    pending = [job for job in plan.jobs.values() if not job.is_done()]
    option_names = {option.split("=")[0] for option in options}
    options = [option for option in options if option not in (_SHOW_LOG, _STRICT)]
    if pending:
        from gpunfold.cli.check import check_before_run

        _check_room(pending, option_names)
        logger.setLevel(logging.WARNING)  # these files are small, and the jobs read them again
        check_before_run(config, project, plan)
    if not pending and _ONLY_CORES.fullmatch(" ".join(options)):
        remove_abandoned(plan)
        print("Nothing to be done: all results are up to date.")
        print(closing_summary(plan))
    elif status := _run_pipeline(project, pending, options, option_names, may_fork):
        return status
    if _STRICT in option_names and (failed := failure_codes(Plan(project))):
        print(f"error: --strict, and there is a failure in {', '.join(failed)}.", file=sys.stderr)
        return _NOT_TO_BE_PUBLISHED
    return 0


def _run_pipeline(
    project: Project,
    pending: Sequence[Job],
    options: Sequence[str],
    option_names: set[str],
    may_fork: bool,
) -> int:
    """Hand the project to Snakemake under the folder's lock, and return the exit code."""
    # Reading event lists can leave threads behind, and a process with threads must not fork.
    forks = may_fork and len(list(Path("/proc/self/task").glob("*"))) == 1
    with _exclusive() as locked, warm_workers() if forks else nullcontext():
        handover = hand_over(project)
        options = [*_with_profiles(options), "--keep-going"]
        if locked:
            options.append("--nolock")
        if option_names & _DRY_OPTIONS:
            return snakemake(handover, options)
        with keeping_earlier(Path(RESULTS), [job.receipt for job in pending]):
            if option_names & _LOUD_OPTIONS:
                status = snakemake(handover, options)
            else:
                status = _run_quietly(handover, options, pending)
    if status:
        return status
    return 1 if failed_outputs(pending) else 0


def _check_room(pending: Sequence[Job], option_names: set[str]) -> None:
    """Check the disk unless the run is dry, and the memory if the jobs also run on this machine."""
    if option_names & _DRY_OPTIONS:
        return
    check_disk([Path(RESULTS), Path(".snakemake")], pending)
    if not option_names & _ELSEWHERE_OPTIONS:
        check_memory(pending)


def _run_quietly(handover: Path, options: Sequence[str], pending: Sequence[Job]) -> int:
    """Run Snakemake with its log diverted, and return its exit code.

    Snakemake's own words are shown only where nothing else says what happened.
    """
    # A run that starts writes its config to the logs, and a job that runs writes its receipt.
    watched = [Path(RESULTS, "logs", "config.yaml"), *(job.receipt for job in pending)]
    before = _modification_times(watched)
    with Console(_LOG) as console:
        status = snakemake(handover, options)
    after = _modification_times(watched)
    started, *job_ran = (old != new for old, new in zip(before, after, strict=True))
    lines = [line for line in console.lines if line.strip()]
    if status:
        _raise_known_cause(lines, started)
    if not started:  # Snakemake was asked for something other than jobs, or could not begin
        if lines:
            print(*lines, sep="\n", file=sys.stderr)
    elif status and not any(
        "error" in read_receipt(job.receipt) for job in compress(pending, job_ran)
    ):
        print(*_crash_excerpt(lines), sep="\n", file=sys.stderr)
        raise InputError(f"The run did not finish. Its whole log is in {_LOG}.")
    return status


def _modification_times(paths: Sequence[Path]) -> list[int]:
    """Return each file's modification time in nanoseconds, or 0 if it does not exist."""
    return [path.stat().st_mtime_ns if path.exists() else 0 for path in paths]


def _raise_known_cause(lines: Sequence[str], started: bool) -> None:
    """Raise if a failed run's log shows an interrupt, a lack of room or a refusal to start."""
    if any(_INTERRUPTED.search(line) for line in lines):
        raise KeyboardInterrupt
    if fault := fault_in(lines, Path(RESULTS)):
        raise InputError(fault)
    if not started and (refusal := _refusal("\n".join(lines))):
        raise InputError(refusal)


def _crash_excerpt(lines: list[str]) -> list[str]:
    """Return the part of the log from just before the first traceback, or else the log's end."""
    tracebacks = [at for at, line in enumerate(lines) if line.startswith("Traceback")]
    start = tracebacks[0] - 1 if tracebacks else len(lines) - _SHOWN_LINES
    return lines[max(start, 0) :][:_SHOWN_LINES]


def _refusal(log: str) -> str | None:
    """Return Snakemake's answer to a wrong option or target in one line, if the log has one."""
    if match := re.search(r"^[\w. -]+: error: (.*)|InputError: (.*)", log, re.MULTILINE):
        return match[1] or match[2]
    if match := re.search(r"No rule to produce (\S+)", log):
        return f"No job makes {match[1]} on its own. Name a table, or a folder such as plots."
    if "Missing metadata" in log and "WorkflowError" in log:
        return "Snakemake's report needs a finished run. Run without --report first."
    return None


def _split_options(options: Sequence[str]) -> tuple[list[str], list[str], list[str]]:
    """Return the further config files, the overrides, and the options left for Snakemake."""
    files: list[str] = []
    overrides: list[str] = []
    rest: list[str] = []
    # An option takes the words that follow it, up to the next option.
    destination = rest
    for word in options:
        name, _, value = word.partition("=")
        if name in _RESERVED_OPTIONS:
            raise InputError(f"{word} is not available here. Change folder instead.")
        if name in (*_FILE_OPTIONS, *_OVERRIDE_OPTIONS):
            destination = files if name in _FILE_OPTIONS else overrides
            if value:
                destination.append(value)
        else:
            if word.startswith("-"):
                destination = rest
            destination.append(word)
    return files, overrides, rest


def snakemake(handover: Path, options: Sequence[str]) -> int:
    """Run Snakemake on the config file `handover`, and return its exit code.

    Snakemake runs in this process, so that stopping gpunfold stops the pipeline.
    """
    from snakemake.cli import main

    given = {option.split("=")[0] if option[:2] == "--" else option[:2] for option in options}
    cores = [] if given & {"--cores", "-c", "--jobs", "-j", "--profile"} else ["--cores", "all"]
    fixed = ["--configfile", str(handover), "--snakefile", SNAKEFILE]
    try:
        main([*fixed, *cores, "--rerun-incomplete", *options])
    except SystemExit as stop:
        if isinstance(stop.code, int):
            return int(stop.code)
        return 0 if stop.code is None else 1
    return 0


def _with_profiles(options: Sequence[str]) -> list[str]:
    """Return the options, with the name of a shipped profile replaced by its path.

    `--profile slurm` means the shipped profile, unless there is a folder of that name.
    """
    words: list[str] = []
    for option in options:
        words += option.split("=", 1) if option.startswith("--profile=") else [option]
    for index, word in enumerate(words[1:], 1):
        shipped = ROOT / "workflow" / "profiles" / word
        if words[index - 1] == "--profile" and not Path(word).exists() and shipped.is_dir():
            words[index] = str(shipped)
    return words


@contextmanager
def _exclusive() -> Iterator[bool]:
    """Lock the working folder against other runs, and yield whether locking was possible.

    Unlike Snakemake's lock, this one ends with the process, so that a killed run can resume.
    """
    Path(".snakemake").mkdir(exist_ok=True)
    with Path(".snakemake", "gpunfold.lock").open("w") as file:
        locked = True
        try:
            fcntl.lockf(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except (BlockingIOError, PermissionError):
            raise InputError("Another run is at work in this folder. Wait for it to end.") from None
        except OSError:  # a file system without locks
            locked = False
        yield locked
