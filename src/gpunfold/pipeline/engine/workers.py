"""Forks of the running command that take its local jobs. See `launch`."""

import gc
import json
import os
import select
import signal
import socket
import sys
import tempfile
import threading
import traceback
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from importlib import import_module
from typing import NoReturn

from gpunfold.basics.progress import logger
from gpunfold.pipeline.engine.launch import WORKERS, run_script

_PRELOADED = (
    "scipy.special",
    "scipy.linalg.lapack",
    "scipy.interpolate",
    "scipy.optimize",
    "numpy.random",
    "gpunfold.api.unfolding",
    "gpunfold.pipeline.procedure",
    "gpunfold.pipeline.outcome",
    "gpunfold.storage.provenance",
)


@contextmanager
def warm_workers() -> Iterator[None]:
    """Only for a process without threads, whose BLAS has a single one too."""
    with tempfile.TemporaryDirectory() as private, socket.socket(socket.AF_UNIX) as listener:
        try:
            listener.bind(address := f"{private}/workers")
        except OSError:  # the path is too long, or the file system has no sockets
            yield
            return
        listener.listen(socket.SOMAXCONN)
        ended, alive = os.pipe()
        sys.stdout.flush()
        if (server := os.fork()) == 0:
            os.close(alive)
            _serve(listener, ended)
        listener.close()
        os.close(ended)
        os.environ[WORKERS] = f"{os.getsid(0)}:{address}"
        try:
            yield
        finally:
            del os.environ[WORKERS]
            os.close(alive)
            os.waitpid(server, 0)


def _serve(listener: socket.socket, ended: int) -> NoReturn:
    """Until the command closes its end of the pipe, or dies."""
    jobs: set[int] = set()
    try:
        signal.signal(signal.SIGINT, signal.SIG_DFL)
        logger.handlers.clear()
        while ended not in select.select([listener.fileno(), ended], [], [])[0]:
            for module in _PRELOADED:
                import_module(module)
            gc.freeze()
            with listener.accept()[0] as connection:
                if (job := os.fork()) == 0:
                    listener.close()
                    _work(connection)
            jobs = {other for other in jobs if not os.waitpid(other, os.WNOHANG)[0]} | {job}
        for job in jobs:
            os.waitpid(job, 0)
    finally:
        os._exit(0)


def _work(connection: socket.socket) -> NoReturn:
    status = 1
    try:
        for number, descriptor in enumerate(socket.recv_fds(connection, 1, 2)[1], 1):
            os.dup2(descriptor, number)
        job = json.loads(connection.makefile("rb").readline())
        threading.Thread(target=_end_with, args=[connection], daemon=True).start()
        os.chdir(job["folder"])
        os.environ.clear()
        os.environ.update(job["environment"])
        tempfile.tempdir = None
        status = run_script(job["arguments"])
    except Exception:
        traceback.print_exc()
    finally:
        with suppress(OSError):
            connection.sendall(bytes([status]))
        os._exit(status)


def _end_with(connection: socket.socket) -> None:
    """Snakemake stops a job by killing the process that it started."""
    with suppress(OSError):
        connection.recv(1)
    os._exit(1)
