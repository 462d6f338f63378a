"""Write the published quantity for HEPData, ROOT and LaTeX."""

from gpunfold.analysis.publishing import load_published
from gpunfold.formats.hepdata_export import write_hepdata
from gpunfold.formats.latex_export import write_latex
from gpunfold.formats.root_export import write_root
from gpunfold.pipeline.loading import load, load_measurement
from gpunfold.pipeline.runner import Order, run


def main(order: Order) -> None:
    quantity, naming = load_published(load(order.inputs["unfold"]))
    problem = load_measurement(order.inputs["response"]).problem
    write_hepdata(order.path("hepdata"), quantity, problem, naming)
    write_root(order.path("unfolded.root"), quantity, problem, naming)
    write_latex(order.path("table.tex"), quantity, naming)


if __name__ == "__main__":
    run(main)
