"""File sources: a file, an object in it, and the options for reading it."""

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
    """A file to read: `FILE[:OBJECT]`, or a mapping with that as `source`."""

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
        """Return the source with its files found and its object split off.

        This needs the context of `parse_config`. Pipeline stages have none, and get sources that
        are already resolved.
        """
        if not info.context:
            return self
        files, object_names = [], set()
        for entry in self.source:
            entry_files, object_name = _resolve(entry, info.context, bool(self.object))
            files += entry_files
            object_names.add(self.object or object_name)
        if len(object_names) > 1:
            raise SubkeyError("source", "All files must name the same object.")
        if len(set(files)) < len(files):
            raise SubkeyError("source", "A file is listed twice, so its events would count twice.")
        if len(files) > 1 and not (self.is_events or info.context.get("many")):
            raise SubkeyError("source", f"{len(files)} files match. Only event lists take several.")
        return self.model_copy(update={"source": files, "object": object_names.pop()})

    def chosen_options(self) -> set[str]:
        """Return the keys that are set, except those that only spell out the usual behaviour."""
        usual = {"density": False, "fastest_axis": "last"}
        return {
            name
            for name, value in self.plain().items()
            if name not in usual or value != usual[name]
        }

    @property
    def is_events(self) -> bool:
        """Whether the source is an event list, and not binned contents."""
        return False

    @property
    def path(self) -> Path:
        """The path of the first file."""
        return Path(self.source[0])

    @property
    def label(self) -> str:
        """The source as messages name it."""
        more = f" and {len(self.source) - 1} more" if len(self.source) > 1 else ""
        return self.source[0] + (f":{self.object}" if self.object else "") + more


def _resolve(entry: str, context: dict[str, Any], has_object: bool) -> tuple[list[str], str | None]:
    """Return the files and the object that one `FILE[:OBJECT]` names.

    The context caches the answer, since universes name the same files a thousand times.
    """
    cache: dict[tuple[str, bool], tuple[list[str], str | None]] = context.setdefault("found", {})
    if (entry, has_object) not in cache:
        pattern, object_name = _split(entry, context, has_object)
        cache[entry, has_object] = _find(pattern, context), object_name
    return cache[entry, has_object]


def _split(entry: str, context: dict[str, Any], has_object: bool) -> tuple[str, str | None]:
    """Split `FILE[:OBJECT]` into the file pattern and the object's name.

    File names may hold colons too, so a split at which the file exists is preferred.
    """
    if ":" not in entry or (context["folder"] / entry).is_file():
        return entry, None
    if has_object and glob.glob(entry, root_dir=context["folder"]):  # noqa: PTH207
        return entry, None
    cuts = [at for at, character in enumerate(entry) if character == ":"]
    cut = next((at for at in cuts if (context["folder"] / entry[:at]).is_file()), cuts[-1])
    return entry[:cut].strip(), entry[cut + 1 :].strip() or None


def local_name(path: Path) -> str:
    """Return the path relative to the working folder, so that moving a project reruns nothing."""
    return os.path.relpath(path.parent.resolve() / path.name)


def _find(pattern: str, context: dict[str, Any]) -> list[str]:
    """Return the files that a name or pattern matches, and raise if there is none.

    `parse_config` explains `absent` and `pending` in the context, which excuse missing files.
    """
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
    files += fnmatch.filter(context.get("absent", ()), pattern)
    if files:
        return files
    nearby = sorted(entry.name for entry in path.parent.iterdir()) if path.parent.is_dir() else []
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
        {},
        "What to select, by axis: a value, a range `[low, high]` or categories. HEPData: also by "
        "qualifier.",
    )
    density: bool | None = key(None, "The contents are per unit width. By default they are not.")
    column: int | str | None = key(None, "Tables: the column or variable with the contents.")
    errors: int | str | list[str] | None = key(
        None, "The row, column or array with the errors. HEPData, YODA: one or more labels."
    )
    index: int | None = key(
        None,
        "NumPy, ROOT, UHI: the slice to take, from 0, along a further axis of universes.",
        ge=0,
    )
    index_axis: Literal["first", "last"] | None = key(
        None,
        "The axis that `index` slices. By default the `first` of an array, and the `last` of a "
        "TH2 or TH3.",
    )


class HistogramSource(BinnedSource):
    """A histogram."""

    edges: Edges | None = key(
        None, "The histogram's edges, if the file has none and they are not the analysis's."
    )
    row: int | str | None = key(None, "Tables: the row with the contents, from 0 or by name.")

    @model_validator(mode="after")
    def _row_or_column(self) -> Self:
        if self.row is not None and self.column is not None:
            raise ValueError("Give row or column, not both.")
        return self


class _EventColumns(FileSource):
    """The options that all event lists share."""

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
        """Refuse options of histograms for an event list, and the reverse."""
        if self.reco:
            kind = "histograms"
            refused = ["density", "row", "column", "errors", "index"]
            if self.strict:
                refused += ["ignore_edges", "fastest_axis", "index_axis", "axes", "select", "edges"]
        else:
            kind = "event lists, which also need `reco`"
            refused = ["where", "weight", "passed_reco"]
        for name in self.chosen_options() & set(refused):
            raise SubkeyError(name, f"This applies only to {kind}.")
        return self


class BackgroundSource(RecoSource):
    """A background's expected reco histogram, or its event list."""

    uncertainty: NonNegative | Literal["free"] = key(
        0.0, "The uncertainty of the normalisation: relative and fully correlated, or `free`."
    )
    interpolation: Interpolation | None = key(None, "Overrides the analysis's `interpolation`.")
    group: str | None = key(None, "The group of uncertainty sources that the background counts in.")

    @field_validator("uncertainty", mode="before")
    @classmethod
    def _number_or_free(cls, raw: Any) -> Any:
        if isinstance(raw, str) and raw.isalpha() and raw != FREE:
            raise ValueError(f"Give a fraction, such as 0.1, or {FREE}; not {raw!r}.")
        return raw if raw == FREE else NON_NEGATIVE.validate_python(raw)


class MatrixSource(BinnedSource):
    """A matrix of reco against truth."""

    truth_axis: str | list[str] = key(
        ...,
        "Where the truth is: `rows` or `columns` for bare numbers. Otherwise `x` or `y`, or the "
        "names of axes.",
    )
    truth_edges: Edges | None = key(
        None, "The truth edges, if the file has none and they are not the analysis's."
    )
    reco_edges: Edges | None = key(
        None, "The reco edges, if the file has none and they are not the analysis's."
    )
    units: str | None = key(
        None, "The units of a `response` whose sums are not probabilities, such as cm²."
    )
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
    density: bool | None = key(None, "The matrix is the covariance of contents per unit width.")
    block: tuple[int, int] | None = key(
        None,
        "The part of a larger matrix to use: its first row, from 0, and the row after its last.",
    )


class SystematicCovariance(CovarianceSource):
    """The covariance of a systematic uncertainty in reco space."""

    relative: bool = key(
        False, "The matrix is the covariance of the expectation's relative changes."
    )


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
    """Yield every file source anywhere within a section, list or mapping."""
    if isinstance(value, FileSource):
        yield value
    elif isinstance(value, BaseModel):
        yield from sources_in(dict(value))
    elif isinstance(value, dict | list):
        for item in value.values() if isinstance(value, dict) else value:
            yield from sources_in(item)


def files_in(*sections: object) -> list[str]:
    """Return the files of all sources in these sections, each once."""
    sources = sources_in(list(sections))
    return list(dict.fromkeys(file for source in sources for file in source.source))
