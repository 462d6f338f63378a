"""Count the events that the analyses of a derived quantity share."""

from pathlib import Path

from gpunfold.config.reading.overlaps import EventList, read_overlaps
from gpunfold.config.reading.shared_data import BinnedData, read_shared_data
from gpunfold.pipeline.runner import Order, run
from gpunfold.storage.artefacts import load_arrays
from gpunfold.storage.measurements import unpack_experiment


def main(order: Order) -> None:
    if "binned" in order.settings:  # an archive holds this in place of large event files
        order.save(load_arrays(Path(order.settings["binned"])))
        return
    paths = order.inputs_by_node("response").items()
    measurements = {name: unpack_experiment(load_arrays(path)).measurement for name, path in paths}
    lists = [EventList.of(plain) for plain in order.settings["lists"]]
    data = [BinnedData.of(plain) for plain in order.settings["data"]]
    overlaps = read_overlaps(lists, measurements) + read_shared_data(data, measurements)
    order.save({"overlaps": overlaps})


if __name__ == "__main__":
    run(main)
