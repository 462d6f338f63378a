"""How the release that made an archive differs from this one: its defaults, and its faults."""

import json
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from gpunfold.config.merging import merged
from gpunfold.config.sections.inputs import Inputs
from gpunfold.config.sections.sources import MatrixSource, sources_in
from gpunfold.config.study import Study
from gpunfold.formats.binned import ZERO_VARIANCES_NOTE
from gpunfold.gp.misfit import MISFIT_NOTE
from gpunfold.methods.maximum_likelihood.minuit import BOUND_NOTE
from gpunfold.model.assembly.observing import ERROR_BARS_NOTE, SCALED_NOTE

# What `verify` compares. The result's values and covariance feed all the rest.
RESULT, REFOLDED, TOYS, COMPARISON = "result", "refolded", "toys", "comparison"
_SOURCES = (
    "FileSource",
    "HistogramSource",
    "RecoSource",
    "BackgroundSource",
    "MatrixSource",
    "CovarianceSource",
    "EventSource",
)
# For each setting that is newer than format 1, the value that does what was done without it.
_BEFORE_THEY_EXISTED: dict[str, dict[str, Any]] = {
    "Validation": {"systematics": False, "within_bins": False, "clear_bump": False},
    "Inputs": {"likelihood": "auto"},
    "ChannelInputs": {"likelihood": "auto", "fakes": "scaled", "mc_statistics": True},
    **{name: {"strict": False} for name in _SOURCES},
    "SystematicCovariance": {
        "strict": False,
        "scale": 1.0,
        "ignore_edges": False,
        "relative": False,
    },
    "Derived": {"shared_events": True, "description": ""},
    "Analysis": {"interpolation": "linear"},
    "SystematicSettings": {"smooth": False, "centre": "nominal", "bootstrap": False},
    "maximum_likelihood": {"profile": False},
    "fully_bayesian": {
        "prior": "gp",
        "draws": 4000,
        "seed": 0,
        "subdivide": "auto",
        "local_features": True,
    },
    "wiener_svd": {"derivative": 2, "normalise_reference": True},
    "maximum_entropy": {"alpha": None, "rule": "bias"},
    "log_gp": {"subdivide": 1, "local_features": False, "low_count_intervals": False},
}


def defaults_of(manifest: Mapping[str, Any]) -> dict[str, dict[str, Any]]:
    """Archives of format 1 do not record theirs."""
    recorded = manifest.get("defaults")
    if recorded is None:
        recorded = json.loads(Path(__file__).with_name("defaults_of_format_1.json").read_bytes())
    return dict(merged(_BEFORE_THEY_EXISTED, recorded))


@dataclass(frozen=True)
class Correction:
    """A fault of an earlier release, what it `changes`, and the analyses that it `concerns`."""

    name: str
    changes: str
    concerns: Callable[[Study], bool]
    text: str
    # If any, it applies only to a result that has a warning with one of these phrases.
    signs: tuple[str, ...] = ()


def _changes(study: Study, keys: tuple[str, ...]) -> Iterator[tuple[str, Inputs]]:
    """The variations that change any of these inputs."""
    return ((name, inputs) for name in study.sources for inputs in study.changes(name, keys))


def _truth_keys(study: Study) -> tuple[str, ...]:
    """The inputs that give the simulated truth."""
    own = study.analysis.inputs is not None and study.analysis.inputs.mc_truth is not None
    return ("mc_truth",) if own else ("mc_truth", "migration", "roounfold", "mc_events")


def _size_matters(study: Study) -> bool:
    methods = [study.analysis.method, *study.analysis.compare]
    pulled = any(m["name"] == "tikhonov" or m.get("mean") == "reference" for m in methods)
    return any(
        pulled or inputs.mc_reco is not None or inputs.fakes == "fixed"
        for _, inputs in _changes(study, _truth_keys(study))
    )


def _marginalises_another_truth(study: Study) -> bool:
    return any(study.marginalises(name) for name, _ in _changes(study, _truth_keys(study)))


def _marginalised_data(study: Study) -> bool:
    changes = _changes(study, ("data", "data_covariance"))
    return any(study.asks_to_marginalise(name) for name, _ in changes)


