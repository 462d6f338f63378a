"""Bin the toy events, or read the user's files, into the problem and its data."""

from pathlib import Path

from gpunfold.analysis.provenance import describe_files
from gpunfold.analysis.reading import measurement_from_settings
from gpunfold.analysis.stored_measurement import pack_measurement
from gpunfold.config.binning import Binnings, Flow
from gpunfold.config.toy import Toy
from gpunfold.formats.artefacts import load_arrays
from gpunfold.pipeline.runner import Order, run


def main(order: Order) -> None:
    settings = order.settings
    if "binned" in settings:  # an archive holds this in place of large event files
        content = load_arrays(Path(settings["binned"]))
    elif "inputs" in settings:
        content = pack_measurement(measurement_from_settings(settings))
        content["origin"] = {"files": describe_files(order.files)}
    else:
        from gpunfold.analysis.from_toy import bin_events

        events = load_arrays(Path(order.inputs["events"]))
        origin = events.pop("job")["settings"]
        binning, flow = Binnings(**settings["binning"]), Flow(**settings["flow"])
        content = pack_measurement(bin_events(Toy(**origin["toy"]), events, binning, flow))
        content["origin"] = origin
    order.facts["bins"] = content["response"].shape[::-1]
    order.save(content)


if __name__ == "__main__":
    run(main)
