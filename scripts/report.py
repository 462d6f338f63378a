"""Present all analyses on one page."""

from gpunfold.formats.files.atomic import write_text
from gpunfold.pipeline.engine.runner import JobContext, run
from gpunfold.pipeline.installation import FINDINGS_PAGE
from gpunfold.pipeline.outcome import load_derived, load_outcome
from gpunfold.pipeline.planning.settings import ReportSettings
from gpunfold.presentation.report.page import Chapter, DerivedChapter, render


def main(job: JobContext[ReportSettings]) -> None:
    plot_folders = job.inputs_by_node("plots")
    derived = job.inputs_by_node("derived")
    chapters = []
    for name, plots in plot_folders.items():
        if name in derived:
            continue
        artefacts = [path for path in job.paths["artefacts"] if path.parent == plots.parent]
        chapters.append(Chapter(name, load_outcome(artefacts), plots))
    derived_chapters = [
        DerivedChapter(name, load_derived(path), plot_folders[name])
        for name, path in derived.items()
    ]
    findings_page = FINDINGS_PAGE.read_text(encoding="utf-8")
    write_text(job.output("report.html"), render(chapters, derived_chapters, findings_page))


if __name__ == "__main__":
    run(main)
