"""What every stage's script does around its own work: arguments, log, errors and receipt."""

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
from gpunfold.storage.artefacts import load_arrays, save_arrays

_QUIET_SECONDS = 4.0
_USAGE = "usage: SCRIPT SETTINGS LOG --output FILE... [--NAME FILE... | --NAME @LIST]..."
# One of those in `planning/settings.py`.
Settings_co = TypeVar("Settings_co", covariant=True)


@dataclass(frozen=True)
class JobContext(Generic[Settings_co]):
    """A job as its script sees it. `paths` has the rule's files by name.

    `needs` is the plan's nest of upstream jobs, as their folders within `results`. `facts` go
    into the receipt.
    """

    stage: str
    settings: Settings_co
    needs: dict[str, Any]
    files: list[str]
    tolerant: bool
    code: str
    fingerprint: str
    folder: Path
    results: Path
    paths: dict[str, list[Path]]
    facts: dict[str, Any] = field(default_factory=dict)

    def input(self, name: str) -> Path:
        (path,) = self.paths[name]
        return path

    def inputs_by_node(self, name: str) -> dict[str, Path]:
        return {path.parent.relative_to(self.results).as_posix(): path for path in self.paths[name]}

    def fills(self, file: str) -> list[dict[str, Any]]:
        """What the jobs that have filled this file stored."""
        nodes = self.needs.get("fill", {}).get(file, ())
        return [load_arrays(self.results / node / "sums.npz") for node in nodes]

    def stored_sums(self, file: str) -> dict[str, Any]:
        return {key: own for content in self.fills(file) for key, own in content["sums"].items()}

    def output(self, name: str) -> Path:
        return next(path for path in self.paths["output"] if path.name == name)

    @contextmanager
    def on_its_own(self, name: str) -> Iterator[Path]:
        """An output whose failure must not cost the others, which Snakemake would delete.

        It is then left empty, and the job counts as not done.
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
        return {"settings": self.settings, "code": self.code, "fingerprint": self.fingerprint}

    def save(self, content: Mapping[str, Any]) -> None:
        """Write the stage's npz artefact, with the settings and the code that made it."""
        save_arrays(self.paths["output"][0], {**content, "job": self.stamp})


def _parse_paths(words: Sequence[str]) -> dict[str, list[Path]]:
    paths: dict[str, list[Path]] = {}
    for word in words:
        if word.startswith("--"):
            named = paths[word[2:]] = []
        else:
            named += map(Path, expanded(word))
    return paths


def _read_order(settings: Path, log: Path, words: Sequence[str]) -> JobContext[Any]:
    order = json.loads(settings.read_bytes())["order"]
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
    if sys.argv[3:4] != ["--output"]:
        sys.exit(_USAGE)
    log = Path(sys.argv[2])
    job = _read_order(Path(sys.argv[1]), log, sys.argv[3:])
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
    """All goes to the log. The terminal gets faults, and the progress of long jobs."""
    path.parent.mkdir(parents=True, exist_ok=True)
    start, terminal = time.monotonic(), logging.StreamHandler()
    terminal.addFilter(
        lambda record: (
            record.levelno >= logging.ERROR
            or (record.module == "progress" and time.monotonic() - start > _QUIET_SECONDS)
        )
    )
    logging.basicConfig(
        format="%(message)s", handlers=[logging.FileHandler(path, "w", "utf-8"), terminal]
    )
    logging.captureWarnings(True)
    logger.setLevel(logging.INFO)


def _store_failure(job: JobContext[Any], reason: str) -> None:
    job.save({"failure": reason})
    for path in job.paths["output"][1:]:
        write_text(path, json.dumps({"failure": reason}) if path.suffix == ".json" else "")
