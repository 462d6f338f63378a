"""Add the systematics to the fit, compare with theory, and write the tables."""

from dataclasses import replace

from gpunfold.config.outputs import Publish
from gpunfold.config.reading.theory import read_predictions
from gpunfold.inference.systematics import Outside, Refit, Scatter, combined, joined_scatter
from gpunfold.methods.registry import method_from_settings
from gpunfold.pipeline.loading import normalisations_of
from gpunfold.pipeline.runner import Order, run
from gpunfold.presentation.published import compare_predictions, published
from gpunfold.presentation.tables import summarise, write_tables
from gpunfold.storage.artefacts import load_arrays, save_json
from gpunfold.storage.measurements import unpack_experiment
from gpunfold.storage.provenance import describe_files, versions
from gpunfold.storage.results import pack_result, unpack_result


def main(order: Order) -> None:
    settings, publish = order.settings, Publish(**order.settings["publish"])
    fit, response = load_arrays(order.input("fit")), load_arrays(order.input("response"))
    found: dict[str, Outside] = dict(normalisations_of(settings))
    scatters: dict[str, list[Scatter]] = {}
    for batch in map(load_arrays, order.paths["refits"]):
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
    order.save(pack_result(result) | {"theory": theory})
    write_tables(order.folder, unpack_experiment(response), result, quantity)
    stages = {"response": response["job"], "scan": fit["job"], "unfold": order.stamp}
    origin = dict(response["origin"])
    if order.files:  # the predictions
        known = {file["path"] for file in origin.get("files", ())}
        further = describe_files(name for name in order.files if name not in known)
        origin["files"] = [*origin.get("files", ()), *further]
    summary = summarise(result, theory) | {
        "outside_fit": [
            name for name in outside if name in result.sources and name not in fit["nuisances"]
        ],
        "provenance": {"versions": versions(), **origin, "stages": stages},
    }
    save_json(order.output("summary.json"), summary)


if __name__ == "__main__":
    run(main)
