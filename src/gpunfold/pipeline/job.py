"""A job: one run of one stage, with all that its result depends on."""

from __future__ import annotations

import hashlib
import json
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

from gpunfold.formats.checksums import sha256
from gpunfold.pipeline.code import stage_digest

RESULTS = "results"
# The first output of a stage is the one that other jobs read.
OUTPUTS = {
    "generate": ["events.npz"],
    "response": ["response.npz"],
    "ml_fit": ["ml_fit.npz"],
    "scan": ["hyperparameters.npz"],
    "unfold": [
        "unfolded.npz",
        "unfolded.csv",
        "covariance.csv",
        "uncertainties.csv",
        "published.csv",
        "summary.json",
    ],
    "predict": ["predicted.npz", "predicted.csv"],
    "truths": ["truths.npz"],
    "toys": ["tally.npz"],
    "validate": ["validation.json"],
    "compare": ["comparison.json", "comparison.csv"],
    "sweep": ["sweep.json", "sweep.csv"],
    "export": ["hepdata/submission.yaml", "unfolded.root", "table.tex"],
    "plots": ["plots"],
    "report": ["report.html"],
}
_LARGEST_HASHED = 4_000_000


def canonical(value: Any) -> str:
    return json.dumps(value, separators=(",", ":"))


def digest(value: Any) -> str:
    return hashlib.sha256(canonical(value).encode()).hexdigest()


def file_signature(name: str) -> str:
    """The content of a small file. Large ones are not read for this: size and time stand in."""
    status = Path(name).stat()
    if status.st_size > _LARGEST_HASHED:
        return f"{status.st_size}@{status.st_mtime_ns}"
    return sha256(Path(name))


def jobs_in(value: Any) -> Iterator[Job]:
    if isinstance(value, Job):
        yield value
    elif isinstance(value, dict | list):
        for item in value.values() if isinstance(value, dict) else value:
            yield from jobs_in(item)


def _mapped(value: Any, attribute: str) -> Any:
    """The same nest of dicts and lists, with an attribute in place of each job."""
    if isinstance(value, dict):
        return {key: _mapped(item, attribute) for key, item in value.items()}
    if isinstance(value, list):
        return [_mapped(item, attribute) for item in value]
    return getattr(value, attribute) if isinstance(value, Job) else value


@dataclass(eq=False)
class Job:
    """`needs` is a nest of the jobs whose outputs it reads, and `files` are the user's.

    A `tolerant` job that cannot be fitted stores the reason in place of its result.
    """

    stage: str
    settings: dict[str, Any]
    needs: dict[str, Any] = field(default_factory=dict)
    files: list[str] = field(default_factory=list)
    node: str = ""
    tolerant: bool = False
    # Truth and reco bins, where the config tells them.
    bins: tuple[int, int] | None = None

    @property
    def folder(self) -> str:
        return f"{RESULTS}/{self.node}".rstrip("/")

    @property
    def output(self) -> str:
        return f"{self.folder}/{OUTPUTS[self.stage][0]}"

    @property
    def receipt(self) -> Path:
        return Path(f"{self.folder}/logs/{self.stage}.json")

    @cached_property
    def upstream(self) -> list[Job]:
        return list(dict.fromkeys(jobs_in(self.needs)))

    @cached_property
    def identity(self) -> str:
        """Equal for jobs that would do the same, wherever they write."""
        return digest([self.stage, self.settings, _mapped(self.needs, "identity")])

    @cached_property
    def fingerprint(self) -> str:
        """Changes with anything that could change the result: settings, code, files, upstream."""
        files = [file_signature(name) for name in self.files]
        upstream = [[job.fingerprint, job.node] for job in self.upstream]
        return digest([self.identity, stage_digest(self.stage), files, upstream, self.tolerant])

    def order(self) -> str:
        """All that the stage's script is told, as one canonical string."""
        return canonical(
            {
                "stage": self.stage,
                "folder": self.folder,
                "outputs": OUTPUTS[self.stage],
                "settings": self.settings,
                "inputs": _mapped(self.needs, "output"),
                "files": self.files,
                "tolerant": self.tolerant,
                "code": stage_digest(self.stage),
                "fingerprint": self.fingerprint,
            }
        )
