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
    """Yield the jobs in a nest of dicts and lists."""
    if isinstance(value, Job):
        yield value
    elif isinstance(value, dict):
        for item in value.values():
            yield from jobs_in(item)
    elif isinstance(value, list):
        for item in value:
            yield from jobs_in(item)


def _mapped(value: Any, function: Callable[[Job], str]) -> Any:
    """Return the same nest of dicts and lists, with `function(job)` in place of each job."""
    if isinstance(value, dict):
        return {key: _mapped(item, function) for key, item in value.items()}
    if isinstance(value, list):
        return [_mapped(item, function) for item in value]
    return function(value) if isinstance(value, Job) else value


@dataclass(eq=False)
class Job:
    """A single run of a stage, as the planner sees it. Its script sees a `JobContext`."""

    stage: str
    # One of the classes in `settings.py`.
    settings: Mapping[str, Any]
    # The jobs whose outputs it reads, by their names in its rule: single, or in lists and dicts.
    needs: dict[str, Any] = field(default_factory=dict)
    # The user's files that it reads.
    files: list[str] = field(default_factory=list)
    # It writes to the folder `node` within `results`.
    node: str = ""
    results: str = RESULTS
    # A tolerant job that cannot be fitted stores the reason in place of its result.
    tolerant: bool = False
    # The numbers of truth and reco bins, if the config gives them.
    bins: tuple[int, int] | None = None

    @property
    def folder(self) -> Path:
        return Path(self.results, self.node)

    @property
    def receipt(self) -> Path:
        return receipt_path(self.folder, self.stage)

    @cached_property
    def upstream(self) -> list[Job]:
        """The jobs in `needs`, each once."""
        return list(dict.fromkeys(jobs_in(self.needs)))

    @property
    def all_files(self) -> list[str]:
        """The user's files that this job reads, and those that `fill` jobs read for it."""
        return [*self.files, *self.needs.get("fill", ())]

    @cached_property
    def identity(self) -> str:
        """A digest that is equal for jobs that would do the same, wherever they write."""
        return digest([self.stage, self.settings, _mapped(self.needs, lambda job: job.identity)])

    @cached_property
    def order(self) -> dict[str, Any]:
        """The content of the job's settings file: all that its script is told, but for paths.

        The paths of the rule's inputs and outputs come on the command line.
        """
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
        """A digest of all that the result depends on: unlike `identity`, also code and files."""
        return fingerprint(self.order, [job.fingerprint for job in self.upstream])

    def is_done(self) -> bool:
        """Return whether the job's outputs exist, and are up to date and undamaged."""
        return is_current(self.receipt, self.fingerprint)
