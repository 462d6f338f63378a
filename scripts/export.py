"""Write the published quantity for HEPData, ROOT, Rivet and LaTeX."""

from collections.abc import Callable
from pathlib import Path

from gpunfold.config.sections.outputs import PlotSettings
from gpunfold.pipeline.engine.runner import JobContext, run
from gpunfold.pipeline.outcome import load_published
from gpunfold.pipeline.planning.settings import DrawingSettings
from gpunfold.presentation.exports.hepdata import write_hepdata
from gpunfold.presentation.exports.latex import write_latex
from gpunfold.presentation.exports.root import write_root
from gpunfold.presentation.exports.yoda import write_yoda
from gpunfold.storage.artefacts import load_artefact
from gpunfold.storage.measurements import unpack_experiment


def main(job: JobContext[DrawingSettings]) -> None:
    quantity, naming = load_published(load_artefact(job.input("result")))
    measurement = unpack_experiment(load_artefact(job.input("response"))).measurement
    settings = PlotSettings(**job.settings["plot"])
    writers: dict[str, Callable[[Path], None]] = {
        "table.tex": lambda path: write_latex(path, quantity, naming, settings),
        "unfolded.yoda": lambda path: write_yoda(path, quantity, naming),
        "unfolded.root": lambda path: write_root(path, quantity, measurement, naming),
        "submission.yaml": lambda path: write_hepdata(path.parent, quantity, measurement, naming),
    }
    for name, write in writers.items():
        with job.on_its_own(name) as path:
            write(path)


if __name__ == "__main__":
    run(main)
