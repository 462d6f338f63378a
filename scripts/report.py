"""Present all analyses on one page."""

from pathlib import Path

from gpunfold.formats.atomic import write_text
from gpunfold.pipeline.outcome import load_outcome
from gpunfold.pipeline.runner import Order, run
from gpunfold.report.page import Chapter, render


def main(order: Order) -> None:
    chapters = [
        Chapter(name, load_outcome(paths), Path(paths["plots"]))
        for name, paths in order.inputs.items()
    ]
    write_text(order.path("report.html"), render(chapters))


if __name__ == "__main__":
    run(main)
