"""A measurement in words, for `gpunfold check` and the report."""

import numpy as np

from gpunfold.arrays import Array
from gpunfold.histograms.binning import Binning
from gpunfold.model.noise import chi_squared
from gpunfold.model.observation import Experiment
from gpunfold.model.system import full_system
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
    if experiment.observation.scaling is not None:
        return "scaled Poisson, for weighted or subtracted counts"
    return "Gaussian, with " + ("their stored errors" if covariance.ndim == 1 else "a covariance")


def _against_data(experiment: Experiment) -> str:
    system = full_system(experiment.measurement, experiment.observation.covariance)
    if system.reference is None:
        return "unknown: there is no simulated truth"
    data = experiment.observation.values[:, system.selection.used]
    scale = (data - system.background).sum() / (system.response @ system.reference).sum()
    truth = scale * system.reference[None]
    chi2 = chi_squared(system.noise(truth), data - system.fold(truth))[0]
    return f"the data are {scale:.4g} times it; so scaled, χ² is {chi2:.4g} in {data.size} bins"


def _closes(experiment: Experiment) -> str:
    measurement = experiment.measurement
    if measurement.channel.simulated_reco is None or measurement.reference is None:
        return "not tested: it needs mc_truth and mc_reco"
    filled = measurement.channel.simulated_reco > 0
    share = (
        1
        - (measurement.response.matrix @ measurement.reference)[filled]
        / measurement.channel.simulated_reco[filled]
    )
    if np.abs(share).max() < 1e-4:
        return "yes: the folded truth is the simulated reco"
    return f"only with fakes, which make {share.min():.1%} to {share.max():.1%} of a reco bin"


def _conditioning(number: float | None) -> str:
    if number is None:
        return "not computed for so many bins"
    return f"{number:.3g}" if number < 1e15 else "infinite: the response is singular"


def _fakes(experiment: Experiment, share: float) -> str:
    if not share and experiment.measurement.channel.fixed_fakes:
        return "fixed, as a background"
    return f"{share:.2%} of the simulated reco events"


def describe(experiment: Experiment) -> dict[str, str]:
    measurement, figures = experiment.measurement, diagnose(experiment.measurement)
    narrow = "unknown"
    if figures.smearing is not None:
        which = figures.smearing > 1
        narrow = (
            f"{which.sum()}: {measurement.truth.inside.name_bins(which)}" if which.any() else "none"
        )
    backgrounds = [
        f"{name} {entry.values.sum():.6g}"
        + (f" ± {entry.uncertainty:.1%}" * bool(np.any(entry.uncertainty)))
        for name, entry in measurement.channel.backgrounds.items()
    ]
    return {
        "Truth bins": _bins(measurement.truth),
        "Reco bins": _bins(measurement.channel.bins),
        "Data": f"{experiment.data.sum():.6g} events; {_likelihood(experiment)}",
        "Backgrounds": "; ".join(backgrounds) or "none",
        "Efficiency": _span(figures.efficiency),
        "Purity": _span(figures.purity),
        "Stability": _span(figures.stability),
        "Fakes": _fakes(experiment, figures.fake_share),
        "Flow": f"{figures.feed_in_share:.2%} of the signal feeds in from outside the truth range",
        "Condition number": _conditioning(figures.condition_number),
        "Simulation statistics": "none" if measurement.response.noise is None else "included",
        "Folded simulation closes": _closes(experiment),
        "Simulation against data": _against_data(experiment),
        "Bins narrower than the resolution": narrow,
    }
