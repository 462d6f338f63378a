"""Derive a quantity from the results of analyses, with their correlations."""

from gpunfold.config.sections.derived import Derived
from gpunfold.config.sections.outputs import Publish
from gpunfold.inference.joint.shared_events import Analysed, Overlap, Sample, event_crosses
from gpunfold.inference.joint.terms import evaluated, rows_of, stacked, terms_of
from gpunfold.inference.results.spectrum import labelled
from gpunfold.model.labels import Labels
from gpunfold.pipeline.engine.runner import JobContext, run
from gpunfold.pipeline.planning.settings import DeriveSettings
from gpunfold.presentation.derived import quantities_of
from gpunfold.presentation.naming import published
from gpunfold.presentation.tables import summarise_derived, write_derived_tables
from gpunfold.storage.artefacts import load_artefact, save_json
from gpunfold.storage.measurements import pack_bins, unpack_experiment
from gpunfold.storage.provenance import versions
from gpunfold.storage.results import pack_spectrum, unpack_result

# The keys of `publish` that name and describe the quantity in figures and exports.
_NAMING_KEYS = ("name", "unit", "axes", "description", "keywords", "qualifiers")


def _load_analyses(
    job: JobContext[DeriveSettings],
) -> tuple[dict[str, Analysed], dict[str, Publish]]:
    """Return the analyses that the quantity rests on, and their `publish` sections, by name."""
    analyses, publish = {}, {}
    responses = job.inputs_by_node("response")
    for name, path in job.inputs_by_node("results").items():
        content = load_artefact(path)
        experiment = unpack_experiment(load_artefact(responses[name]))
        result = labelled(unpack_result(content), Labels(names=experiment.measurement.truth_names))
        publish[name] = Publish(**content["job"]["settings"]["publish"])
        analyses[name] = Analysed(experiment.measurement, result, published(result, publish[name]))
    return analyses, publish


def main(job: JobContext[DeriveSettings]) -> None:
    analyses, publish = _load_analyses(job)
    overlaps = [
        Overlap(Sample(*first), Sample(*second), *sums)
        for path in job.paths["overlaps"]
        for first, second, *sums in load_artefact(path)["overlaps"]
    ]
    spectra = {name: analysis.quantity for name, analysis in analyses.items()}
    definitions = {name: Derived(**plain) for name, plain in job.settings["definitions"].items()}
    # The job's quantity is the last one, after those that it is derived from.
    *_, definition = definitions.values()
    *_, quantity = quantities_of(definitions, terms_of(spectra), publish).values()
    joint_spectrum = stacked(spectra, event_crosses(overlaps, analyses))
    spectrum = evaluated(quantity.term, joint_spectrum, list(rows_of(spectra).values()))
    summary = summarise_derived(definition, analyses, overlaps)
    job.save(
        pack_spectrum(spectrum)
        | {
            "publish": {key: quantity.publish.plain().get(key) for key in _NAMING_KEYS},
            "parts": {name: pack_bins(bins, "") for name, bins in quantity.parts.items()},
            "summary": summary,
        }
    )
    write_derived_tables(job.folder, spectrum, quantity.parts)
    provenance = {"versions": versions(), "stages": {"derive": job.stamp}}
    save_json(job.output("summary.json"), summary | {"provenance": provenance})


if __name__ == "__main__":
    run(main)
