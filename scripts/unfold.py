"""Add the systematics to the tuned fit, compare with theory, and write the tables."""

from dataclasses import replace

from gpunfold.analysis.fitting import combine
from gpunfold.analysis.publishing import compare_predictions, published, read_predictions
from gpunfold.analysis.stored_result import pack_result, unpack_result
from gpunfold.analysis.summary import summarise, write_tables
from gpunfold.config.outputs import Publish
from gpunfold.formats.artefacts import save_json
from gpunfold.pipeline.loading import load, load_result
from gpunfold.pipeline.runner import Order, run


def main(order: Order) -> None:
    inputs, publish = order.inputs, Publish(**order.settings["publish"])
    scan = load(inputs["scan"])
    refits = {
        name: {direction: load_result(path) for direction, path in paths.items()}
        for name, paths in inputs["refits"].items()
    }
    result = combine(unpack_result(scan), order.settings["normalisations"], refits)
    notes = [
        f"The variation {name} {direction}: {remark}"
        for name, paths in inputs["variations"].items()
        for direction, path in paths.items()
        for remark in load(path)["remarks"]
    ]
    quantity = published(result, publish)
    theory = compare_predictions(quantity, read_predictions(result._bins, publish, notes), notes)
    result = replace(result, warnings=(*result.warnings, *notes))
    order.save(pack_result(result) | {"theory": theory})
    write_tables(order.path(""), result, quantity)
    summary = summarise(result, theory, load(inputs["response"]), scan["job"], order.stamp)
    save_json(order.path("summary.json"), summary)


if __name__ == "__main__":
    run(main)
