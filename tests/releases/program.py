"""A user's program, written against release 0.1.0, that uses every public name.

That release ran it to make data/release_1/numbers.json. Never adapt it to a later one.
"""

import json
import sys

import hist
import numpy as np
from scipy.special import ndtr

import gpunfold
from gpunfold import (
    SVD,
    Background,
    Batch,
    FitError,
    InputError,
    Iterative,
    LinearGP,
    MaximumLikelihood,
    Problem,
    Result,
    Spectrum,
    Systematic,
    Tikhonov,
    predict,
    problem_from_simulation,
    unfold,
    unfold_many,
)

EDGES, RECO_EDGES = np.array([1, 2, 3, 4, 5.5, 7, 9.0]), np.linspace(1, 9, 11)
CENTRES = (EDGES[1:] + EDGES[:-1]) / 2
TRUTH = 9000 * np.exp(-0.35 * CENTRES) * np.diff(EDGES)
REFERENCE = TRUTH * np.exp(0.04 * (CENTRES - 4))
BACKGROUND = np.linspace(200, 40, 10)


def smearing(shift=0.0, centres=CENTRES):
    return 0.85 * np.diff(ndtr((RECO_EDGES[:, None] - centres - shift) / 0.6), axis=0)


def histogram(values, *edges, flow=False):
    made = hist.Hist(*map(hist.axis.Variable, edges), storage=hist.storage.Weight())
    made.view(flow=flow).value = made.view(flow=flow).variance = values
    return made


def noisy(expected, phase=0):
    """Counts that scatter like Poisson ones, without a random number generator."""
    return np.round(expected + 1.3 * np.sqrt(expected) * np.sin(phase + 2.4 * np.arange(10) ** 2))


def of_spectrum(spectrum):
    assert isinstance(spectrum, Spectrum)
    test = spectrum.chi2(1.01 * spectrum.values)
    return {
        **{name: getattr(spectrum, name) for name in ("values", "errors", "lower", "upper")},
        **{name: getattr(spectrum, name) for name in ("low", "high", "level", "sources")},
        "covariance": spectrum.covariance,
        "variances": {name: np.diag(matrix) for name, matrix in spectrum.covariances.items()},
        "total": spectrum.uncertainties["total"],
        "shifts": spectrum.shifts,
        "interval": spectrum.interval(0.95),
        "chi2_ndf": test.ndf,
        "pandas": spectrum.to_pandas().to_dict("list"),
        "hist": spectrum.to_hist().values(),
    }


def of_result(result):
    assert isinstance(result, Result)
    names = "method hyperparameters converged effective_dof refolded unmeasured data_fraction"
    fit = result.goodness_of_fit
    return of_spectrum(result) | {
        **{name: getattr(result, name) for name in names.split()},
        "warned": bool(result.warnings),
        "resolution": result.resolution,
        "sampling_covariance": result.sampling_covariance,
        "goodness_of_fit": [fit.chi2, fit.ndf, fit.p_value, fit.outside_support],
        "nuisances": {name: [n.pull, n.constraint] for name, n in result.nuisances.items()},
    }


def of_batch(batch):
    assert isinstance(batch, Batch)
    assert all(isinstance(count, int) for count in batch.warnings.values())
    names = ("values", "errors", "lower", "upper", "converged", "hyperparameters")
    return {name: getattr(batch, name) for name in names}


def exact(shift=0.0, marginalise=False, **options):
    other = Background(BACKGROUND, variances=BACKGROUND, uncertainty=0.1, marginalise=marginalise)
    backgrounds = {"other": other, "flat": np.full(10, 5.0)}
    return Problem(smearing(shift), EDGES, REFERENCE, backgrounds, reco_edges=RECO_EDGES, **options)


def simulated(shift=0.0, **options):
    """With feed-in and fakes."""
    generated = np.round(20 * np.concatenate([[5000], REFERENCE, [600]]))
    cells = np.zeros((12, 8))
    cells[1:-1] = np.round(smearing(shift, np.array([0.5, *CENTRES, 9.7])) * generated)
    return problem_from_simulation(
        histogram(cells.T, EDGES, RECO_EDGES, flow=True),
        histogram(generated, EDGES, flow=True),
        histogram(np.round(1.05 * cells.sum(axis=1)), RECO_EDGES, flow=True),
        truth_axis="x",
        background=BACKGROUND,
        **options,
    )


