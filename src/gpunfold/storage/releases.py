"""The defaults and the faults of earlier releases, which `gpunfold verify` has to allow for."""

import json
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from gpunfold.config.merging import merged
from gpunfold.config.sections.inputs import Inputs
from gpunfold.config.sections.sources import BackgroundSource, MatrixSource, sources_in
from gpunfold.config.study import Study
from gpunfold.formats.binned import ZERO_VARIANCES_NOTE
from gpunfold.gp.misfit import MISFIT_NOTE
from gpunfold.gp.wide.collapse import SWAMPED_NOTE
from gpunfold.methods.maximum_likelihood.minuit import BOUND_NOTE
from gpunfold.methods.registry import method_from_settings
from gpunfold.model.assembly.observing import ERROR_BARS_NOTE, SCALED_NOTE
from gpunfold.model.channel import SINGLE

# The parts of a run that `verify` compares. The result's values and covariance feed all the rest.
RESULT, REFOLDED, TOYS, COMPARISON = "result", "refolded", "toys", "comparison"
# The result of a derived quantity.
DERIVED = "derived"
# The config classes that name an input file.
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
        "adaptive_reference": False,
    },
    "wiener_svd": {"derivative": 2, "normalise_reference": True},
    "maximum_entropy": {"alpha": None, "rule": "bias"},
    "log_gp": {
        "subdivide": 1,
        "local_features": False,
        "low_count_intervals": False,
        "adaptive_reference": False,
    },
}


def defaults_of(manifest: Mapping[str, Any]) -> dict[str, dict[str, Any]]:
    """Return the defaults of the release that made an archive, by config class or method.

    Archives of format 1 do not record their defaults, so those are shipped in a file.
    """
    recorded = manifest.get("defaults")
    if recorded is None:
        recorded = json.loads(Path(__file__).with_name("defaults_of_format_1.json").read_bytes())
    return dict(merged(_BEFORE_THEY_EXISTED, recorded))


@dataclass(frozen=True)
class Correction:
    """The correction of a fault of an earlier release."""

    # An archive's manifest lists the names of the corrections that its release had.
    name: str
    # The part that it changes: RESULT, DERIVED, REFOLDED, TOYS or COMPARISON.
    changes: str
    # Whether the fault could affect an analysis.
    concerns: Callable[[Study], bool]
    # The explanation for the user.
    text: str
    # If there are any, it applies only to a result that has a warning with one of these phrases.
    signs: tuple[str, ...] = ()

    def is_signalled_by(self, warnings: Sequence[str]) -> bool:
        """Return whether the warnings show one of the `signs`, or no sign is needed."""
        if not self.signs:
            return True
        return any(sign in warning for sign in self.signs for warning in warnings)


def _varied_inputs(study: Study, keys: tuple[str, ...]) -> Iterator[tuple[str, Inputs]]:
    """Yield the varied inputs that change any of these keys, each with its source's name."""
    return ((name, inputs) for name in study.sources for inputs in study.changes(name, keys))


def _truth_keys(study: Study) -> tuple[str, ...]:
    """Return the keys of the inputs that can give the simulated truth."""
    inputs = study.analysis.inputs
    if inputs is not None and inputs.mc_truth is not None:
        return ("mc_truth",)
    return ("mc_truth", "migration", "roounfold", "mc_events")


def _size_matters(study: Study) -> bool:
    """Return whether the size of a varied simulation could enter the reference or the fakes."""
    methods = [study.analysis.method, *study.analysis.compare]
    pulls_to_reference = any(
        method["name"] == "tikhonov" or method.get("mean") == "reference" for method in methods
    )
    return any(
        pulls_to_reference or inputs.mc_reco is not None or inputs.fakes == "fixed"
        for _, inputs in _varied_inputs(study, _truth_keys(study))
    )


def _marginalises_another_truth(study: Study) -> bool:
    return any(study.marginalises(name) for name, _ in _varied_inputs(study, _truth_keys(study)))


def _asks_to_marginalise_data(study: Study) -> bool:
    varied = _varied_inputs(study, ("data", "data_covariance"))
    return any(study.asks_to_marginalise(name) for name, _ in varied)


def _marginalises_both_sides(study: Study) -> bool:
    return any(
        study.marginalises(name) and (name, "down") in study.variations
        for name, direction in study.variations
        if direction == "up"
    )


def _marginalises(study: Study) -> bool:
    any_variation = any(study.marginalises(name) for name, _ in study.variations)
    return any_variation or study.analysis.treatment == "marginalise"


def _backgrounds(study: Study) -> list[BackgroundSource]:
    sources = sources_in(list(study.analysis.setup.values()))
    return [source for source in sources if isinstance(source, BackgroundSource)]


def _fits_nuisances(study: Study) -> bool:
    """Return whether a method of the analysis could have had a nuisance parameter."""
    analysis = study.analysis
    methods = map(method_from_settings, [analysis.method, *analysis.compare])
    if any(method.nuisances == "all" for method in methods):
        return bool(study.sources or _backgrounds(study))
    # A free background has a parameter, and so has any other in a control region.
    floats_background = any(source.uncertainty == "free" for source in _backgrounds(study))
    floats_background |= len(analysis.setup) > 1 and bool(_backgrounds(study))
    return _marginalises(study) or floats_background or any(map(study.marginalises, study.sources))


