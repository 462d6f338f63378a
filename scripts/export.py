"""Write the published quantity for HEPData, ROOT, Rivet and LaTeX."""

from gpunfold.pipeline.outcome import load_published
from gpunfold.pipeline.runner import Order, run
from gpunfold.presentation.exports.hepdata import write_hepdata
from gpunfold.presentation.exports.latex import write_latex
from gpunfold.presentation.exports.root import write_root
from gpunfold.presentation.exports.yoda import write_yoda
from gpunfold.storage.artefacts import load_arrays
from gpunfold.storage.measurements import unpack_experiment


def main(order: Order) -> None:
    quantity, naming = load_published(load_arrays(order.input("result")))
    measurement = unpack_experiment(load_arrays(order.input("response"))).measurement
    write_hepdata(order.output("submission.yaml").parent, quantity, measurement, naming)
    write_root(order.output("unfolded.root"), quantity, measurement, naming)
    write_yoda(order.output("unfolded.yoda"), quantity, naming)
    write_latex(order.output("table.tex"), quantity, naming)


if __name__ == "__main__":
    run(main)
