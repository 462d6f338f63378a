"""Fill one file of an event list into histograms."""

from gpunfold.config.reading.file_sums import filled
from gpunfold.pipeline.runner import Order, run
from gpunfold.storage.provenance import describe_files


def main(order: Order) -> None:
    sums = filled(order.settings["file"], order.settings["requests"])
    order.save({"sums": sums, "files": describe_files(order.files)})


if __name__ == "__main__":
    run(main)
