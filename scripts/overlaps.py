"""Count the events that the analyses of a derived quantity share."""

from pathlib import Path

from gpunfold.pipeline.engine.runner import JobContext, run
from gpunfold.pipeline.planning.settings import OverlapsSettings
from gpunfold.reading.overlaps import EventList, read_overlaps
from gpunfold.reading.shared_data import BinnedData, read_shared_data
from gpunfold.storage.artefacts import load_artefact
from gpunfold.storage.measurements import unpack_experiment


def main(job: JobContext[OverlapsSettings]) -> None:
    if "binned" in job.settings:  # an archive holds this in place of large event files
        job.save(load_artefact(Path(job.settings["binned"])))
        return
    paths = job.inputs_by_node("response").items()
    measurements = {
        name: unpack_experiment(load_artefact(path)).measurement for name, path in paths
    }
    lists = [EventList.of(plain) for plain in job.settings["lists"]]
    data = [BinnedData.of(plain) for plain in job.settings["data"]]
    overlaps = read_overlaps(lists, measurements) + read_shared_data(data, measurements)
    job.save({"overlaps": overlaps})


if __name__ == "__main__":
    run(main)
