"""Draw every figure of an analysis."""

from gpunfold.config.outputs import PlotSettings
from gpunfold.pipeline.outcome import load_outcome
from gpunfold.pipeline.runner import Order, run
from gpunfold.plots.gallery import draw_all


def main(order: Order) -> None:
    draw_all(
        order.path("plots"), load_outcome(order.inputs), PlotSettings(**order.settings["plot"])
    )


if __name__ == "__main__":
    run(main)