def _may_have_been_misread(study: Study) -> bool:
    """Return whether an input is a RooUnfoldResponse, YAML, an npz matrix or a named column."""
    inputs = study.analysis.inputs
    return inputs is not None and any(
        source is inputs.roounfold
        or source.path.suffix.lower() in (".yaml", ".yml")
        or (source.path.suffix.lower() == ".npz" and isinstance(source, MatrixSource))
        or isinstance(getattr(source, "column", None), str)
        for source in sources_in([inputs, list(study.variations.values())])
    )


def _has_simulation(study: Study) -> bool:
    """Return whether the response comes from simulated events, or there is a reference."""
    channels = study.analysis.setup.values()
    return not channels or any(
        not own.response or own.reference or own.mc_truth for own in channels
    )


def _has_nulls_or_labels(study: Study) -> bool:
    """Return whether an input is of a format that can hold nulls in vectors, or labelled bins."""
    return any(
        source.path.suffix.lower() in (".parquet", ".pq", ".yaml", ".yml", ".json")
        or (source.path.suffix.lower() == ".root" and getattr(source, "reco", None))
        for source in sources_in(list(study.analysis.setup.values()))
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
        _asks_to_marginalise_data,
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
        (SCALED_NOTE.text, ERROR_BARS_NOTE.text),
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
        (BOUND_NOTE.text,),
    ),
    Correction(
        "compared errors at the bound",
        COMPARISON,
        lambda study: any(m["name"] == "maximum_likelihood" for m in study.analysis.compare),
        "A compared Poisson maximum on its bound has the errors of least squares.",
    ),
    Correction(
        "nuisances beyond first order",
        RESULT,
        _fits_nuisances,
        "The response moves with the fitted nuisances, what their templates cannot tell is an "
        "uncertainty, and the truth may imitate them. The errors used to be too small.",
    ),
    Correction(
        "collapsing background error",
        RESULT,
        lambda study: True,
        "The error from a background keeps its size where the estimate is pulled low.",
        (SWAMPED_NOTE,),
    ),
    Correction(
        "collapsing covariance",
        RESULT,
        lambda study: any(source.covariance for source in study.sources.values()),
        "The error from a covariance source keeps its size where the estimate is pulled low.",
    ),
    Correction(
        "Peelle's puzzle",
        RESULT,
        lambda study: True,
        "Large correlated parts of a covariance no longer pull the result low.",
        ("Peelle's puzzle",),
    ),
    Correction(
        "one named channel",
        RESULT,
        lambda study: len(study.analysis.setup) == 1 and SINGLE not in study.analysis.setup,
        "A single channel with a name is fitted just as one without.",
    ),
    Correction(
        "one simulation used twice",
        DERIVED,
        lambda study: True,
        "The statistics of a simulation that several analyses use are correlated between them.",
    ),
    Correction(
        "feed-in of test truths",
        TOYS,
        lambda study: True,
        "The reweighted test truth stays plausible outside the truth range. It used to run away.",
        ("Events feed in",),
    ),
    Correction(
        "slope within bins",
        RESULT,
        lambda study: True,
        "An axis that numbers the bins, and a column whose weights cancel, have no slope within "
        "their bins. It used to inflate the errors.",
        ("taken to be discrete", "of the response are negative"),
    ),
    Correction(
        "curved toys",
        TOYS,
        lambda study: bool(study.sources) or _fits_nuisances(study),
        "Toys follow the parabola through a source's two sides, as a real detector nearly does.",
    ),
    Correction(
        "truth of selected events",
        RESULT,
        lambda study: any(
            own.efficiency and own.mc_events for own in study.analysis.setup.values()
        ),
        "A list of only the selected events has its truth divided by `efficiency`. The "
        "selected spectrum used to be the reference.",
    ),
    Correction(
        "projected ratios",
        DERIVED,
        lambda study: True,
        "The projection of a ratio or an asymmetry is that of the projected operands. Its bins "
        "used to be summed.",
    ),
    Correction(
        "nulls and labels",
        RESULT,
        _has_nulls_or_labels,
        "A null in an event list leaves the event's other columns alone, and labels with powers "
        "of ten keep their order.",
    ),
    Correction(
        "shape of test truths",
        TOYS,
        _has_simulation,
        "Test truths have the corrected shape of the simulation, and the reweighted one no longer "
        "wiggles to follow a spectrum that starts at zero.",
    ),
)


def corrections_since(
    manifest: Mapping[str, Any], study: Study, part: str, warnings: Sequence[str] = ()
) -> list[Correction]:
    """Return the corrections that an archive's release lacked, and that can change this `part`."""
    return [
        correction
        for correction in CORRECTIONS
        if correction.name not in manifest.get("corrections", ())
        and correction.changes in (part, RESULT)
        and correction.concerns(study)
        and correction.is_signalled_by(warnings)
    ]
