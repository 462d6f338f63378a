"""gpunfold run."""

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
from gpunfold.config.load import load_config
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
from gpunfold.pipeline.summary import closing_summary, failed_outputs

_OWN_OPTIONS = ("--directory", "-d", "--snakefile", "-s")
_FILE_OPTIONS, _OVERRIDE_OPTIONS = ("--configfile", "--configfiles"), ("--config", "-C")
_SHOW_LOG = "--show-log"
_LOUD_OPTIONS = {_SHOW_LOG, "--verbose", "--printshellcmds", "-p", "--debug", "--debug-dag"}
_DRY_OPTIONS = {"-n", "-np", "--dry-run", "--dryrun", "--dag", "--rulegraph", "--summary", "-S"}
_ELSEWHERE_OPTIONS = {"--profile", "--executor", "-e", "--workflow-profile"}
_LOG = Path(".snakemake", "gpunfold.log")
_SHOWN_LINES = 35
_INTERRUPTED = re.compile("Terminating processes on user request|^KeyboardInterrupt")


def run(config: Path, options: Sequence[str], may_fork: bool = False) -> int:
    files, overrides, options = _without_config_options(options)
    project = load_config(config, *map(Path, files), overrides=parse_overrides(overrides))
    for note in project.notes:
        print(f"warning: {note}", file=sys.stderr)
    plan, results = Plan(project), Path(RESULTS)
    pending = [job for job in plan.jobs.values() if not job.is_done()]
    names = {option.split("=")[0] for option in options}
    options = [option for option in options if option != _SHOW_LOG]
    if pending:
        from gpunfold.cli.check import check_before_run

        if not names & _DRY_OPTIONS:
            check_disk([results, Path(".snakemake")], pending)
        if not names & (_DRY_OPTIONS | _ELSEWHERE_OPTIONS):
            check_memory(pending)
        logger.setLevel(logging.WARNING)  # these files are small, and the jobs read them again
        check_before_run(config, project, plan)
    elif re.fullmatch(r"((--cores|-c|--jobs|-j)[= ]?(\d+|all) ?)*", " ".join(options)):
        remove_abandoned(plan)
        print("Nothing to be done: all results are up to date.")
        print(closing_summary(plan))
        return 0
    # Reading event lists can leave threads behind, and a process with threads must not fork.
    forks = may_fork and len(list(Path("/proc/self/task").glob("*"))) == 1
    with _exclusive() as locked, warm_workers() if forks else nullcontext():
        handover = hand_over(project)
        options = [*_with_profiles(options), "--keep-going", *["--nolock"] * locked]
        if names & _DRY_OPTIONS:
            return snakemake(handover, options)
        with keeping_earlier(results, [job.receipt for job in pending]):
            loud = names & _LOUD_OPTIONS
            status = snakemake(handover, options) if loud else _quietly(handover, options, pending)
    return status or int(bool(failed_outputs(pending)))


def _quietly(handover: Path, options: Sequence[str], pending: Sequence[Job]) -> int:
    """Snakemake's own words are shown only where nothing else says what happened."""
    record = Path(RESULTS, "logs", "config.yaml")

    def stamps() -> list[int]:
        paths = [record, *(job.receipt for job in pending)]
        return [path.stat().st_mtime_ns if path.exists() else 0 for path in paths]

    before = stamps()
    with Console(_LOG) as console:
        status = snakemake(handover, options)
    started, *ran = (old != new for old, new in zip(before, stamps(), strict=True))
    if status and any(_INTERRUPTED.search(line) for line in console.lines):
        raise KeyboardInterrupt
    if status and (fault := fault_in(console.lines, Path(RESULTS))):
        raise InputError(fault)
    lines = [line for line in console.lines if line.strip()]
    if status and not started and (refusal := _refusal("\n".join(lines))):
        raise InputError(refusal)
    if not started:  # it was asked for something other than jobs, or could not begin
        print(*lines, sep="\n", end="\n" * bool(lines), file=sys.stderr)
    elif status and not any("error" in read_receipt(j.receipt) for j in compress(pending, ran)):
        crashes = [at for at, line in enumerate(lines) if line.startswith("Traceback")]
        start = crashes[0] - 1 if crashes else len(lines) - _SHOWN_LINES
        print(*lines[max(start, 0) :][:_SHOWN_LINES], sep="\n", file=sys.stderr)
        raise InputError(f"The run did not finish. Its whole log is in {_LOG}.")
    return status


def _refusal(log: str) -> str | None:
    """Snakemake's answer to a wrong option or target, in one line."""
    if found := re.search(r"^[\w. -]+: error: (.*)|InputError: (.*)", log, re.MULTILINE):
        return found[1] or found[2]
    if found := re.search(r"No rule to produce (\S+)", log):
        return f"No job makes {found[1]} on its own. Name a table, or a folder such as plots."
    if "Missing metadata" in log and "WorkflowError" in log:
        return "Snakemake's report needs a finished run. Run without --report first."
    return None


def _without_config_options(options: Sequence[str]) -> tuple[list[str], list[str], list[str]]:
    """Further config files, overrides, and the options that are left for Snakemake."""
    files: list[str] = []
    overrides: list[str] = []
    taking = rest = list[str]()
    for word in options:
        name, _, value = word.partition("=")
        if name in _OWN_OPTIONS:
            raise InputError(f"{word} is not available here. Change folder instead.")
        if name in (*_FILE_OPTIONS, *_OVERRIDE_OPTIONS):
            taking = files if name in _FILE_OPTIONS else overrides
            taking += [value] * bool(value)
        else:
            taking = rest if word.startswith("-") else taking
            taking.append(word)
    return files, overrides, rest


def snakemake(handover: Path, options: Sequence[str]) -> int:
    """In this process, so that stopping gpunfold stops the pipeline."""
    from snakemake.cli import main

    given = {option.split("=")[0] if option[:2] == "--" else option[:2] for option in options}
    cores = [] if given & {"--cores", "-c", "--jobs", "-j", "--profile"} else ["--cores", "all"]
    fixed = ["--configfile", str(handover), "--snakefile", SNAKEFILE]
    try:
        main([*fixed, *cores, "--rerun-incomplete", *options])
    except SystemExit as stop:
        return int(stop.code) if isinstance(stop.code, int) else int(stop.code is not None)
    return 0


def _with_profiles(options: Sequence[str]) -> list[str]:
    """`--profile slurm` means the shipped profile, unless there is a folder of that name."""
    words = [w for o in options for w in (o.split("=", 1) if o.startswith("--profile=") else [o])]
    for index, word in enumerate(words[1:], 1):
        shipped = ROOT / "workflow" / "profiles" / word
        if words[index - 1] == "--profile" and not Path(word).exists() and shipped.is_dir():
            words[index] = str(shipped)
    return words


@contextmanager
def _exclusive() -> Iterator[bool]:
    """A lock that, unlike Snakemake's, ends with the process, so that a killed run can resume."""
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
