"""Judge the goodness of fit, closure, coverage and the bottom line."""

from dataclasses import asdict

from gpunfold.basics.findings import with_accepted
from gpunfold.basics.limits import MOST_BINS_FOR_DEFAULT_TOYS
from gpunfold.pipeline.engine.runner import JobContext, run
from gpunfold.pipeline.planning.settings import ValidateSettings
from gpunfold.pipeline.procedure import judged, load_procedure
from gpunfold.storage.artefacts import load_artefact, save_json
from gpunfold.storage.results import load
from gpunfold.storage.studies import unpack_samples, unpack_tallies
from gpunfold.validation.findings import judge
from gpunfold.validation.tally import STABLE_DIGITS, merge_chunks


def main(job: JobContext[ValidateSettings]) -> None:
    procedure, experiment = load_procedure(job)
    fit = judged(load(job.input("fit")), map(load_artefact, job.paths["refits"]))
    samples = unpack_samples(load_artefact(job.input("truths")))
    tallies = merge_chunks(unpack_tallies(load_artefact(path)) for path in job.paths["toys"])
    why_no_toys = "validation.toys is 0"
    if job.settings["toys"] is None:
        why_no_toys = (
            f"above {MOST_BINS_FOR_DEFAULT_TOYS} truth bins, validation.toys must be given"
        )
    systematics = job.settings["systematics"]
    outcome = judge(experiment, procedure.method, fit, samples, tallies, why_no_toys, systematics)
    entries = {name: value for name, value in asdict(outcome).items() if name != "internal"}
    entries["findings"] = with_accepted(outcome.findings, job.settings["accept"])
    save_json(job.output("validation.json"), entries, STABLE_DIGITS)


if __name__ == "__main__":
    run(main)
