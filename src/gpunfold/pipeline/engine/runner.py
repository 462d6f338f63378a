"""The frame around every stage's script: its arguments, its log, its errors and its receipt."""

from __future__ import annotations

import json
import logging
import sys
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Generic, TypeVar

from gpunfold.basics.progress import logger
from gpunfold.errors import InputError
from gpunfold.formats.files.atomic import write_text
from gpunfold.pipeline.engine.launch import expanded
from gpunfold.pipeline.engine.receipts import (
    fingerprint,
    large_checksums,
    read_receipt,
    receipt_path,
    write_receipt,
)
from gpunfold.storage.artefacts import load_artefact, save_artefact

# A job shows its progress only after this long, so that short jobs do not fill the terminal.
_QUIET_SECONDS = 4.0
_USAGE = "usage: SCRIPT SETTINGS LOG --output FILE... [--NAME FILE... | --NAME @LIST]..."
# The type of a stage's settings: one of the classes in `planning/settings.py`.
Settings_co = TypeVar("Settings_co", covariant=True)


@dataclass(frozen=True)
class JobContext(Generic[Settings_co]):
    """A job as its script sees it. The planner's view of the same job is a `Job`."""

    stage: str
    settings: Settings_co
    # The upstream jobs, nested as in `Job.needs`. Each is given by its folder within `results`.
    needs: dict[str, Any]
    # The user's files that the job reads.
    files: list[str]
    # Whether a job whose input is refused stores the reason in place of its result.
    tolerant: bool
    # The digest of the stage's code.
    code: str
    fingerprint: str
    # The folder that the job writes to, and the folder of all results.
    folder: Path
    results: Path
    # The rule's files, by the names of their options on the command line, such as "output".
    paths: dict[str, list[Path]]
    # Further entries for the receipt, which the script may add to.
    facts: dict[str, Any] = field(default_factory=dict)

    def input(self, name: str) -> Path:
        """Return the single file of the option --`name`."""
        (path,) = self.paths[name]
        return path

    def inputs_by_node(self, name: str) -> dict[str, Path]:
        """Return the files of the option --`name`, by their folders within `results`."""
        return {path.parent.relative_to(self.results).as_posix(): path for path in self.paths[name]}

    def fills(self, file: str) -> list[dict[str, Any]]:
        """Return the artefacts of the `fill` jobs that have read this file of an event list."""
        nodes = self.needs.get("fill", {}).get(file, ())
        return [load_artefact(self.results / node / "sums.npz") for node in nodes]

    def stored_sums(self, file: str) -> dict[str, Any]:
        """Return all histograms that `fill` jobs have filled from this file, by `sums_key`."""
        return {key: sums for fill in self.fills(file) for key, sums in fill["sums"].items()}

    def output(self, name: str) -> Path:
        """Return the path of the output with this file name."""
        return next(path for path in self.paths["output"] if path.name == name)

    @contextmanager
    def on_its_own(self, name: str) -> Iterator[Path]:
        """Yield the path of an output whose failure must not cost the job's other outputs.

        Snakemake deletes all outputs of a failed job. So an error in the block leaves this file
        empty and is noted in the receipt, by which the job counts as not done.
        """
        path = self.output(name)
        try:
            yield path
        except OSError:  # the disk is at fault, for all of them
            raise
        except Exception as error:
            logger.info("Writing %s failed.", path, exc_info=True)
            write_text(path, "")
            self.facts.setdefault("failed", []).append(f"{path} could not be written: {error!r}.")

    @property
    def stamp(self) -> dict[str, Any]:
        """The record of what made an output: the job's settings, code digest and fingerprint."""
        return {"settings": self.settings, "code": self.code, "fingerprint": self.fingerprint}

    def save(self, content: Mapping[str, Any]) -> None:
        """Write the stage's npz artefact, with the settings and the code that made it."""
        save_artefact(self.paths["output"][0], {**content, "job": self.stamp})


def _parse_paths(words: Sequence[str]) -> dict[str, list[Path]]:
    """Return the paths that follow each --NAME on the command line, by that name."""
    paths: dict[str, list[Path]] = {}
    for word in words:
        if word.startswith("--"):
            named = paths[word[2:]] = []
        else:
            named += map(Path, expanded(word))
    return paths


def _read_context(settings: Path, log: Path, words: Sequence[str]) -> JobContext[Any]:
    """Return the job that a settings file and the rest of the command line describe."""
    order = json.loads(settings.read_bytes())["order"]
    # The log is RESULTS/NODE/logs/STAGE.log, and the node has any number of parts.
    folder = log.parents[1]
    results = [folder, *folder.parents][len(Path(order["node"]).parts)]
    receipts = (receipt_path(results / node, stage) for node, stage in order["upstream"])
    return JobContext(
        **{key: order[key] for key in ("stage", "settings", "needs", "files", "tolerant", "code")},
        fingerprint=fingerprint(order, [read_receipt(r).get("fingerprint") for r in receipts]),
        folder=folder,
        results=results,
        paths=_parse_paths(words),
    )


def run(stage: Callable[[JobContext[Any]], None]) -> None:
    """Call a script's main function with the job on the command line, and write its receipt.

    Any failure exits with status 1, except that a tolerant job stores an `InputError` as its
    result. Other jobs leave that error's message in their receipt, for the run to show at its end.
    """
    if sys.argv[3:4] != ["--output"]:
        sys.exit(_USAGE)
    log = Path(sys.argv[2])
    job = _read_context(Path(sys.argv[1]), log, sys.argv[3:])
    _start_log(log)
    receipt = receipt_path(job.folder, job.stage)
    receipt.unlink(missing_ok=True)
    logger.info("%s in %s, with %s", job.stage, job.folder, json.dumps(job.settings))
    try:
        job.facts["inputs"] = large_checksums(job.files)
        stage(job)
    except InputError as error:
        logger.info("error: %s", error)
        if not job.tolerant:
            write_receipt(receipt, [], error=str(error))
            sys.exit(1)
        _store_failure(job, str(error))
    except MemoryError:
        logger.error("error: The %s stage in %s failed for lack of memory.", job.stage, job.folder)
        sys.exit(1)
    except Exception:
        logger.exception("The %s stage failed in %s.", job.stage, job.folder)
        sys.exit(1)
    write_receipt(receipt, job.paths["output"], fingerprint=job.fingerprint, **job.facts)


def _start_log(path: Path) -> None:
    """Send all messages to the log file, and errors and a long job's progress to the terminal."""
    path.parent.mkdir(parents=True, exist_ok=True)
    start = time.monotonic()

    def is_shown(record: logging.LogRecord) -> bool:
        if record.levelno >= logging.ERROR:
            return True
        return record.module == "progress" and time.monotonic() - start > _QUIET_SECONDS

    terminal = logging.StreamHandler()
    terminal.addFilter(is_shown)
    logging.basicConfig(
        format="%(message)s", handlers=[logging.FileHandler(path, "w", "utf-8"), terminal]
    )
    logging.captureWarnings(True)
    logger.setLevel(logging.INFO)


def _store_failure(job: JobContext[Any], reason: str) -> None:
    """Write every output that Snakemake expects: the reason in the artefacts, the rest empty."""
    job.save({"failure": reason})
    for path in job.paths["output"][1:]:
        write_text(path, json.dumps({"failure": reason}) if path.suffix == ".json" else "")
