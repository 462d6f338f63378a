"""What every stage's script does around its own work: arguments, log, errors and receipt."""

from __future__ import annotations

import argparse
import json
import logging
import sys
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from gpunfold.errors import InputError
from gpunfold.formats.artefacts import save_arrays
from gpunfold.formats.atomic import write_text
from gpunfold.pipeline.receipts import write_receipt
from gpunfold.progress import logger

_QUIET_SECONDS = 4.0


@dataclass(frozen=True)
class Order:
    """`inputs` is a nest of the paths of upstream artefacts. `facts` go into the receipt."""

    stage: str
    folder: str
    outputs: list[str]
    settings: dict[str, Any]
    inputs: dict[str, Any]
    files: list[str]
    tolerant: bool
    code: str
    fingerprint: str
    facts: dict[str, Any] = field(default_factory=dict)

    def path(self, name: str) -> Path:
        return Path(self.folder, name)

    @property
    def stamp(self) -> dict[str, Any]:
        return {"settings": self.settings, "code": self.code, "fingerprint": self.fingerprint}

    def save(self, content: Mapping[str, Any]) -> None:
        """Write the stage's npz artefact, with the settings and the code that made it."""
        save_arrays(self.path(self.outputs[0]), {**content, "job": self.stamp})


def run(stage: Callable[[Order], None]) -> None:
    parser = argparse.ArgumentParser(description="One stage. Its order is JSON on standard input.")
    parser.add_argument("log", type=Path)
    log = parser.parse_args().log
    order = Order(**json.load(sys.stdin))
    _start_log(log)
    receipt = order.path(f"logs/{order.stage}.json")
    receipt.unlink(missing_ok=True)
    logger.info("%s in %s, with %s", order.stage, order.folder, json.dumps(order.settings))
    try:
        stage(order)
    except InputError as error:
        logger.info("error: %s", error)
        if not order.tolerant:
            write_receipt(
                receipt, Path(order.folder), [], error=str(error), asked=order.fingerprint
            )
            sys.exit(1)
        _store_failure(order, str(error))
    except Exception:
        logger.exception("The %s stage failed in %s.", order.stage, order.folder)
        sys.exit(1)
    write_receipt(
        receipt, Path(order.folder), order.outputs, fingerprint=order.fingerprint, **order.facts
    )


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


def _store_failure(order: Order, reason: str) -> None:
    order.save({"failure": reason})
    for name in order.outputs[1:]:
        write_text(
            order.path(name), json.dumps({"failure": reason}) if name.endswith(".json") else ""
        )
