"""Draw every figure of an analysis."""

from gpunfold.config.sections.outputs import PlotSettings
from gpunfold.pipeline.engine.runner import JobContext, run
from gpunfold.pipeline.outcome import load_outcome
from gpunfold.pipeline.planning.settings import DrawingSettings
from gpunfold.presentation.plots.gallery import draw_all


def main(job: JobContext[DrawingSettings]) -> None:
    outcome = load_outcome(job.paths["artefacts"])
    draw_all(job.output("plots"), outcome, PlotSettings(**job.settings["plot"]))


if __name__ == "__main__":
    run(main)
