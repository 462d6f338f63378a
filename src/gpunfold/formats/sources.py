"""What a reader is told about the contents that it is to read.

The classes of `gpunfold.config.sections.sources` fit these protocols, and describe each option.
"""

from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, Protocol

from gpunfold.errors import InputError

TEXT_OPTIONS = ("delimiter", "decimal", "encoding")


class FileSource(Protocol):
    """Files, an object in them, and how their text is spelled."""

    @property
    def source(self) -> list[str]: ...
    @property
    def path(self) -> Path: ...
    @property
    def label(self) -> str: ...
    @property
    def object(self) -> str | None: ...
    @property
    def delimiter(self) -> str | None: ...
    @property
    def decimal(self) -> str | None: ...
    @property
    def encoding(self) -> str | None: ...
    @property
    def strict(self) -> bool: ...


class BinnedSource(FileSource, Protocol):
    """A source of a histogram or a matrix, with the options that choose a part of it."""

    @property
    def index(self) -> int | None: ...
    @property
    def index_axis(self) -> str | None: ...
    @property
    def axes(self) -> list[str] | None: ...
    @property
    def select(self) -> Mapping[str, Any]: ...
    @property
    def column(self) -> int | str | None: ...
    @property
    def errors(self) -> int | str | list[str] | None: ...
    @property
    def density(self) -> bool | None: ...
    @property
    def ignore_edges(self) -> bool: ...


class HistogramSource(BinnedSource, Protocol):
    @property
    def row(self) -> int | str | None: ...


class RecoEvents(FileSource, Protocol):
    """An event list's columns or expressions. Weights are multiplied; flags must all be true."""

    @property
    def reco(self) -> list[str] | None: ...
    @property
    def passed_reco(self) -> list[str] | None: ...
    @property
    def where(self) -> list[str] | None: ...
    @property
    def weight(self) -> list[str] | None: ...
    @property
    def scale(self) -> float: ...


class SimulatedEvents(RecoEvents, Protocol):
    """An event list that also has the truth of each event."""

    @property
    def truth(self) -> list[str]: ...
    @property
    def passed_truth(self) -> list[str] | None: ...
    @property
    def reco_weight(self) -> list[str] | None: ...


def refuse_unused(source: FileSource, options: Iterable[str], what: str) -> None:
    """Refuse any of the `options` that is given, as it cannot apply to `what` the file holds.

    An option without effect means that the file is not what its user takes it for. A source with
    `strict: false` is let through.
    """
    values = {name: getattr(source, name, None) for name in options}
    given = [
        name for name, value in values.items() if value is not False and value not in (None, {})
    ]
    if given and source.strict:
        raise InputError(f"{' and '.join(given)} cannot apply to {what}. Remove what is not meant.")
