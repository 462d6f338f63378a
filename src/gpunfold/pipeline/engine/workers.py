"""Workers: forks of `gpunfold run` that take its local jobs, with the libraries loaded.

A server process listens on a socket, and forks one worker for each job that `launch` sends it.
"""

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

# The server imports these modules once, so that no worker has to.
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
    """Keep a server of workers running during the block, if a socket can be made for it.

    The server is a fork, so this process must have no further threads, not even those of BLAS.
    """
    with tempfile.TemporaryDirectory() as private, socket.socket(socket.AF_UNIX) as listener:
        try:
            listener.bind(address := f"{private}/workers")
        except OSError:  # the path is too long, or the file system has no sockets
            yield
            return
        listener.listen(socket.SOMAXCONN)
        # Nothing is written to this pipe. The server stops when the writing end closes.
        stop_reader, stop_writer = os.pipe()
        sys.stdout.flush()
        if (server := os.fork()) == 0:
            os.close(stop_writer)
            _serve(listener, stop_reader)
        listener.close()
        os.close(stop_reader)
        os.environ[WORKERS] = f"{os.getsid(0)}:{address}"
        try:
            yield
        finally:
            del os.environ[WORKERS]
            os.close(stop_writer)
            os.waitpid(server, 0)


def _serve(listener: socket.socket, stop_reader: int) -> NoReturn:
    """Fork a worker for each connection, until the command closes its end of the pipe or dies."""
    running: set[int] = set()
    try:
        signal.signal(signal.SIGINT, signal.SIG_DFL)
        logger.handlers.clear()
        while stop_reader not in select.select([listener.fileno(), stop_reader], [], [])[0]:
            for module in _PRELOADED:
                import_module(module)
            gc.freeze()
            with listener.accept()[0] as connection:
                if (worker := os.fork()) == 0:
                    listener.close()
                    _work(connection)
            # Reap the workers that have ended.
            running = {pid for pid in running if not os.waitpid(pid, os.WNOHANG)[0]}
            running.add(worker)
        for worker in running:
            os.waitpid(worker, 0)
    finally:
        os._exit(0)


def _work(connection: socket.socket) -> NoReturn:
    """Run a job with its launcher's output, folder and environment, and send back its status."""
    status = 1
    try:
        # The launcher's stdout and stderr become this process's descriptors 1 and 2.
        descriptors = socket.recv_fds(connection, 1, 2)[1]
        for number, descriptor in enumerate(descriptors, 1):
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
    """End this worker as soon as its launcher's connection closes.

    Snakemake stops a job by killing the process that it started, which is the launcher.
    """
    with suppress(OSError):
        connection.recv(1)
    os._exit(1)
