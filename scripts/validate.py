"""Judge closure, coverage and the bottom line."""

from dataclasses import asdict

from gpunfold.basics.limits import MOST_BINS_FOR_DEFAULT_TOYS
from gpunfold.pipeline.engine.runner import JobContext, run
from gpunfold.pipeline.planning.settings import ValidateSettings
from gpunfold.pipeline.procedure import load_procedure
from gpunfold.storage.artefacts import load_artefact, save_json
from gpunfold.storage.results import load
from gpunfold.storage.studies import unpack_samples, unpack_tallies
from gpunfold.validation.findings import judge
from gpunfold.validation.tally import STABLE_DIGITS, merge_chunks


def main(job: JobContext[ValidateSettings]) -> None:
    procedure, experiment = load_procedure(job)
    fit = load(job.input("fit"))
    samples = unpack_samples(load_artefact(job.input("truths")))
    tallies = merge_chunks(unpack_tallies(load_artefact(path)) for path in job.paths["toys"])
    why_no_toys = "validation.toys is 0"
    if job.settings["toys"] is None:
        why_no_toys = (
            f"above {MOST_BINS_FOR_DEFAULT_TOYS} truth bins, validation.toys must be given"
        )
    systematics = job.settings["systematics"]
    findings = judge(experiment, procedure.method, fit, samples, tallies, why_no_toys, systematics)
    entries = {name: value for name, value in asdict(findings).items() if name != "internal"}
    save_json(job.output("validation.json"), entries, STABLE_DIGITS)


if __name__ == "__main__":
    run(main)
