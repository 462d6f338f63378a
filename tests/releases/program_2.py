"""A user's program, written against release 0.2.0, that uses every public name.

That release ran it to make data/release_2/numbers.json. Never adapt it to a later one.
"""

import json
import sys
import zipfile
from functools import cache, partial
from pathlib import Path
from tempfile import TemporaryDirectory

import hist
import numpy as np

import gpunfold
from gpunfold import (
    SVD,
    Background,
    Batch,
    FitError,
    FullyBayesian,
    InputError,
    Iterative,
    Joint,
    LinearGP,
    LogGP,
    MaximumEntropy,
    MaximumLikelihood,
    Problem,
    Result,
    Spectrum,
    Systematic,
    Tikhonov,
    Validation,
    WienerSVD,
    control_region,
    load,
    predict,
    problem_from_channels,
    problem_from_simulation,
    unfold,
    unfold_many,
    validate,
)

ARCHIVE = Path(__file__).parents[1] / "data" / "release_2" / "most_keys.zip"
EDGES = np.array([1, 2, 3, 4, 6, 9.0])
FINE_EDGES = np.array([1, 1.5, 2, 2.5, 3, 3.5, 4, 5, 6, 7.5, 9.0])
RECO_EDGES = {"ee": np.linspace(1, 9, 11), "mumu": np.linspace(1, 9, 9), "emu": [1, 4, 9]}
# Resolution, efficiency, and the seed of the simulation.
DETECTORS = {"ee": (0.45, 0.5, 1), "mumu": (0.3, 0.7, 2)}
SIMULATED, WEIGHT = 200_000, 0.1


@cache
def events(channel, count=SIMULATED, slope=2.4, seed=0):
    """True and measured values, and which are selected. NumPy never changes this generator."""
    resolution, efficiency, own_seed = DETECTORS[channel]
    rng = np.random.RandomState(own_seed + seed)
    true = 0.5 + rng.exponential(slope, count)
    measured = true + resolution * rng.standard_normal(count)
    return true, measured, rng.random_sample(count) < efficiency * (1 - 0.5 * np.exp(-true))


def filled(weight=1.0, **axes):
    """Each axis is given as its edges and its values."""
    made = [hist.axis.Variable(edges, name=name) for name, (edges, _) in axes.items()]
    columns = [values for _, values in axes.values()]
    return hist.Hist(*made, storage=hist.storage.Weight()).fill(*columns, weight=weight)


def top(channel, tilt=0.0):
    edges = np.array(RECO_EDGES[channel], float)
    return 60 * np.diff(edges) * (1 + tilt * (edges[1:] - 5) / 8) * (3 if channel == "emu" else 1)


def backgrounds(channel, tilt=0.0, rate=0.2, **options):
    qcd = 150 * -np.diff(np.exp(-np.array(RECO_EDGES[channel]) / 3))
    return {
        "top": Background(top(channel, tilt), variances=top(channel) / 9, uncertainty=rate),
        "qcd": Background(qcd, uncertainty=0.3, group="small", **options),
    }


def simulated(channel="ee", scale=1.0, reweight=0.0, fine=True, background=None, **options):
    true, measured, selected = events(channel)
    weights, edges = WEIGHT * np.exp(reweight * (true - 3)), FINE_EDGES if fine else EDGES
    reco = RECO_EDGES[channel], scale * measured[selected]
    return problem_from_simulation(
        filled(weights[selected], reco=reco, true=(edges, true[selected])),
        filled(weights, true=(edges, true)),
        filled(1.03 * weights[selected], reco=reco),
        truth_axis=["true"],
        truth_edges=EDGES if fine else None,
        background=backgrounds(channel) if background is None else background,
        **options,
    )


def measured(channel, seed=10):
    """From a harder spectrum than the simulation has."""
    expected = sum(entry.values for entry in backgrounds(channel).values())
    counts = np.random.RandomState(seed).poisson(expected)
    if channel not in DETECTORS:
        return counts
    _, values, selected = events(channel, 21_000, 2.6, seed)
    return counts + np.round(1.03 * np.histogram(values[selected], RECO_EDGES[channel])[0])


