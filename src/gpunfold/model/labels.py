"""The labels of a spectrum and of its axes."""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from gpunfold.errors import InputError


@dataclass(frozen=True)
class Labels:
    """The truth axes' labels for readers (`axes`) and `names` for programs. Either may be empty."""

    axes: tuple[str, ...] = ()
    names: tuple[str, ...] = ()
    quantity: str = "Events"
    # The config's `plot`, for a result that was loaded.
    plot: Mapping[str, Any] = field(default_factory=dict)

    @classmethod
    def of(cls, given: str | Sequence[str] | None, n_axes: int, axes: Iterable[Any]) -> "Labels":
        """Return the labels that the user has `given`, or else those of a histogram's `axes`."""
        stored = [(_label(axis), str(getattr(axis, "name", ""))) for axis in axes]
        if len(stored) != n_axes:
            stored = [("", "")] * n_axes
        texts = [given] if isinstance(given, str) else given
        if texts is None:
            texts = [label or name for label, name in stored]
        elif not isinstance(texts, Sequence) or len(texts) != n_axes:
            raise InputError(f"labels needs {n_axes} text(s), one for each truth axis.")
        return cls(tuple(map(str, texts)), tuple(name for _, name in stored))

    def of_axes(self, count: int) -> list[str]:
        """Return a label for each of `count` axes: x, y or z where none is known."""
        known = self.axes if len(self.axes) == count else [""] * count
        return [label or letter for label, letter in zip(known, "xyz", strict=False)]

    def projected(self, axis: int) -> "Labels":
        return replace(self, axes=self.axes[axis : axis + 1], names=self.names[axis : axis + 1])


def _label(axis: Any) -> str:
    """Return the label or title of an axis object, but not the "Axis 0" that hist makes up."""
    label = str(getattr(axis, "label", None) or getattr(axis, "title", ""))
    return "" if re.fullmatch(r"Axis \d+", label) else label
