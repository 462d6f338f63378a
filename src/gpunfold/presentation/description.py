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
    system = full_system(experiment.measurement, experiment.observation.covariance)
    if system.reference is None:
        return "unknown: there is no simulated truth"
    data = experiment.observation.values[:, system.selection.used]
    scale = system.signal_in(data).sum() / (system.response @ system.reference).sum()
    truth = scale * system.reference[None]
    seen, noise, _, _ = system.compare(data, truth)
    chi2 = chi_squared(noise, seen - system.fold(truth))[0]
    return f"the data are {scale:.4g} times it; so scaled, χ² is {chi2:.4g} in {data.size} bins"


def _closes(experiment: Experiment) -> str:
    measurement = experiment.measurement
    simulated = measurement.lead_channel.simulated_reco
    if simulated is None or measurement.reference is None:
        return "not tested: it needs mc_truth and mc_reco"
    filled = simulated > 0
    share = 1 - (measurement.response_matrix @ measurement.reference)[filled] / simulated[filled]
    if np.abs(share).max() < 1e-4:
        return "yes: the folded truth is the simulated reco"
    return f"only with fakes, which make {share.min():.1%} to {share.max():.1%} of a reco bin"


def _conditioning(number: float | None) -> str:
    if number is None:
        return "not computed for so many bins"
    return f"{number:.3g}" if number < 1e15 else "infinite: the response is singular"


def _fakes(experiment: Experiment, share: float) -> str:
    if not share and experiment.measurement.fixed_fakes:
        return "fixed, as a background"
    return f"{share:.2%} of the simulated reco events"


def _backgrounds(measurement: Measurement) -> str:
    def uncertainty(entry: BackgroundTemplate) -> str:
        size = float(np.max(entry.uncertainty))
        return ", free" if entry.free else f" ± {size:.1%}" * (size > 0)

    entries = measurement.backgrounds.items()
    return "; ".join(f"{n} {b.values.sum():.6g}{uncertainty(b)}" for n, b in entries) or "none"


def _channel(experiment: Experiment, name: str) -> str:
    own, rows = experiment.measurement.alone(name), experiment.measurement.rows[name]
    signal = "a control region"
    if own.has_signal:
        figures = diagnose(own)
        signal = f"efficiency {_span(figures.efficiency)}; fakes {figures.fake_share:.2%}"
    events = experiment.data[rows].sum()
    bins, backgrounds = _bins(own.reco_bins), _backgrounds(own)
    return f"{events:.6g} events; bins: {bins}; {signal}; backgrounds: {backgrounds}"


def describe(experiment: Experiment) -> dict[str, str]:
    whole = experiment.measurement
    if whole.has_named_channels:
        return {
            "Truth bins": _bins(whole.truth),
            "Data": f"{experiment.data.sum():.6g} events; {_likelihood(experiment)}",
            **{f"Channel {name}": _channel(experiment, name) for name in whole.rows},
            "Reference": "none" if whole.reference is None else f"from {whole.lead}",
            "Condition number": _conditioning(diagnose(whole).condition_number),
            "Simulation statistics": "included"
            if any(r.noise for r in whole.responses)
            else "none",
            "Simulation against data": _against_data(experiment),
        }
    measurement, figures = experiment.measurement, diagnose(experiment.measurement)
    narrow = "unknown"
    if figures.smearing is not None:
        which = figures.smearing > 1
        narrow = (
            f"{which.sum()}: {measurement.truth.inside.name_bins(which)}" if which.any() else "none"
        )
    return {
        "Truth bins": _bins(measurement.truth),
        "Reco bins": _bins(measurement.reco_bins),
        "Data": f"{experiment.data.sum():.6g} events; {_likelihood(experiment)}",
        "Backgrounds": _backgrounds(measurement),
        "Efficiency": _span(figures.efficiency),
        "Purity": _span(figures.purity),
        "Stability": _span(figures.stability),
        "Fakes": _fakes(experiment, figures.fake_share),
        "Flow": f"{figures.feed_in_share:.2%} of the signal feeds in from outside the truth range",
        "Condition number": _conditioning(figures.condition_number),
        "Simulation statistics": "none"
        if measurement.lead_channel.response.noise is None
        else "included",
        "Folded simulation closes": _closes(experiment),
        "Simulation against data": _against_data(experiment),
        "Bins narrower than the resolution": narrow,
    }