def true_spectrum():
    return 21_000 * -np.diff(np.exp(-(EDGES - 0.5) / 2.6))


def every_kind(make, bins, marginalise):
    """`make` gives a varied problem. The covariances are on that many reco bins."""
    draws = np.random.RandomState(3).standard_normal((4, 2))
    universes = [make(scale=1 + 0.004 * a, reweight=0.02 * b) for a, b in draws]
    slope = np.linspace(-0.01, 0.02, bins + 2)
    fitted = partial(Systematic, marginalise=marginalise)
    return {
        "lumi": fitted(normalisation=0.02),
        "lopsided": fitted(
            normalisation=(0.04, -0.02), applies_to=["signal", "qcd"], interpolation="histfactory"
        ),
        "scale": fitted(up=make(scale=1.01), down=make(scale=0.992), group="detector"),
        "smoothed": fitted(up=make(scale=1.003), smooth=True, group="detector"),
        "generator": fitted(down=make(reweight=0.05)),
        "model": fitted(universes=universes, centre="mean"),
        "flux": fitted(universes=universes[:2], flux="reference"),
        "beam": fitted(universes=universes[2:], flux="real", flux_ratios=[1.02, 0.97]),
        "relative": fitted(covariance=np.outer(slope, slope), relative=True, block=(1, bins + 1)),
        "absolute": fitted(covariance=np.full(bins, 30.0)),
    }


def channels(rate="free", **moved):
    made = {
        name: simulated(name, fine=name == "ee", background=backgrounds(name, rate=rate), **moved)
        for name in DETECTORS
    }
    region = control_region(backgrounds("emu", rate=rate), reco_edges=RECO_EDGES["emu"])
    return made | {"emu": region}


def of_spectrum(spectrum):
    assert isinstance(spectrum, Spectrum)
    names = "values errors lower upper low high level sources shifts uncertainties impacts groups"
    return {name: getattr(spectrum, name) for name in names.split()} | {
        "covariance": spectrum.covariance,
        "interval": spectrum.interval(0.95),
        "has_samples": spectrum.samples is not None,
    }


def of_test(test):
    return {"chi2": test.chi2, "ndf": test.ndf, "p_value": test.p_value}


def of_result(result, prediction=None):
    assert isinstance(result, Result)
    prediction = true_spectrum() if prediction is None else prediction
    names = "method hyperparameters converged effective_dof refolded unmeasured data_fraction"
    return of_spectrum(result) | {
        **{name: getattr(result, name) for name in names.split()},
        "warned": bool(result.warnings),
        "sampled": np.diag(result.sampling_covariance),
        "goodness_of_fit": of_test(result.goodness_of_fit),
        "nuisances": {name: [n.pull, n.constraint] for name, n in result.nuisances.items()},
        "rates": {name: [rate.value, rate.error] for name, rate in result.rates.items()},
        "features": [[f.kind, {"at": [*f.low, *f.high, f.significance]}] for f in result.features],
        "test": of_test(result.test(prediction)),
        "expected": result.expected(prediction),
    }


def of_batch(batch):
    assert isinstance(batch, Batch)
    names = ("values", "errors", "lower", "upper", "converged", "hyperparameters")
    return {name: getattr(batch, name) for name in names}


def of_validation(checks):
    assert isinstance(checks, Validation)
    return {
        "verdicts": {verdict.test: verdict.status for verdict in checks.verdicts},
        "coverage": {
            truth: {name: figures[name] for name in ("bias", "interval_width")}
            for truth, figures in checks.coverage.items()
        },
        "closure": checks.closure and checks.closure["pulls"],
        **{name: getattr(checks, name) for name in ("level", "truths", "systematics")},
    }


def methods():
    found, problem, data = {}, simulated(labels="Mass [GeV]"), measured("ee")
    for name, method in {
        "default": None,
        "by name": "svd",
        "conservative": LogGP(intervals="conservative", subdivide=2, local_features=False),
        "linear_gp": LinearGP(),
        "maximum_likelihood": MaximumLikelihood(),
        "tikhonov": Tikhonov(normalise_reference=True),
        "iterative": Iterative(iterations=2),
        "svd": SVD(k=3),
        "wiener_svd": WienerSVD(derivative=1, normalise_reference=True),
        "maximum_entropy": MaximumEntropy(rule="bias"),
    }.items():
        found[name] = of_result(unfold(problem, data, method=method))
    found["coarse"] = of_result(unfold(simulated(fine=False), data))
    found["few events"] = of_result(unfold(simulated(background={}), np.round(data / 300)))
    return found


