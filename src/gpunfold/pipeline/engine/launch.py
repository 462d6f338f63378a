"""Running a stage's script: `python -m gpunfold.pipeline.engine.launch SCRIPT ARGUMENTS`.

Most jobs take less time than importing NumPy does. On the machine of `gpunfold run`, a job is
therefore handed to a *worker*: a fork of that process, which has the libraries loaded. Anywhere
else, and for a job with several threads, the script runs in this process.
"""

import gc
import json
import os
import runpy
import socket
import sys

# This environment variable holds the workers' process session, a colon, and their socket's path.
WORKERS = "GPUNFOLD_WORKERS"
# New objects between garbage collections. Imports and figures make many objects and little garbage.
_OBJECTS_PER_COLLECTION = 200_000


def collect_garbage_seldom() -> None:
    """Make the garbage collector run less often in this process."""
    gc.set_threshold(_OBJECTS_PER_COLLECTION)


def run_script(arguments: list[str]) -> int:
    """Run the script `arguments[0]` in this process, and return its exit status, 0 or 1."""
    collect_garbage_seldom()
    sys.argv = arguments
    try:
        runpy.run_path(arguments[0], run_name="__main__")
    except SystemExit as stop:
        if isinstance(stop.code, str):
            print(stop.code, file=sys.stderr)
        return 1 if stop.code else 0
    finally:
        sys.stdout.flush()
        sys.stderr.flush()
    return 0


def _run_in_worker(arguments: list[str]) -> int | None:
    """Have a worker run the job, and return its exit status. Return None if no worker may."""
    session, _, address = os.environ.get(WORKERS, "").partition(":")
    # A cluster's job inherits the variable, but must stay within its own allocation.
    if session != str(os.getsid(0)) or os.environ.get("OMP_NUM_THREADS") != "1":
        return None
    with socket.socket(socket.AF_UNIX) as connection:
        try:
            connection.connect(address)
        except OSError:
            return None
        # A list of files may be a pipe that only this process can open.
        words = [line for word in arguments for line in expanded(word)]
        socket.send_fds(connection, [b"."], [sys.stdout.fileno(), sys.stderr.fileno()])
        job = {"arguments": words, "folder": os.getcwd(), "environment": dict(os.environ)}  # noqa: PTH109
        connection.sendall(json.dumps(job).encode() + b"\n")
        if status := connection.recv(1):
            return status[0]
    print("error: The job's process was killed, perhaps for lack of memory.", file=sys.stderr)
    return 1


def expanded(word: str) -> list[str]:
    """Return the lines of FILE for the argument @FILE, and any other argument as a list of one.

    FILE is an absolute path. It can list more paths than a command may have arguments.
    """
    if not word.startswith("@/"):
        return [word]
    with open(word[1:], encoding="utf-8") as file:  # noqa: PTH123
        return [line for line in file.read().splitlines() if line]


if __name__ == "__main__":
    exit_status = _run_in_worker(sys.argv[1:])
    if exit_status is None:
        exit_status = run_script(sys.argv[1:])
    # Skipping the interpreter's clean-up saves a tenth of a short job.
    os._exit(exit_status)
