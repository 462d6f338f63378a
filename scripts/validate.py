"""Judge closure, coverage and the bottom line."""

from gpunfold.analysis.judging import judge
from gpunfold.analysis.toy_study import STABLE_DIGITS, merge_chunks
from gpunfold.formats.artefacts import save_json
from gpunfold.pipeline.loading import load, load_each, load_measurement, load_result
from gpunfold.pipeline.runner import Order, run


def main(order: Order) -> None:
    inputs = order.inputs
    measurement, result = load_measurement(inputs["response"]), load_result(inputs["scan"])
    tallies = merge_chunks(load_each(inputs["toys"]))
    findings = judge(measurement, result, load(inputs["truths"]), tallies, order.settings)
    save_json(order.path("validation.json"), findings, STABLE_DIGITS)


if __name__ == "__main__":
    run(main)