def _marginalises_both_sides(study: Study) -> bool:
    sides = study.variations
    return any(
        study.marginalises(name) and (name, "down") in sides for name, d in sides if d == "up"
    )


def _marginalises(study: Study) -> bool:
    variations = any(study.marginalises(name) for name, _ in study.variations)
    return variations or study.analysis.treatment == "marginalise"


def _may_have_been_misread(study: Study) -> bool:
    inputs = study.analysis.inputs
    return inputs is not None and any(
        source is inputs.roounfold
        or source.path.suffix.lower() in (".yaml", ".yml")
        or (source.path.suffix.lower() == ".npz" and isinstance(source, MatrixSource))
        or isinstance(getattr(source, "column", None), str)
        for source in sources_in([inputs, list(study.variations.values())])
    )


CORRECTIONS = (
    Correction(
        "size of a varied simulation",
        RESULT,
        _size_matters,
        "A variation's simulation is scaled to the nominal one's size. Its own size used to enter "
        "the fakes and the reference, and gave a systematic where there is none.",
    ),
    Correction(
        "marginalised reference",
        RESULT,
        _marginalises_another_truth,
        "What a marginalised variation changes in the shape of the simulated truth is refitted. "
        "It used to be dropped.",
    ),
    Correction(
        "marginalised data",
        RESULT,
        _marginalised_data,
        "A variation of the data is refitted. As a nuisance parameter it shrank their noise, and "
        "pulled the result down.",
    ),
    Correction(
        "marginalised common shift",
        RESULT,
        _marginalises_both_sides,
        "The change that both sides of a marginalised variation share counts in its uncertainty. "
        "It used to cancel.",
    ),
    Correction(
        "refolded nuisances",
        REFOLDED,
        _marginalises,
        "The refolded histogram includes the fitted nuisance parameters.",
    ),
    Correction(
        "marginalised toys",
        TOYS,
        _marginalises,
        "Toys fluctuate and fit the marginalised sources, as the data's fit does. They used to "
        "test another estimator than the published one.",
    ),
    Correction(
        "compared systematics",
        COMPARISON,
        lambda study: bool(study.analysis.systematics),
        "Every compared method has all systematics. Some or all used to be left out.",
    ),
    Correction(
        "variances from the data",
        RESULT,
        lambda study: study.analysis.inputs is not None,
        "Few weighted or subtracted events, and counts with Poisson error bars, have variances "
        "that follow the expectation. Their own used to pull the result down.",
        (SCALED_NOTE, ERROR_BARS_NOTE),
    ),
    Correction(
        "misread files",
        RESULT,
        _may_have_been_misread,
        "HEPData's rows, errors and CSV, a RooUnfoldResponse without a measured histogram, and the "
        "errors of a matrix in an npz file are read as they are meant.",
    ),
    Correction(
        "zero variances",
        RESULT,
        lambda study: True,
        "A migration of whole numbers whose variances are all zero has the errors of counts. It "
        "used to be exact.",
        (ZERO_VARIANCES_NOTE,),
    ),
    Correction(
        "diverging fit",
        RESULT,
        lambda study: True,
        "log_gp allows for a response that does not describe the data. It used not to converge.",
        (MISFIT_NOTE,),
    ),
    Correction(
        "errors at the bound",
        RESULT,
        lambda study: study.analysis.method["name"] == "maximum_likelihood",
        "A Poisson maximum on its bound has the errors of least squares. They used to collapse.",
        (BOUND_NOTE,),
    ),
    Correction(
        "compared errors at the bound",
        COMPARISON,
        lambda study: any(m["name"] == "maximum_likelihood" for m in study.analysis.compare),
        "A compared Poisson maximum on its bound has the errors of least squares.",
    ),
)


def corrections_since(
    manifest: Mapping[str, Any], study: Study, what: str, warnings: Sequence[str] = ()
) -> list[Correction]:
    """Those that the archive's release lacked, and that can change this part of the study."""
    return [
        correction
        for correction in CORRECTIONS
        if correction.name not in manifest.get("corrections", ())
        and correction.changes in (what, RESULT)
        and correction.concerns(study)
        and (not correction.signs or any(s in w for s in correction.signs for w in warnings))
    ]
