"""Present all analyses on one page."""

from gpunfold.formats.atomic import write_text
from gpunfold.pipeline.outcome import load_outcome
from gpunfold.pipeline.runner import Order, run
from gpunfold.presentation.report.page import Chapter, render


def main(order: Order) -> None:
    chapters = []
    for name, plots in order.inputs_by_node("plots").items():
        artefacts = [path for path in order.paths["artefacts"] if path.parent == plots.parent]
        chapters.append(Chapter(name, load_outcome(artefacts), plots))
    write_text(order.output("report.html"), render(chapters))


if __name__ == "__main__":
    run(main)
