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
# Changes to mplhep's ROOT style, whose sizes are meant for larger figures.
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
    """Return text that matplotlib shows as it is, even with dollar signs.

    The text is wrapped at `width` and cut after two lines. A wide one keeps its unit in brackets.
    """
    unit = re.search(r" \[[^][]{1,20}\]$", text)
    ending = "…" + (unit[0] if unit and width > 30 else "")
    return textwrap.fill(text, width, max_lines=2, placeholder=ending).replace("$", r"\$")


def length(text: str) -> int:
    """Return about how many characters the text's longest line shows once it is typeset."""
    # Fonts and markup take no room, and a macro such as \alpha takes that of one character.
    visible = re.sub(r"\\math\w\w|[$^_{}]|(?<=\\[a-z])[a-z]+|\\", "", text)
    return max(map(len, visible.split("\n")))


def label_y(axes: Axes, text: str, size: float | None = None, room: int = 40) -> None:
    """Label the vertical axis, in a smaller font if the text has more than `room` characters."""
    shrink = max(min(room / max(length(text), 1), 1), 0.65)
    axes.set_ylabel(text, fontsize=shrink * float(size or axes.yaxis.label.get_fontsize()))


def styles() -> Iterator[dict[str, Any]]:
    """Return an endless cycle of line styles: all colours solid, then dashed, then dotted."""
    return itertools.cycle(
        {"color": colour, "linestyle": dashes} for dashes in ("-", "--", ":") for colour in COLOURS
    )


def legend(axes: Axes, **options: Any) -> None:
    """Draw the legend. Labels are passed explicitly, or matplotlib would hide those like "_a"."""
    artists = (*axes.containers, *axes.patches, *axes.lines)
    handles: list[Any] = [artist for artist in artists if _labelled(artist)]
    axes.legend(handles, [handle.get_label() for handle in handles], **options)


def _labelled(handle: Any) -> bool:
    """Return whether an artist has a label other than those that matplotlib makes up."""
    label = handle.get_label()
    return bool(label) and not label.startswith(("_child", "_container", "_nolegend"))