def refused(work):
    try:
        work()
    except InputError as error:
        return [isinstance(error, ValueError), isinstance(error, FitError)]
    return None


def numbers(**log_gp):
    """`log_gp` has the settings that give a later release's LogGP the behaviour of 0.1.0."""
    default = gpunfold.LogGP(**log_gp)
    methods = {
        "log_gp": default,
        "conservative": gpunfold.LogGP(intervals="conservative", kernel="matern32", **log_gp),
        "linear_gp": LinearGP(),
        "relative": LinearGP(kernel="matern52", tune="closure", mean="reference", relative=True),
        "held": LinearGP(tune="fixed", amplitude=1e7, length_scale=3, student_t=5, route="ml"),
        "maximum_likelihood": MaximumLikelihood(likelihood="gaussian", solver="minuit"),
        "tikhonov": Tikhonov(0.003, normalise_reference=True),
        "iterative": Iterative(3),
        "svd": SVD(4),
    }
    varied = {
        "lumi": Systematic(normalisation=0.02),
        "scale": Systematic(up=exact(0.03), down=exact(-0.02)),
    }
    problem, found = exact(systematics=varied), {}
    data = noisy(problem.fold(TRUTH))
    found["problem"] = [problem.response, problem.reference, problem.background, data]
    simulation = simulated(systematics={"scale": Systematic(down=simulated(-0.02))})
    measured = histogram(noisy(simulation.fold([5200, *TRUTH, 550])), RECO_EDGES)
    for name, method in methods.items():
        found[f"exact, {name}"] = of_result(unfold(problem, data, method=method, level=0.9))
        found[f"simulated, {name}"] = of_result(unfold(simulation, measured, method=method))

    covariance = np.diag(data) + 1e-4 * np.outer(data, data)
    result = unfold(problem, data, covariance=covariance, method=default)
    found["correlated"] = of_result(result)
    found["chi2"] = [result.chi2(TRUTH).chi2, result.chi2(TRUTH).p_value]
    found["merged"] = of_spectrum(result.merged([1, 4, 9]))
    found["density"] = of_spectrum(result.density())
    found["cross_section"] = of_spectrum(result.cross_section(luminosity=140))
    found["normalised"] = of_spectrum(result.normalised())
    found["predicted"] = of_spectrum(
        predict(problem, data, np.linspace(1, 9, 9), covariance=data, method=LinearGP(), level=0.8)
    )
    toys = [noisy(problem.fold(TRUTH), phase) for phase in range(3)]
    found["batch"] = of_batch(unfold_many(problem, toys, method=default, level=0.95))
    found["gaussian batch"] = of_batch(unfold_many(problem, toys, covariance=data, method=SVD()))

    fitted = {
        "lumi": Systematic(normalisation=0.02, marginalise=True),
        "scale": Systematic(up=exact(0.03, True), marginalise=True),
    }
    for name in ("log_gp", "linear_gp", "iterative"):
        result = unfold(exact(0, True, systematics=fitted), data, method=methods[name])
        found[f"marginalised, {name}"] = of_result(result)

    grid = Problem(
        np.kron(0.7 * np.eye(3) + 0.1 * np.eye(3, k=1), np.eye(2)), [EDGES[:4], [0, 1, 2]]
    )
    found["two axes"] = of_result(unfold(grid, [[500, 420], [330, 260], [150, 90]], method=default))
    found["errors"] = [
        refused(lambda: Problem([[np.nan]], [0, 1])),
        refused(lambda: unfold(Problem([[0.4, 0.4]], [0, 1, 2]), [9], method=MaximumLikelihood())),
    ]
    found["version"] = isinstance(gpunfold.__version__, str)
    return json.loads(json.dumps(found, default=lambda array: array.tolist()))


if __name__ == "__main__":
    rounded = json.loads(json.dumps(numbers()), parse_float=lambda x: float(f"{float(x):.9g}"))
    json.dump(rounded, sys.stdout, separators=(",", ":"))
