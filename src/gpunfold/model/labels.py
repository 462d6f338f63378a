"""What a spectrum and its axes are called."""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from gpunfold.errors import InputError


@dataclass(frozen=True)
class Labels:
    """`axes` are for readers, and `names` for programs. Either may be empty."""

    axes: tuple[str, ...] = ()
    names: tuple[str, ...] = ()
    quantity: str = "Events"
    # The config's `plot`, for a result that was loaded.
    plot: Mapping[str, Any] = field(default_factory=dict)

    @classmethod
    def of(cls, given: str | Sequence[str] | None, n_axes: int, axes: Iterable[Any]) -> "Labels":
        """The `given` ones, or else those of these axis objects."""
        found = [(_label(axis), str(getattr(axis, "name", ""))) for axis in axes]
        found = found if len(found) == n_axes else [("", "")] * n_axes
        texts = [given] if isinstance(given, str) else given
        if texts is None:
            texts = [label or name for label, name in found]
        elif not isinstance(texts, Sequence) or len(texts) != n_axes:
            raise InputError(f"labels needs {n_axes} text(s), one for each truth axis.")
        return cls(tuple(map(str, texts)), tuple(name for _, name in found))

    def of_axes(self, count: int) -> list[str]:
        known = self.axes if len(self.axes) == count else [""] * count
        return [label or letter for label, letter in zip(known, "xyz", strict=False)]

    def projected(self, axis: int) -> "Labels":
        return replace(self, axes=self.axes[axis : axis + 1], names=self.names[axis : axis + 1])


def _label(axis: Any) -> str:
    """hist numbers the axes that have none."""
    label = str(getattr(axis, "label", None) or getattr(axis, "title", ""))
    return "" if re.fullmatch(r"Axis \d+", label) else label
