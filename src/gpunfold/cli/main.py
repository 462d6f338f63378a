"""Arguments and exit codes of the gpunfold command."""

import argparse
import atexit
import errno
import gc
import logging
import os
import resource
import sys
import threading
from collections.abc import Sequence
from pathlib import Path

from gpunfold.basics.progress import logger
from gpunfold.errors import InputError
from gpunfold.pipeline.engine.launch import collect_garbage_seldom
from gpunfold.version import __version__

# In bytes. With less address space, the numerical libraries abort the process while they load.
_LEAST_ADDRESS_SPACE = 7e8
# The exit codes of a shell for a process that a signal ends: 128 plus the signal's number.
_EXIT_INTERRUPTED = 130  # SIGINT
_EXIT_BROKEN_PIPE = 141  # SIGPIPE


def _parser() -> argparse.ArgumentParser:
    """Return the parser of the command line, with all subcommands."""
    parser = argparse.ArgumentParser("gpunfold", description="Unfolding with Gaussian processes.")
    parser.add_argument("--version", action="version", version=f"gpunfold {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)

    init = commands.add_parser("init", help="write a working config with sample inputs")
    init.add_argument("folder", type=Path, nargs="?", default=Path(), metavar="DIR")

    check = commands.add_parser("check", help="validate config and inputs, and describe them")
    check.add_argument("config", type=Path, metavar="CONFIG")

    bins = commands.add_parser("bins", help="propose truth edges, from the simulation alone")
    bins.add_argument("config", type=Path, metavar="CONFIG")
    for name, default, text in (
        ("--precision", 0.1, "the largest relative statistical error (default: %(default)s)"),
        ("--purity", 0.5, "the least share of a bin's signal from itself (default: %(default)s)"),
        ("--events", None, "signal events expected in the reco range (default: the simulation's)"),
    ):
        bins.add_argument(name, type=float, default=default, help=text)

    run = commands.add_parser("run", help="run the pipeline, into results/ in this folder")
    run.add_argument("config", type=Path, metavar="CONFIG")
    run.add_argument(
        "options",
        nargs=argparse.REMAINDER,
        help="--strict to exit with 3 if a result has a failure; --show-log for Snakemake's log; "
        "or Snakemake's own, such as --cores 4 or --profile slurm",
    )

    archive = commands.add_parser("archive", help="pack a finished run")
    archive.add_argument("config", type=Path, metavar="CONFIG")
    archive.add_argument("zip", type=Path, metavar="OUT.zip")
    archive.add_argument(
        "--max-event-mb",
        type=float,
        default=50,
        metavar="MB",
        help="larger event lists are kept as checksums and histograms (default: %(default)s)",
    )

    verify = commands.add_parser("verify", help="check an archive, rerun it and compare")
    verify.add_argument("zip", type=Path, metavar="OUT.zip")
    verify.add_argument(
        "--tolerance",
        type=float,
        default=0.01,
        help="the largest difference allowed, in units of the error (default: %(default)s)",
    )
    verify.add_argument("--cores", default="all", help="for the rerun (default: %(default)s)")
    return parser


def _lighten() -> bool:
    """Cut the start-up cost of a fresh process, and return whether it is sure to keep one thread.

    The limit on threads does not bind the jobs: Snakemake sets each job's own number.
    """
    if "numpy" in sys.modules or threading.active_count() > 1:
        return False
    os.environ.update({f"{name}_NUM_THREADS": "1" for name in ("OMP", "OPENBLAS", "MKL")})
    # uproot loads pyarrow, whose allocator would start a thread, and so forbid forking.
    os.environ.setdefault("JE_ARROW_MALLOC_CONF", "background_thread:false")
    collect_garbage_seldom()
    atexit.register(gc.freeze)
    return True


def _dispatch(arguments: argparse.Namespace) -> int:
    """Run the chosen subcommand, and return its exit code."""
    # Imported on demand: a rerun with nothing to do should not wait for the numerical libraries.
    if arguments.command == "init":
        _lighten()
        from gpunfold.cli.init import init

        return init(arguments.folder)
    if arguments.command == "check":
        from gpunfold.cli.check import check

        return check(arguments.config)
    if arguments.command == "bins":
        from gpunfold.cli.bins import bins

        return bins(arguments.config, arguments.precision, arguments.purity, arguments.events)
    if arguments.command == "run":
        may_fork = _lighten()
        from gpunfold.cli.run import run

        return run(arguments.config, arguments.options, may_fork)
    if arguments.command == "archive":
        from gpunfold.cli.archive import archive

        return archive(arguments.config, arguments.zip, arguments.max_event_mb * 1e6)
    from gpunfold.cli.verify import verify

    return verify(arguments.zip, arguments.tolerance, arguments.cores)


def _cause(error: Exception) -> str:
    """Return the message for an error, in plain words if disk or memory is the cause."""
    from gpunfold.cli.room import LACK_OF_MEMORY, disk_fault

    if isinstance(error, OSError) and error.errno != errno.EACCES:
        return disk_fault(Path(error.filename or "").parent, error.errno) or str(error)
    return LACK_OF_MEMORY if isinstance(error, MemoryError) else str(error)


def main(argv: Sequence[str] | None = None) -> int:
    """Run the gpunfold command, and return its exit code. Expected errors print no traceback."""
    arguments = _parser().parse_args(argv)
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="replace")  # a terminal without χ is no reason to fail
    handler = logging.StreamHandler()
    logger.addHandler(handler)
    logger.setLevel(logging.INFO)
    try:
        if 0 < (limit := resource.getrlimit(resource.RLIMIT_AS)[0]) < _LEAST_ADDRESS_SPACE:
            raise InputError(
                f"There is too little memory: `ulimit -v` allows {limit / 1e9:.1f} GB, and the "
                f"libraries alone need {_LEAST_ADDRESS_SPACE / 1e9:g} GB."
            )
        status = _dispatch(arguments)
        sys.stdout.flush()
        return status
    except BrokenPipeError:  # as after `| head`
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return _EXIT_BROKEN_PIPE
    except (InputError, OSError, MemoryError) as error:
        print(f"error: {_cause(error)}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        message = "Interrupted."
        if arguments.command == "run":
            message += " Some results may be new and others old. Run again to finish."
        print(message, file=sys.stderr)
        return _EXIT_INTERRUPTED
    finally:
        logger.removeHandler(handler)