def sampled():
    """The draws depend on the machine's rounding, so only their means and widths are kept."""
    problem = simulated(systematics={"lumi": Systematic(normalisation=0.02)})
    results = {
        prior: unfold(problem, measured("ee"), method=FullyBayesian(prior=prior, draws=2000))
        for prior in ("gp", "flat")
    }
    return {
        prior: {"values": result.samples.mean(axis=0), "errors": result.errors}
        for prior, result in results.items()
    }


def systematics():
    found, data = {}, measured("ee")
    toys = [measured("ee", seed) for seed in (11, 12)]
    for treatment, marginalise in (("refit", False), ("marginalise", True)):
        background = backgrounds("ee", marginalise=marginalise, interpolation="histfactory")
        make = partial(simulated, background=background)
        problem = make(systematics=every_kind(make, 10, marginalise))
        found[treatment] = of_result(unfold(problem, data))
        found[f"{treatment}, toys"] = of_batch(unfold_many(problem, toys))
        for method in (LinearGP(), Iterative(), MaximumLikelihood(profile="marginalised")):
            found[f"{treatment}, {method.name}"] = of_result(unfold(problem, data, method=method))
        found[f"{treatment}, validated"] = of_validation(
            validate(problem, data, method=LinearGP(), toys=3, seed=4, systematics=True)
        )
    found["profiled"] = of_result(unfold(problem, data, method=MaximumLikelihood(profile=True)))
    replicas = np.random.RandomState(5).poisson(data, (12, 10))
    found["bootstrap"] = of_result(unfold(simulated(), data, replicas=replicas))
    return found


def several_channels():
    found, data = {}, {name: measured(name) for name in RECO_EDGES}
    scale = {"scale": Systematic(up=simulated(scale=1.01), marginalise=True)}
    found["unnamed"] = of_result(unfold(simulated(systematics=scale), data["ee"]))
    one = problem_from_channels({"ee": simulated(systematics=scale)})
    found["one named"] = of_result(unfold(one, {"ee": data["ee"]}))
    for treatment, marginalise in (("refit", False), ("marginalise", True)):
        own = channels()
        own["ee"] = simulated(
            background=backgrounds("ee", rate="free"),
            systematics={"electron": Systematic(normalisation=0.03, marginalise=marginalise)},
        )
        problem = problem_from_channels(own, systematics=every_kind(channels, 20, marginalise))
        found[treatment] = of_result(unfold(problem, data))
    found["rows"] = {name: [rows.start, rows.stop] for name, rows in problem.channels.items()}
    found["profiled"] = of_result(unfold(problem, data, method=MaximumLikelihood(profile=True)))
    controlled = problem_from_channels(channels(rate=0.2))
    found["control region"] = of_result(unfold(controlled, data))
    found["covariance"] = of_result(unfold(controlled, data, covariance={"ee": 1.2 * data["ee"]}))
    toys = {name: [measured(name, seed) for seed in (11, 12)] for name in data}
    found["toys"] = of_batch(unfold_many(controlled, toys))
    closure = true_spectrum(), {name: data[name] - top(name) for name in DETECTORS}
    found["validated"] = of_validation(
        validate(controlled, data, toys=4, truths={"mine": true_spectrum()}, closure=closure)
    )
    return found


