"""A job: one run of one stage, with all that its result depends on."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

from gpunfold.pipeline.engine.code import stage_digest
from gpunfold.pipeline.engine.receipts import digest, fingerprint, is_current, receipt_path

RESULTS = "results"


def jobs_in(value: Any) -> Iterator[Job]:
    if isinstance(value, Job):
        yield value
    elif isinstance(value, dict | list):
        for item in value.values() if isinstance(value, dict) else value:
            yield from jobs_in(item)


def _mapped(value: Any, function: Callable[[Job], str]) -> Any:
    """The same nest of dicts and lists, with something else in place of each job."""
    if isinstance(value, dict):
        return {key: _mapped(item, function) for key, item in value.items()}
    if isinstance(value, list):
        return [_mapped(item, function) for item in value]
    return function(value) if isinstance(value, Job) else value


@dataclass(eq=False)
class Job:
    """`needs` has the jobs whose outputs it reads, by their names in its rule.

    `files` are the user's. A `tolerant` job that cannot be fitted stores the reason in place of
    its result. It writes to the folder `node` within `results`.
    """

    stage: str
    # One of those in `settings.py`.
    settings: Mapping[str, Any]
    needs: dict[str, Any] = field(default_factory=dict)
    files: list[str] = field(default_factory=list)
    node: str = ""
    results: str = RESULTS
    tolerant: bool = False
    # Truth and reco bins, where the config tells them.
    bins: tuple[int, int] | None = None

    @property
    def folder(self) -> Path:
        return Path(self.results, self.node)

    @property
    def receipt(self) -> Path:
        return receipt_path(self.folder, self.stage)

    @cached_property
    def upstream(self) -> list[Job]:
        return list(dict.fromkeys(jobs_in(self.needs)))

    @property
    def all_files(self) -> list[str]:
        """With those that other jobs fill for it."""
        return [*self.files, *self.needs.get("fill", ())]

    @cached_property
    def identity(self) -> str:
        """Equal for jobs that would do the same, wherever they write."""
        return digest([self.stage, self.settings, _mapped(self.needs, lambda job: job.identity)])

    @cached_property
    def order(self) -> dict[str, Any]:
        """The content of its settings file: all that its script is told but the rule's files."""
        return {
            "stage": self.stage,
            "node": self.node,
            "settings": self.settings,
            "needs": _mapped(self.needs, lambda job: job.node),
            "upstream": [[job.node, job.stage] for job in self.upstream],
            "files": self.files,
            "tolerant": self.tolerant,
            "code": stage_digest(self.stage),
        }

    @cached_property
    def fingerprint(self) -> str:
        return fingerprint(self.order, [job.fingerprint for job in self.upstream])

    def is_done(self) -> bool:
        return is_current(self.receipt, self.fingerprint)
