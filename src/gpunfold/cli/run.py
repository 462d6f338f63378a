"""gpunfold run."""

import fcntl
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext
from pathlib import Path

from gpunfold.config.load import load_config
from gpunfold.config.merging import parse_overrides
from gpunfold.errors import InputError
from gpunfold.installation import ROOT, SNAKEFILE
from gpunfold.pipeline.handover import hand_over
from gpunfold.pipeline.plan import Plan
from gpunfold.pipeline.session import closing_summary, remove_abandoned
from gpunfold.pipeline.workers import warm_workers

_OWN_OPTIONS = ("--directory", "-d", "--snakefile", "-s")
_FILE_OPTIONS, _OVERRIDE_OPTIONS = ("--configfile", "--configfiles"), ("--config", "-C")


def run(config: Path, options: Sequence[str], may_fork: bool = False) -> int:
    files, overrides, options = _without_config_options(options)
    project = load_config(config, *map(Path, files), overrides=parse_overrides(overrides))
    for note in project.notes:
        print(f"warning: {note}", file=sys.stderr)
    plan = Plan(project)
    if not all(job.is_done() for job in plan.jobs.values()):
        from gpunfold.cli.check import check_small_inputs

        check_small_inputs(config, project, plan)
    elif not options:
        remove_abandoned(plan)
        print("Nothing to be done: all results are up to date.")
        print(closing_summary(plan))
        return 0
    # Reading event lists can leave threads behind, and a process with threads must not fork.
    forks = may_fork and len(list(Path("/proc/self/task").glob("*"))) == 1
    with _exclusive() as locked, warm_workers() if forks else nullcontext():
        return snakemake(hand_over(project), [*_with_profiles(options), *["--nolock"] * locked])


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