def derived():
    lumi = {"lumi": Systematic(normalisation=0.02)}
    ee, mumu = (unfold(simulated(name, systematics=lumi), measured(name)) for name in DETECTORS)
    joint = Joint({"ee": ee, "mumu": mumu}, shared_events={("ee", "mumu"): 20 * np.eye(10, 8)})
    spectra = {
        name: getattr(joint, name)("ee", "mumu")
        for name in ("ratio", "sum", "difference", "asymmetry")
    } | {
        "merged": ee.merged([1, 3, 9]),
        "density": ee.density(),
        "cross_section": ee.cross_section(luminosity=140),
        "normalised": ee.normalised(),
        "predicted": predict(simulated(fine=False), measured("ee"), [1, 2.5, 9]),
    }
    shape = true_spectrum() / np.diff(EDGES)
    return {name: of_spectrum(spectrum) for name, spectrum in spectra.items()} | {
        "joint": {"values": joint.values, "covariance": joint.covariance},
        "shape": of_test(ee.normalised().test(shape, covariance=(0.01 * shape) ** 2)),
        "chi2": of_test(ee.chi2(true_spectrum())),
        "table": ee.to_pandas(breakdown=True).to_dict("list"),
        "hist": ee.to_hist().values(),
    }


def other_inputs():
    found, data, nominal = {}, measured("ee"), simulated(fine=False)
    weighted = filled(0.02 * np.ones(10), reco=(RECO_EDGES["ee"], np.linspace(1.1, 8.9, 10)))
    weighted.view().value, weighted.view().variance = 0.01 * data, 0.007 * data
    for likelihood in ("auto", "scaled_poisson", "gaussian"):
        result = unfold(simulated(background={}), weighted, likelihood=likelihood)
        found[likelihood] = of_result(result, 0.01 * true_spectrum())
    found["efficiency"] = of_result(unfold(simulated(efficiency=np.linspace(1, 0.8, 10)), data))
    area = Problem(40 * nominal.response[:, :5], EDGES, units="cm²")
    found["units"] = of_result(unfold(area, data), true_spectrum() / 40)
    nominal.reference = 1.1 * nominal.reference
    nominal.response = 0.9 * nominal.response
    found["changed"] = of_result(unfold(nominal, data))
    found["folded"] = {"signal": nominal.fold(true_spectrum()), "background": nominal.background}
    smearing = np.kron(0.6 * np.eye(3) + 0.15 * np.eye(3, k=1), np.eye(2))
    grid = Problem(smearing, [[0, 1, 2, 4], [0, 1, 2]], labels=["x", "y"])
    on_two_axes = unfold(grid, [[500, 420], [330, 260], [150, 90]])
    found["projected"] = of_spectrum(on_two_axes.projected(0))
    return found


def stored():
    with TemporaryDirectory() as folder, zipfile.ZipFile(ARCHIVE) as archive:
        archive.extractall(folder)
        return {name: of_result(load(Path(folder, "results", name))) for name in ("z", "w")}


def presented():
    from matplotlib.pyplot import close

    problem = problem_from_channels(channels(), systematics={"lumi": Systematic(normalisation=0.1)})
    data = {name: measured(name) for name in RECO_EDGES}
    result, single = unfold(problem, data), unfold(simulated(), data["ee"])
    drawn = [
        *(problem.plot(kind) for kind in ("response", "efficiency")),
        *(result.plot(kind) for kind in ("uncertainties", "ranking", "channel emu")),
        *(single.plot(kind) for kind in ("data", "scan", "resolution", "refolding", "correlation")),
        single.plot(predictions={"Truth": true_spectrum()}, log_y=True),
        validate(simulated(), data["ee"], method="iterative", toys=3).plot(),
    ]
    for figure in drawn:
        close(figure)
    refusals = []
    for work in (partial(unfold, problem, {}), partial(unfold, problem, data, method=SVD())):
        try:
            work()
        except InputError as error:
            refusals.append(isinstance(error, FitError))
    return {
        "figures": [bool(figure.axes) for figure in drawn],
        "printed": "log_gp" in str(result),
        "refusals": refusals,
        "installed": [Path(gpunfold.SNAKEFILE).is_file(), isinstance(gpunfold.__version__, str)],
    }


PARTS = (methods, sampled, systematics, several_channels, derived, other_inputs, stored, presented)


def numbers(part):
    return json.loads(json.dumps(part(), default=lambda array: array.tolist()))


if __name__ == "__main__":
    everything = json.dumps({part.__name__: numbers(part) for part in PARTS})
    rounded = json.loads(everything, parse_float=lambda x: float(f"{float(x):.8g}"))
    json.dump(rounded, sys.stdout, separators=(",", ":"))
