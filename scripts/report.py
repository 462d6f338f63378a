"""Present all analyses on one page."""

from gpunfold.formats.files.atomic import write_text
from gpunfold.pipeline.engine.runner import JobContext, run
from gpunfold.pipeline.outcome import load_derived, load_outcome
from gpunfold.pipeline.planning.settings import ReportSettings
from gpunfold.presentation.report.page import Chapter, DerivedChapter, render


def main(job: JobContext[ReportSettings]) -> None:
    chapters, folders, derived = [], job.inputs_by_node("plots"), job.inputs_by_node("derived")
    for name, plots in folders.items():
        if name in derived:
            continue
        artefacts = [path for path in job.paths["artefacts"] if path.parent == plots.parent]
        chapters.append(Chapter(name, load_outcome(artefacts), plots))
    further = [DerivedChapter(n, load_derived(path), folders[n]) for n, path in derived.items()]
    write_text(job.output("report.html"), render(chapters, further))


if __name__ == "__main__":
    run(main)
