"""Writing a finished figure. Left to itself, matplotlib spends most of that time on ticks."""

from pathlib import Path
from typing import Any

from matplotlib import markers, rcParams, ticker
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

# The markers that point into the frame, from its lower or left side and from the opposite one.
_INWARD: dict[str, tuple[Any, Any]] = {
    "x": (markers.TICKUP, markers.TICKDOWN),
    "y": (markers.TICKRIGHT, markers.TICKLEFT),
}


def save(figure: Figure, stem: Path) -> None:
    """Write the figure as PNG and PDF. The PDF has no date, so that reruns give the same file."""
    for axes in figure.axes:
        if axes.get_label() != "<colorbar>":
            _merge_minor_ticks(axes)
    figure.savefig(stem.with_suffix(".png"), pil_kwargs={"compress_level": 4})
    figure.savefig(stem.with_suffix(".pdf"), metadata={"CreationDate": None})


def _merge_minor_ticks(axes: Axes) -> None:
    """Replace unlabelled minor ticks, five artists each, by one row of markers on each side."""
    for name, axis, transform in (
        ("x", axes.xaxis, axes.get_xaxis_transform()),
        ("y", axes.yaxis, axes.get_yaxis_transform()),
    ):
        low, high = sorted(axis.get_view_interval())
        places = [place for place in axis.get_minorticklocs() if low <= place <= high]
        labels = axis.get_minor_formatter().format_ticks(places)
        if any(labels):
            continue
        axis.set_minor_locator(ticker.NullLocator())
        for side, marker in enumerate(_INWARD[name]):
            across = [side] * len(places)
            x, y = (places, across) if name == "x" else (across, places)
            row = Line2D(
                x,
                y,
                marker=marker,
                markersize=rcParams["xtick.minor.size"],
                markeredgewidth=rcParams["xtick.minor.width"],
                color="black",
                linestyle="",
                transform=transform,
                zorder=2.5,
            )
            axes.add_artist(row)
