"""Loading finished artefacts, for the stages that present them."""

from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from gpunfold.config.sections.outputs import Publish
from gpunfold.inference.results.spectrum import Spectrum
from gpunfold.presentation.derived import DerivedOutcome
from gpunfold.presentation.naming import Naming, published
from gpunfold.presentation.outcome import Outcome
from gpunfold.storage.artefacts import load_arrays, load_json
from gpunfold.storage.measurements import unpack_bins, unpack_experiment
from gpunfold.storage.results import unpack_result, unpack_spectrum


def load_published(unfolded: Mapping[str, Any]) -> tuple[Spectrum, Naming]:
    """From the content of unfolded.npz."""
    publish, spectrum = Publish(**unfolded["job"]["settings"]["publish"]), unpack_spectrum(unfolded)
    naming = Naming.of(publish, spectrum.low.shape[1], unfolded["converged"])
    return published(spectrum, publish), naming


def load_outcome(paths: Iterable[Path]) -> Outcome:
    """From the artefacts of one analysis."""
    found: dict[str, Any] = {
        path.stem: load_json(path) if path.suffix == ".json" else load_arrays(path)
        for path in paths
    }
    quantity, naming = load_published(found["unfolded"])
    ml_fit = found["ml_fit"]
    return Outcome(
        experiment=unpack_experiment(found["response"]),
        result=unpack_result(found["unfolded"]),
        quantity=quantity,
        naming=naming,
        ml_fit=unpack_result(ml_fit) if ml_fit["exists"] else ml_fit["reason"],
        summary=found["summary"],
        validation=found["validation"],
        prediction=unpack_spectrum(found["predicted"]) if "predicted" in found else None,
        comparison=found.get("comparison"),
        sweep=found.get("sweep"),
    )


def load_derived(path: Path) -> DerivedOutcome:
    content = load_arrays(path)
    spectrum, summary = unpack_spectrum(content), content["summary"]
    naming = Naming.of(Publish(**content["publish"]), spectrum.low.shape[1], summary["converged"])
    parts = {name: unpack_bins(bins, "") for name, bins in content["parts"].items()}
    return DerivedOutcome(spectrum, naming, summary["operation"], parts, summary)
