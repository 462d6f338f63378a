"""A measurement in words, for `gpunfold check` and the report."""

import numpy as np

from gpunfold.basics.arrays import Array
from gpunfold.histograms.binning import Binning
from gpunfold.model.backgrounds import BackgroundTemplate
from gpunfold.model.measurement import Measurement
from gpunfold.model.observation import Experiment
from gpunfold.system.noise import chi_squared
from gpunfold.system.system import full_system
from gpunfold.validation.diagnostics import diagnose

# A smaller relative gap between the simulated reco and the folded truth does not count as fakes.
_CLOSURE_TOLERANCE = 1e-4
# A matrix with this condition number is singular, as far as 64-bit floats can tell.
_SINGULAR = 1e15


def _bins(bins: Binning) -> str:
    ranges = " × ".join(f"[{edges[0]:g}, {edges[-1]:g}]" for edges in bins.edges)
    layout = ""
    if bins.n_axes > 1:
        layout = f" ({' × '.join(map(str, bins.shape))})" if bins.is_grid else " (ragged)"
    flow = f", and {bins.outside.sum()} flow bin(s)" if bins.outside.any() else ""
    return f"{len(bins.inside)}{layout} on {ranges}{flow}"


def _span(values: Array | None) -> str:
    if values is None:
        return "unknown: truth and reco have different axes"
    return f"{values.min():.3g} to {values.max():.3g}, median {np.median(values):.3g}"


def _likelihood(experiment: Experiment) -> str:
    covariance = experiment.observation.covariance
    if covariance is None:
        return "Poisson counts"
    if experiment.observation.scaling is not None and experiment.measurement.has_named_channels:
        return "Poisson, scaled Poisson or Gaussian, as each channel's errors call for"
    if experiment.observation.scaling is not None:
        return "scaled Poisson, for weighted or subtracted counts"
    return "Gaussian, with " + ("their stored errors" if covariance.ndim == 1 else "a covariance")


def _against_data(experiment: Experiment) -> str:
    """Say how the folded simulation compares with the data, in its total and then in its shape."""
    system = full_system(experiment.measurement, experiment.observation.covariance)
    if system.reference is None:
        return "unknown: there is no simulated truth"
    data = experiment.observation.values[:, system.selection.used]
    scale = system.signal_in(data).sum() / (system.response @ system.reference).sum()
    truth = scale * system.reference[None]
    comparison = system.compare(data, truth)
    chi2 = chi_squared(comparison.noise, comparison.residual)[0]
    return f"the data are {scale:.4g} times it; so scaled, χ² is {chi2:.4g} in {data.size} bins"


def _closes(experiment: Experiment) -> str:
    """Say whether the simulated truth, folded with the response, gives the simulated reco."""
    measurement = experiment.measurement
    simulated = measurement.lead_channel.simulated_reco
    if simulated is None or measurement.reference is None:
        return "not tested: it needs mc_truth and mc_reco"
    filled = simulated > 0
    share = 1 - (measurement.response_matrix @ measurement.reference)[filled] / simulated[filled]
    if np.abs(share).max() < _CLOSURE_TOLERANCE:
        return "yes: the folded truth is the simulated reco"
    return f"only with fakes, which make {share.min():.1%} to {share.max():.1%} of a reco bin"


def _conditioning(number: float | None) -> str:
    if number is None:
        return "not computed for so many bins"
    return f"{number:.3g}" if number < _SINGULAR else "infinite: the response is singular"


def _fakes(experiment: Experiment, share: float) -> str:
    if not share and experiment.measurement.fixed_fakes:
        return "fixed, as a background"
    return f"{share:.2%} of the simulated reco events"


def _rate_uncertainty(background: BackgroundTemplate) -> str:
    if background.free:
        return ", free"
    size = float(np.max(background.uncertainty))
    return f" ± {size:.1%}" if size > 0 else ""


def _backgrounds(measurement: Measurement) -> str:
    texts = [
        f"{name} {background.values.sum():.6g}{_rate_uncertainty(background)}"
        for name, background in measurement.backgrounds.items()
    ]
    return "; ".join(texts) or "none"


def _channel(experiment: Experiment, name: str) -> str:
    channel = experiment.measurement.alone(name)
    signal = "a control region"
    if channel.has_signal:
        diagnostics = diagnose(channel)
        signal = f"efficiency {_span(diagnostics.efficiency)}; fakes {diagnostics.fake_share:.2%}"
    events = experiment.data[experiment.measurement.rows[name]].sum()
    bins, backgrounds = _bins(channel.reco_bins), _backgrounds(channel)
    return f"{events:.6g} events; bins: {bins}; {signal}; backgrounds: {backgrounds}"


def _narrow_bins(truth: Binning, smearing: Array | None) -> str:
    """Name the bins narrower than the resolution. `smearing` is the resolution in bin widths."""
    if smearing is None:
        return "unknown"
    narrow = smearing > 1
    return f"{narrow.sum()}: {truth.inside.name_bins(narrow)}" if narrow.any() else "none"


def describe(experiment: Experiment) -> dict[str, str]:
    """Return the main facts about the bins, the data and the response, as texts by heading."""
    if experiment.measurement.has_named_channels:
        return _describe_named_channels(experiment)
    return _describe_single_channel(experiment)


def _describe_named_channels(experiment: Experiment) -> dict[str, str]:
    measurement = experiment.measurement
    has_noise = any(response.noise for response in measurement.responses)
    return {
        "Truth bins": _bins(measurement.truth),
        "Data": f"{experiment.data.sum():.6g} events; {_likelihood(experiment)}",
        **{f"Channel {name}": _channel(experiment, name) for name in measurement.rows},
        "Reference": "none" if measurement.reference is None else f"from {measurement.lead}",
        "Condition number": _conditioning(diagnose(measurement).condition_number),
        "Simulation statistics": "included" if has_noise else "none",
        "Simulation against data": _against_data(experiment),
    }


def _describe_single_channel(experiment: Experiment) -> dict[str, str]:
    measurement = experiment.measurement
    diagnostics = diagnose(measurement)
    has_noise = measurement.lead_channel.response.noise is not None
    feed_in = diagnostics.feed_in_share
    return {
        "Truth bins": _bins(measurement.truth),
        "Reco bins": _bins(measurement.reco_bins),
        "Data": f"{experiment.data.sum():.6g} events; {_likelihood(experiment)}",
        "Backgrounds": _backgrounds(measurement),
        "Efficiency": _span(diagnostics.efficiency),
        "Purity": _span(diagnostics.purity),
        "Stability": _span(diagnostics.stability),
        "Fakes": _fakes(experiment, diagnostics.fake_share),
        "Flow": f"{feed_in:.2%} of the signal feeds in from outside the truth range",
        "Condition number": _conditioning(diagnostics.condition_number),
        "Simulation statistics": "included" if has_noise else "none",
        "Folded simulation closes": _closes(experiment),
        "Simulation against data": _against_data(experiment),
        "Bins narrower than the resolution": _narrow_bins(measurement.truth, diagnostics.smearing),
    }
