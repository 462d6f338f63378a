"""Loading all of an analysis's artefacts."""

from collections.abc import Mapping
from pathlib import Path

from gpunfold.analysis.outcome import Outcome
from gpunfold.analysis.publishing import load_published
from gpunfold.analysis.stored_result import unpack_result, unpack_spectrum
from gpunfold.formats.artefacts import load_json
from gpunfold.pipeline.loading import load, load_measurement


def load_outcome(paths: Mapping[str, str]) -> Outcome:
    unfolded, ml_fit = load(paths["unfold"]), load(paths["ml_fit"])
    quantity, naming = load_published(unfolded)
    return Outcome(
        measurement=load_measurement(paths["response"]),
        result=unpack_result(unfolded),
        quantity=quantity,
        naming=naming,
        ml_fit=unpack_result(ml_fit) if ml_fit["exists"] else ml_fit["reason"],
        summary=load_json(Path(paths["unfold"]).with_name("summary.json")),
        validation=load_json(Path(paths["validate"])),
        prediction=unpack_spectrum(load(paths["predict"])) if "predict" in paths else None,
        comparison=load_json(Path(paths["compare"])) if "compare" in paths else None,
        sweep=load_json(Path(paths["sweep"])) if "sweep" in paths else None,
    )
