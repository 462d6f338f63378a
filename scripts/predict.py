"""Evaluate the Gaussian process on another binning."""

from gpunfold.formats.tables.csv_output import write_columns
from gpunfold.inference.fitting.prediction import predicted
from gpunfold.inference.results.spectrum import table_columns
from gpunfold.pipeline.engine.runner import JobContext, run
from gpunfold.pipeline.planning.settings import PredictSettings
from gpunfold.pipeline.procedure import load_procedure
from gpunfold.storage.results import load, pack_spectrum


def main(job: JobContext[PredictSettings]) -> None:
    procedure, experiment = load_procedure(job)
    result = load(job.input("result"))
    edges = job.settings["edges"]
    spectrum = predicted(
        experiment.measurement, experiment.observation, procedure.method, result, edges
    )
    job.save(pack_spectrum(spectrum))
    write_columns(job.output("predicted.csv"), table_columns(spectrum))


if __name__ == "__main__":
    run(main)
