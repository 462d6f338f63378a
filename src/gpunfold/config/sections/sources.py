"""Where contents come from: a file, an object in it, and how to read it."""

from __future__ import annotations

import fnmatch
import glob
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any, Literal, Self

from pydantic import BaseModel, ValidationInfo, field_validator, model_validator

from gpunfold.config.sections.base import (
    NON_NEGATIVE,
    Edge,
    NonNegative,
    Positive,
    Section,
    Several,
    SubkeyError,
    key,
)
from gpunfold.config.sections.binning import Edges
from gpunfold.errors import suggest
from gpunfold.model.assembly.background import FREE
from gpunfold.model.interpolation import Interpolation


class FileSource(Section):
    """`FILE[:OBJECT]`, or a mapping with that as `source`."""

    source: Several[str] = key(
        ..., "`FILE[:OBJECT]`, relative to the config. Event lists take patterns and lists."
    )
    object: str | None = key(
        None, "The object, tree, array or column. It overrides that in `source`."
    )
    delimiter: str | None = key(None, "Text: the separator.", min_length=1, max_length=1)
    decimal: Literal[".", ","] | None = key(None, "Text: the decimal mark, where it is ambiguous.")
    encoding: str | None = key(None, "Text: the encoding, if not Unicode or Windows-1252.")
    strict: bool = key(True, "False ignores options that cannot apply, instead of refusing them.")

    @classmethod
    def from_shorthand(cls, raw: Any) -> Any:
        return {"source": raw} if isinstance(raw, str) else raw

    @field_validator("encoding")
    @classmethod
    def _known_encoding(cls, name: str) -> str:
        try:
            b"0000".decode(name, "replace")
        except (LookupError, UnicodeError):
            raise ValueError(f"{name!r} is no text encoding. Use one such as cp1251.") from None
        return name

    @model_validator(mode="after")
    def _resolved(self, info: ValidationInfo) -> Self:
        """Find the files, if the context has the config's folder. Stages get them resolved."""
        if not info.context:
            return self
        files, names = [], set()
        for entry in self.source:
            # Universes name the same files a thousand times.
            known = info.context.setdefault("found", {})
            if (spelling := (entry, bool(self.object))) not in known:
                pattern, name = _split(entry, info.context, bool(self.object))
                known[spelling] = _find(pattern, info.context), name
            files += known[spelling][0]
            names.add(self.object or known[spelling][1])
        if len(names) > 1:
            raise SubkeyError("source", "All files must name the same object.")
        if len(set(files)) < len(files):
            raise SubkeyError("source", "A file is listed twice, so its events would count twice.")
        if len(files) > 1 and not (self.is_events or info.context.get("many")):
            raise SubkeyError("source", f"{len(files)} files match. Only event lists take several.")
        return self.model_copy(update={"source": files, "object": names.pop()})

    def chosen_options(self) -> set[str]:
        """Those that ask for anything."""
        idle = {"density": False, "fastest_axis": "last"}
        return {name for name, own in self.plain().items() if idle.get(name, ...) != own}

    @property
    def is_events(self) -> bool:
        return False

    @property
    def path(self) -> Path:
        return Path(self.source[0])

    @property
    def label(self) -> str:
        more = f" and {len(self.source) - 1} more" if len(self.source) > 1 else ""
        return self.source[0] + (f":{self.object}" if self.object else "") + more


def _split(entry: str, context: dict[str, Any], has_object: bool) -> tuple[str, str | None]:
    """File names may hold colons too, so prefer the split at which the file exists."""
    if ":" not in entry or (context["folder"] / entry).is_file():
        return entry, None
    if has_object and glob.glob(entry, root_dir=context["folder"]):  # noqa: PTH207
        return entry, None
    cuts = [at for at, character in enumerate(entry) if character == ":"]
    cut = next((at for at in cuts if (context["folder"] / entry[:at]).is_file()), cuts[-1])
    return entry[:cut].strip(), entry[cut + 1 :].strip() or None


def local_name(path: Path) -> str:
    """Relative to the working folder, so that moving a project reruns nothing."""
    return os.path.relpath(path.parent.resolve() / path.name)


def _find(pattern: str, context: dict[str, Any]) -> list[str]:
    folder: Path = context["folder"]
    if "://" in pattern or pattern.startswith("//"):
        raise SubkeyError("source", "Only local files are read. Copy or mount this one first.")
    path = folder / os.path.expanduser(pattern)  # noqa: PTH111 - Path's raises for unknown users
    if context.get("pending") and (path.is_file() or not glob.has_magic(pattern)):
        return [os.path.normpath(path)]  # as the rule that makes it spells it
    if path.is_file() or pattern in context.get("absent", ()):
        return [local_name(path)]
    matches = [folder / name for name in sorted(glob.glob(pattern, root_dir=folder))]  # noqa: PTH207
    files = [local_name(match) for match in matches if match.is_file()]
    if files := files + fnmatch.filter(context.get("absent", ()), pattern):
        return files
    nearby = sorted(p.name for p in path.parent.iterdir()) if path.parent.is_dir() else []
    hint = f"In that folder: {suggest(path.name, nearby)}" if nearby else "Check the folder."
    raise SubkeyError(
        "source", f"There is no file {path}. Paths are relative to the config. {hint}"
    )


