"""Draw every figure of an analysis."""

from gpunfold.config.outputs import PlotSettings
from gpunfold.pipeline.outcome import load_outcome
from gpunfold.pipeline.runner import Order, run
from gpunfold.presentation.plots.gallery import draw_all


def main(order: Order) -> None:
    outcome, settings = load_outcome(order.paths["artefacts"]), order.settings["plot"]
    draw_all(order.output("plots"), outcome, PlotSettings(**settings))


if __name__ == "__main__":
    run(main)
