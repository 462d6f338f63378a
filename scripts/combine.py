"""Add the systematics to the fit, compare with theory, and write the tables."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from gpunfold.basics.findings import Finding, with_accepted
from gpunfold.config.sections.outputs import Publish
from gpunfold.inference.fitting.combination import combined
from gpunfold.pipeline.engine.runner import JobContext, run
from gpunfold.pipeline.planning.settings import CombineSettings
from gpunfold.pipeline.procedure import judged, load_outside
from gpunfold.presentation.naming import compare_predictions, published
from gpunfold.presentation.tables import summarise, write_tables
from gpunfold.reading.theory import read_predictions
from gpunfold.storage.artefacts import load_artefact, save_json
from gpunfold.storage.measurements import unpack_experiment
from gpunfold.storage.provenance import describe_files, versions
from gpunfold.storage.results import pack_result, unpack_result


def _origin(response: Mapping[str, Any], predictions: list[str]) -> dict[str, Any]:
    """Return the record of where the inputs came from, with the files of the predictions."""
    origin = dict(response["origin"])
    if predictions:
        known = {file["path"] for file in origin.get("files", ())}
        further = describe_files(name for name in predictions if name not in known)
        origin["files"] = [*origin.get("files", ()), *further]
    return origin


def main(job: JobContext[CombineSettings]) -> None:
    publish = Publish(**job.settings["publish"])
    fit, response = load_artefact(job.input("fit")), load_artefact(job.input("response"))
    refits = [load_artefact(path) for path in job.paths["refits"]]
    outside = load_outside(job.settings, refits)
    result = combined(judged(unpack_result(fit), refits), outside, job.settings["groups"])

    notes: list[Finding] = []
    quantity = published(result, publish)
    experiment = unpack_experiment(response)
    predictions = read_predictions(experiment.measurement, publish, notes)
    theory = compare_predictions(quantity, predictions)
    accepted = job.settings.get("accept", {})
    result = replace(result, findings=with_accepted([*result.findings, *notes], accepted))
    job.save(pack_result(result) | {"theory": theory})
    write_tables(job.folder, experiment, result, quantity)

    stages = {"response": response["job"], "scan": fit["job"], "unfold": job.stamp}
    summary = summarise(result, theory) | {
        "outside_fit": [
            name for name in outside if name in result.sources and name not in fit["nuisances"]
        ],
        "provenance": {"versions": versions(), **_origin(response, job.files), "stages": stages},
    }
    save_json(job.output("summary.json"), summary)


if __name__ == "__main__":
    run(main)
