"""Axes as users refer to them: by name, title or number.

An axis's place is its index in a list of axes. Its number is the place that it had in the file.
"""

import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Protocol

from gpunfold.basics.findings import Finding, finding
from gpunfold.basics.lookup_names import find_name, matching
from gpunfold.errors import InputError, suggest

# For each axis: a category or value, several categories, or the two ends of a range.
Selection = Mapping[str, Sequence[float | str]]
_NUMBER_BY_LETTER = {"x": "0", "y": "1", "z": "2"}
# The words of a title, also within camelCase.
_WORDS = re.compile(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])")
# Words that show whether a title is that of a truth axis or of a reco axis.
_LEVEL_WORDS = {
    "truth": "truth true gen generated generator particle part parton hadron",
    "reco": "reco rec reconstructed measured meas det detector smeared observed obs",
}


class Named(Protocol):
    """An axis that a user can refer to."""

    @property
    def name(self) -> str: ...
    @property
    def title(self) -> str: ...
    @property
    def number(self) -> int | None:
        """The axis's place in the file, if axes have since been dropped or moved."""


def caption(axis: Named, place: int) -> str:
    """Return what messages call the axis: its name, or else its title, or else its number."""
    return axis.name or axis.title or str(_number(axis, place))


def _number(axis: Named, place: int) -> int:
    return place if axis.number is None else axis.number


def label_of(item: float | str) -> str:
    """Return a selected category or number as text, so that 2.0 matches the label "2"."""
    return item if isinstance(item, str) else f"{item:.15g}"


def numbers_of(items: Sequence[float | str]) -> list[float]:
    """Return a selection from a numeric axis as one value, or as the two ends of a range."""
    try:
        if len(items) <= 2:
            return [float(item) for item in items]
    except ValueError:
        pass
    raise InputError(f"Select a number or a range [low, high] from that axis, not {list(items)}.")


def find_axis(axes: Sequence[Named], wanted: str | int) -> int:
    """Return the place of the axis with this name, title, number or letter (x, y or z)."""
    wanted = str(wanted)
    for names in ([axis.name for axis in axes], [axis.title for axis in axes]):
        if matching(names, wanted):
            return find_name(names, wanted, "axis")
    numbers = [str(_number(axis, place)) for place, axis in enumerate(axes)]
    if (number := _NUMBER_BY_LETTER.get(wanted.lower(), wanted)) in numbers:
        return numbers.index(number)
    known = [caption(axis, place) for place, axis in enumerate(axes)]
    raise InputError(f"There is no axis {wanted!r}. {suggest(wanted, known)}")


def find_axes(axes: Sequence[Named], wanted: Sequence[str | int]) -> list[int]:
    places = [find_axis(axes, name) for name in wanted]
    if len(set(places)) < len(places):
        raise InputError(f"An axis is named twice in {list(wanted)}.")
    return places


def matrix_axes(
    axes: Sequence[Named], truth_axis: str | Sequence[str] | None
) -> tuple[list[int], list[int]]:
    """Return the places of the axes that make a matrix's rows, and those of its columns.

    The columns are the truth. `truth_axis` names their axes, or is "x" for the first half of the
    axes, or "y" or None for the last half.
    """
    places, half = list(range(len(axes))), len(axes) // 2
    known = ", ".join(caption(axis, place) for place, axis in enumerate(axes))
    side = truth_axis.lower() if isinstance(truth_axis, str) else None
    if side in ("rows", "columns"):
        raise InputError(f"truth_axis must be x or y here, or an axis's name, not {side}.")
    if len(axes) < 2:
        raise InputError(f"A matrix needs two axes, but it has {len(axes)}.")
    if truth_axis is None or side in ("x", "y"):
        if len(axes) % 2:
            raise InputError(
                f"It has {len(axes)} axes ({known}), which do not split in halves. Name those of "
                "the truth in truth_axis, or select from one."
            )
        columns = places[:half] if side == "x" else places[half:]
    else:
        columns = find_axes(axes, [truth_axis] if isinstance(truth_axis, str) else truth_axis)
    if len(columns) == len(axes):
        raise InputError("truth_axis names all axes, and leaves none for reco.")
    return [place for place in places if place not in columns], columns


def title_of(axes: Sequence[Named], places: Sequence[int]) -> str:
    """Join the titles of the axes at `places`, leaving out defaults such as "Axis 0"."""
    titles = (axes[place].title or axes[place].name for place in places)
    return " × ".join(title for title in titles if not re.fullmatch(r"(Axis \d+)?", title))


def names_of(axes: Sequence[Named], places: Iterable[int]) -> tuple[str, ...]:
    return tuple(axes[place].name or axes[place].title for place in places)


def _level(title: str) -> str | None:
    """Return "truth" or "reco" if the title has words of that level alone."""
    words = {word.lower() for word in _WORDS.findall(title)}
    levels = [level for level, signs in _LEVEL_WORDS.items() if words & set(signs.split())]
    return levels[0] if len(levels) == 1 else None


def title_notes(reco: str, truth: str) -> list[Finding]:
    """Return a warning if the titles of a matrix's axes suggest that it is transposed.

    >>> len(title_notes("p_{T}^{gen}", "p_{T}")), len(title_notes("recoPt", "truth p_{T}"))
    (1, 0)
    """
    reco_suggests, truth_suggests = _level(reco), _level(truth)
    any_swapped = reco_suggests == "truth" or truth_suggests == "reco"
    if reco_suggests == truth_suggests or not any_swapped:
        return []
    return [
        finding(
            "transposed",
            f"The matrix's axis {truth!r} is taken as truth, and {reco!r} as reco. These titles "
            "suggest that it is transposed. Check truth_axis.",
        )
    ]
