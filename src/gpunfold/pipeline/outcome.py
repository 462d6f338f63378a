"""Loading finished artefacts, for the stages that present them."""

from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from gpunfold.config.sections.outputs import Publish
from gpunfold.inference.results.spectrum import Spectrum
from gpunfold.presentation.derived import DerivedOutcome
from gpunfold.presentation.naming import Naming, published
from gpunfold.presentation.outcome import Outcome
from gpunfold.storage.artefacts import load_artefact, load_json
from gpunfold.storage.measurements import unpack_bins, unpack_experiment
from gpunfold.storage.results import stored_findings, unpack_result, unpack_spectrum


def load_published(unfolded: Mapping[str, Any]) -> tuple[Spectrum, Naming]:
    """Return the published quantity and its names, from the content of unfolded.npz."""
    publish = Publish(**unfolded["job"]["settings"]["publish"])
    spectrum = unpack_spectrum(unfolded)
    naming = Naming.of(publish, spectrum.low.shape[1], stored_findings(unfolded))
    return published(spectrum, publish), naming


def load_outcome(paths: Iterable[Path]) -> Outcome:
    """Return all that the figures and the report show of one analysis, from its artefacts."""
    contents: dict[str, Any] = {
        path.stem: load_json(path) if path.suffix == ".json" else load_artefact(path)
        for path in paths
    }
    quantity, naming = load_published(contents["unfolded"])
    ml_fit = contents["ml_fit"]
    return Outcome(
        experiment=unpack_experiment(contents["response"]),
        result=unpack_result(contents["unfolded"]),
        quantity=quantity,
        naming=naming,
        ml_fit=unpack_result(ml_fit) if ml_fit["exists"] else ml_fit["reason"],
        summary=contents["summary"],
        validation=contents["validation"],
        prediction=unpack_spectrum(contents["predicted"]) if "predicted" in contents else None,
        comparison=contents.get("comparison"),
        sweep=contents.get("sweep"),
    )


def load_derived(path: Path) -> DerivedOutcome:
    """Return all that the figures and the report show of a derived quantity, from derived.npz."""
    content = load_artefact(path)
    spectrum = unpack_spectrum(content)
    summary = content["summary"]
    naming = Naming.of(
        Publish(**content["publish"]), spectrum.low.shape[1], stored_findings(summary)
    )
    parts = {name: unpack_bins(bins, "") for name, bins in content["parts"].items()}
    return DerivedOutcome(spectrum, naming, summary["operation"], parts, summary)
