"""Add the systematics to the fit, compare with theory, and write the tables."""

from dataclasses import replace

from gpunfold.config.sections.outputs import Publish
from gpunfold.inference.fitting.combination import Outside, Refit, Scatter, combined, joined_scatter
from gpunfold.methods.registry import method_from_settings
from gpunfold.pipeline.engine.runner import JobContext, run
from gpunfold.pipeline.loading import normalisations_of
from gpunfold.presentation.naming import compare_predictions, published
from gpunfold.presentation.tables import summarise, write_tables
from gpunfold.reading.theory import read_predictions
from gpunfold.storage.artefacts import load_arrays, save_json
from gpunfold.storage.measurements import unpack_experiment
from gpunfold.storage.provenance import describe_files, versions
from gpunfold.storage.results import pack_result, unpack_result


def main(job: JobContext) -> None:
    settings, publish = job.settings, Publish(**job.settings["publish"])
    fit, response = load_arrays(job.input("fit")), load_arrays(job.input("response"))
    found: dict[str, Outside] = dict(normalisations_of(settings))
    scatters: dict[str, list[Scatter]] = {}
    for batch in map(load_arrays, job.paths["refits"]):
        found |= {name: Refit(**refit) for name, refit in batch["refits"].items()}
        for name, scatter in batch["scatters"].items():
            scatters.setdefault(name, []).append(Scatter(**scatter))
    found |= {name: joined_scatter(parts) for name, parts in scatters.items()}
    outside = {name: found[name] for name in settings["systematics"]}
    result = combined(
        unpack_result(fit), outside, method_from_settings(settings["method"]), settings["groups"]
    )

    notes: list[str] = []
    quantity = published(result, publish)
    predictions = read_predictions(result.internal.bins, publish, notes)
    theory = compare_predictions(quantity, predictions)
    result = replace(result, warnings=(*result.warnings, *notes))
    job.save(pack_result(result) | {"theory": theory})
    write_tables(job.folder, unpack_experiment(response), result, quantity)
    stages = {"response": response["job"], "scan": fit["job"], "unfold": job.stamp}
    origin = dict(response["origin"])
    if job.files:  # the predictions
        known = {file["path"] for file in origin.get("files", ())}
        further = describe_files(name for name in job.files if name not in known)
        origin["files"] = [*origin.get("files", ()), *further]
    summary = summarise(result, theory) | {
        "outside_fit": [
            name for name in outside if name in result.sources and name not in fit["nuisances"]
        ],
        "provenance": {"versions": versions(), **origin, "stages": stages},
    }
    save_json(job.output("summary.json"), summary)


if __name__ == "__main__":
    run(main)
