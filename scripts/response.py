"""Bin the toy events, or read the user's files, into the measurement and its data."""

from pathlib import Path

from gpunfold.config.sections.binning import Binnings, Flow
from gpunfold.config.sections.inputs import setup_of
from gpunfold.config.sections.toy import Toy
from gpunfold.model.channel import SINGLE
from gpunfold.pipeline.engine.runner import JobContext, run
from gpunfold.pipeline.planning.settings import ResponseSettings
from gpunfold.reading.analysis import read_experiment
from gpunfold.storage.artefacts import load_artefact
from gpunfold.storage.measurements import pack_experiment
from gpunfold.storage.provenance import describe_files


def main(job: JobContext[ResponseSettings]) -> None:
    settings = job.settings
    binning, flow = Binnings(**settings["binning"]), Flow(**settings["flow"])
    if "binned" in settings:  # an archive holds this in place of large event files
        content = load_artefact(Path(settings["binned"]))
    elif "inputs" in settings or "channels" in settings:
        setup = setup_of(settings.get("channels") or {SINGLE: settings["inputs"]})
        content = pack_experiment(read_experiment(setup, binning, flow, job.stored_sums))
        # A `fill` job has stored the description of the one file that it read.
        filled = [job.fills(file)[0]["files"][0] for file in job.needs.get("fill", ())]
        content["origin"] = {"files": [*describe_files(job.files), *filled]}
    else:
        from gpunfold.reading.toy import bin_events

        events = load_artefact(job.input("events"))
        origin = events.pop("job")["settings"]
        content = pack_experiment(bin_events(Toy(**origin["toy"]), events, binning, flow))
        content["origin"] = origin
    # The numbers of truth and reco bins, by which later jobs ask for their resources.
    job.facts["bins"] = content["response"].shape[::-1]
    job.save(content)


if __name__ == "__main__":
    run(main)
