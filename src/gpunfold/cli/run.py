"""gpunfold run."""

import fcntl
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from gpunfold.config.load import load_config
from gpunfold.errors import InputError
from gpunfold.pipeline.code import ROOT
from gpunfold.pipeline.plan import Plan
from gpunfold.pipeline.session import closing_summary, hand_over, is_done

_OWN_OPTIONS = (
    "--configfile",
    "--configfiles",
    "--config",
    "-C",
    "--directory",
    "-d",
    "--snakefile",
    "-s",
)


def run(config: Path, options: Sequence[str]) -> int:
    project = load_config(config)
    for note in project.notes:
        print(f"warning: {note}", file=sys.stderr)
    for option in options:
        if option.split("=")[0] in _OWN_OPTIONS:
            raise InputError(f"{option} is not available here. Edit the config, or change folder.")
    plan = Plan(project.studies)
    if not all(map(is_done, plan.jobs.values())):
        from gpunfold.cli.check import check_small_inputs

        check_small_inputs(config, project, plan)
    elif not options:
        print("Nothing to be done: all results are up to date.")
        print(closing_summary(plan))
        return 0
    with _exclusive() as locked:
        return snakemake(
            hand_over(project, plan), [*_with_profiles(options), *["--nolock"] * locked]
        )


def snakemake(handover: Path, options: Sequence[str]) -> int:
    """In this process, so that stopping gpunfold stops the pipeline."""
    from snakemake.cli import main

    given = {option.split("=")[0] if option[:2] == "--" else option[:2] for option in options}
    cores = [] if given & {"--cores", "-c", "--jobs", "-j", "--profile"} else ["--cores", "all"]
    fixed = ["--configfile", str(handover), "--snakefile", str(ROOT / "Snakefile")]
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
