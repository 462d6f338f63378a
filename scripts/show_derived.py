"""Draw a derived quantity, and write it for HEPData and LaTeX."""

from gpunfold.config.sections.outputs import PlotSettings
from gpunfold.pipeline.engine.runner import JobContext, run
from gpunfold.pipeline.outcome import load_derived
from gpunfold.pipeline.planning.settings import DrawingSettings
from gpunfold.presentation.exports.hepdata import write_hepdata
from gpunfold.presentation.exports.latex import write_latex
from gpunfold.presentation.plots.derived import draw_derived


def main(job: JobContext[DrawingSettings]) -> None:
    outcome = load_derived(job.input("derived"))
    settings = PlotSettings(**job.settings["plot"])
    write_latex(job.output("table.tex"), outcome.spectrum, outcome.naming, settings, outcome.parts)
    hepdata_folder = job.output("submission.yaml").parent
    write_hepdata(hepdata_folder, outcome.spectrum, None, outcome.naming, outcome.parts)
    draw_derived(job.output("plots"), outcome, settings)


if __name__ == "__main__":
    run(main)
