"""Draw a derived quantity, and write it for HEPData and LaTeX."""

from gpunfold.config.outputs import PlotSettings
from gpunfold.pipeline.outcome import load_derived
from gpunfold.pipeline.runner import Order, run
from gpunfold.presentation.exports.hepdata import write_hepdata
from gpunfold.presentation.exports.latex import write_latex
from gpunfold.presentation.plots.derived import draw_derived


def main(order: Order) -> None:
    outcome = load_derived(order.input("derived"))
    settings = PlotSettings(**order.settings["plot"])
    write_latex(
        order.output("table.tex"), outcome.spectrum, outcome.naming, settings, outcome.parts
    )
    record = order.output("submission.yaml").parent
    write_hepdata(record, outcome.spectrum, None, outcome.naming, outcome.parts)
    draw_derived(order.output("plots"), outcome, settings)


if __name__ == "__main__":
    run(main)
