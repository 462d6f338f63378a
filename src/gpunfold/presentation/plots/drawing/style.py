"""Colours, sizes and legends."""

import itertools
import re
import textwrap
from collections.abc import Iterator
from typing import Any

import mplhep
from matplotlib.axes import Axes

# Petroff's colours, which stay apart with colour-blindness and in grey.
COLOURS = ("#3f90da", "#bd1f01", "#ffa90e", "#832db6", "#717581", "#a96b59", "#92dadd", "#b9ac70")
BLUE, RED, ORANGE, _, GREY = COLOURS[:5]
_SIZES = {
    "font.size": 13,
    "axes.labelsize": 14,
    "xtick.labelsize": 12,
    "ytick.labelsize": 12,
    "legend.fontsize": 11,
    "legend.handlelength": 1.6,
    "axes.linewidth": 1,
    "lines.linewidth": 1.6,
    "savefig.bbox": "standard",
    "savefig.dpi": 120,
    "axes.formatter.limits": (-3, 5),
    "pdf.fonttype": 42,
    **{f"{axis}tick.major.size": 7 for axis in "xy"},
    **{f"{axis}tick.minor.size": 3.5 for axis in "xy"},
}
STYLE = [mplhep.style.ROOT, _SIZES, {"font.family": ["TeX Gyre Heros", "DejaVu Sans"]}]


def literal(text: str, width: int = 60) -> str:
    """Text that matplotlib shows as it is, even with dollar signs."""
    unit = re.search(r" \[[^][]{1,20}\]$", text)
    ending = "…" + (unit[0] if unit and width > 30 else "")
    return textwrap.fill(text, width, max_lines=2, placeholder=ending).replace("$", r"\$")


def length(text: str) -> int:
    """About how many characters its longest line shows."""
    return max(map(len, re.sub(r"\\math\w\w|[$^_{}]|(?<=\\[a-z])[a-z]+|\\", "", text).split("\n")))


def label_y(axes: Axes, text: str, size: float | None = None, room: int = 40) -> None:
    """Smaller if it has more characters than there is `room` for."""
    shrink = max(min(room / max(length(text), 1), 1), 0.65)
    axes.set_ylabel(text, fontsize=shrink * float(size or axes.yaxis.label.get_fontsize()))


def styles() -> Iterator[dict[str, Any]]:
    return itertools.cycle(
        {"color": colour, "linestyle": dashes} for dashes in ("-", "--", ":") for colour in COLOURS
    )


def legend(axes: Axes, **options: Any) -> None:
    """Labels are passed on explicitly, since matplotlib would hide one that starts with _."""
    handles: list[Any] = [h for h in (*axes.containers, *axes.patches, *axes.lines) if _labelled(h)]
    axes.legend(handles, [h.get_label() for h in handles], **options)


def _labelled(handle: Any) -> bool:
    label = handle.get_label()
    return bool(label) and not label.startswith(("_child", "_container", "_nolegend"))