class BinnedSource(FileSource):
    """Contents that are already in bins."""

    scale: Positive = key(1.0, "A factor on the contents.")
    ignore_edges: bool = key(False, "The file's axes only number the bins: use the analysis's.")
    fastest_axis: Literal["first", "last"] | None = key(
        None,
        "Which axis runs fastest, where one index covers several. By default the `last`.",
    )
    axes: Several[str] | None = key(
        None, "The axes to keep, in this order, by name, title or number. The others are summed."
    )
    select: dict[str, Several[Edge | str]] = key(
        {}, "By axis: a value, a range `[low, high]` or categories. HEPData: also by qualifier."
    )
    density: bool | None = key(None, "The contents are per unit width. By default they are not.")
    column: int | str | None = key(None, "Tables: the column or variable with the contents.")
    errors: int | str | list[str] | None = key(
        None, "The row, column or array of their errors. HEPData, YODA: one or more labels."
    )
    index: int | None = key(
        None,
        "NumPy, ROOT, UHI: the slice to take, from 0, along a further axis of universes.",
        ge=0,
    )
    index_axis: Literal["first", "last"] | None = key(
        None, "That axis. By default the `first` of an array, and the `last` of a TH2 or TH3."
    )


class HistogramSource(BinnedSource):
    """A histogram."""

    edges: Edges | None = key(
        None, "Its own edges, if it has none and they are not the analysis's."
    )
    row: int | str | None = key(None, "Tables: the row with the contents, from 0 or by name.")

    @model_validator(mode="after")
    def _row_or_column(self) -> Self:
        if self.row is not None and self.column is not None:
            raise ValueError("Give row or column, not both.")
        return self


class _EventColumns(FileSource):
    where: Several[str] | None = key(None, "Event lists: cuts. Events that fail one do not exist.")
    weight: Several[str] | None = key(None, "Event lists: columns whose product is the weight.")
    passed_reco: Several[str] | None = key(
        None, "Event lists: flags that are all true for reconstructed events."
    )


class RecoSource(HistogramSource, _EventColumns):
    """A reco histogram, or with `reco` an event list."""

    reco: Several[str] | None = key(None, "Event lists: the column of each reco axis.")

    @property
    def is_events(self) -> bool:
        return self.reco is not None

    @model_validator(mode="after")
    def _options_fit(self) -> Self:
        foreign: tuple[str, ...] = (
            ("density", "row", "column", "errors", "index")
            if self.reco
            else ("where", "weight", "passed_reco")
        )
        if self.reco and self.strict:
            foreign += ("ignore_edges", "fastest_axis", "index_axis", "axes", "select", "edges")
        for name in self.chosen_options() & set(foreign):
            kind = "histograms" if self.reco else "event lists, which also need `reco`"
            raise SubkeyError(name, f"This applies only to {kind}.")
        return self


class BackgroundSource(RecoSource):
    """A background's expected reco histogram, or its event list."""

    uncertainty: NonNegative | Literal["free"] = key(
        0.0, "Of its normalisation: relative and fully correlated, or `free`."
    )
    interpolation: Interpolation | None = key(None, "Overrides the analysis's `interpolation`.")
    group: str | None = key(None, "The group of sources that it counts in.")

    @field_validator("uncertainty", mode="before")
    @classmethod
    def _number_or_free(cls, raw: Any) -> Any:
        if isinstance(raw, str) and raw.isalpha() and raw != FREE:
            raise ValueError(f"Give a fraction, such as 0.1, or {FREE}; not {raw!r}.")
        return raw if raw == FREE else NON_NEGATIVE.validate_python(raw)


class MatrixSource(BinnedSource):
    """A matrix of reco against truth."""

    truth_axis: str | list[str] = key(
        ..., "`rows` or `columns` for bare numbers. Otherwise `x` or `y`, or the names of axes."
    )
    truth_edges: Edges | None = key(
        None, "Its own, if it has none and they are not the analysis's."
    )
    reco_edges: Edges | None = key(None, "The same for reco.")
    units: str | None = key(None, "Of a `response` whose sums are no probabilities, such as cm².")
    density: bool | None = key(None, "The contents are per unit width of both truth and reco.")

    @field_validator("truth_axis")
    @classmethod
    def _in_lower_case(cls, axis: str | list[str]) -> str | list[str]:
        side = str(axis).strip().lower()
        return side if side in ("x", "y", "rows", "columns") else axis


class CovarianceSource(BinnedSource):
    """The covariance of the data."""

    scale: Positive = key(1.0, "A factor on the errors. The covariance gets its square.")
    triangle: Literal["upper", "lower"] | None = key(
        None, "Use only this triangle. Rows are a TH2's x axis."
    )
    density: bool | None = key(None, "It is the covariance of contents per unit width.")
    block: tuple[int, int] | None = key(
        None, "Of a larger matrix: the first row to use, from 0, and the row after the last."
    )


class SystematicCovariance(CovarianceSource):
    """The covariance of a systematic uncertainty in reco space."""

    relative: bool = key(False, "It is that of the expectation's relative changes.")


class EventSource(_EventColumns):
    """Simulated events with paired truth and reco columns."""

    truth: Several[str] = key(..., "The column of each truth axis.")
    reco: Several[str] = key(..., "The column of each reco axis.")
    passed_truth: Several[str] | None = key(None, "Flags that are all true for signal events.")
    reco_weight: Several[str] | None = key(None, "Further weights that apply at reco level only.")
    scale: Positive = key(1.0, "A factor on the weights.")

    @property
    def is_events(self) -> bool:
        return True


def sources_in(value: object) -> Iterator[FileSource]:
    """All sources anywhere within a section."""
    if isinstance(value, FileSource):
        yield value
    elif isinstance(value, BaseModel):
        yield from sources_in(dict(value))
    elif isinstance(value, dict | list):
        for item in value.values() if isinstance(value, dict) else value:
            yield from sources_in(item)


def files_in(*sections: object) -> list[str]:
    """The files of all their sources, each once."""
    return list(dict.fromkeys(name for s in sources_in(list(sections)) for name in s.source))
