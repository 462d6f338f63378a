"""Present all analyses on one page."""

from gpunfold.formats.atomic import write_text
from gpunfold.pipeline.outcome import load_derived, load_outcome
from gpunfold.pipeline.runner import Order, run
from gpunfold.presentation.report.page import Chapter, DerivedChapter, render


def main(order: Order) -> None:
    chapters, folders, derived = [], order.inputs_by_node("plots"), order.inputs_by_node("derived")
    for name, plots in folders.items():
        if name in derived:
            continue
        artefacts = [path for path in order.paths["artefacts"] if path.parent == plots.parent]
        chapters.append(Chapter(name, load_outcome(artefacts), plots))
    further = [DerivedChapter(n, load_derived(path), folders[n]) for n, path in derived.items()]
    write_text(order.output("report.html"), render(chapters, further))


if __name__ == "__main__":
    run(main)
