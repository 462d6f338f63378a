import numpy as np
import pytest
from problems import simple_case, simulated_problem
from running import fit
from scipy import stats

from gpunfold import Background, LinearGP, LogGP, MaximumLikelihood, Problem, validate
from gpunfold.config.sections.binning import Binnings, Flow
from gpunfold.config.sections.toy import Toy
from gpunfold.inference.results.intervals import ONE_SIGMA
from gpunfold.reading.toy import bin_events, generate_events
from gpunfold.validation import generator
from gpunfold.validation.samples import Samples
from gpunfold.validation.toys import ToySource


def verdicts_for(method, case):
    own, closure = {"own": case.truth}, (case.truth, case.data)
    checks = validate(case.problem, case.data, method=method, toys=300, truths=own, closure=closure)
    return {verdict.test: vars(verdict) for verdict in checks.verdicts}


@pytest.mark.parametrize(
    "method", [MaximumLikelihood(likelihood="gaussian"), LogGP(intervals="conservative")]
)
def test_honest_intervals_pass_every_test(method):
    verdicts = verdicts_for(method, simple_case())
    assert len(verdicts) == 9
    assert {verdict["status"] for verdict in verdicts.values()} == {"pass"}


def test_an_over_regularised_fit_fails_every_test_and_the_bins_are_named():
    stiff = LinearGP(tune="fixed", amplitude=1e-5, length_scale=3, mean="reference", relative=True)
    verdicts = verdicts_for(stiff, simple_case())
    assert verdicts.pop("goodness of fit")["status"] == "fail"
    for name, verdict in verdicts.items():
        assert verdict["status"] == ("warning" if name == "coverage: bump" else "fail")
        assert verdict["bins"]
        assert "[0" in verdict["text"]


def test_the_reweighted_truth_follows_the_data_but_not_their_noise():
    case = simple_case(bins=20, reco_bins=20, events=1e5)
    coverage = validate(case.problem, case.data, toys=1).coverage
    truths = {name: study["truth"] for name, study in coverage.items()}
    np.testing.assert_allclose(truths["reweighted"], case.truth, rtol=0.02)
    assert np.ptp(truths["tilted"] / case.reference) > 0.3
    assert 5 < (truths["bump"] / case.reference).argmax() < 12


def test_toys_fluctuate_all_that_the_intervals_allow_for():
    case = simple_case(reco_bins=8)
    background = Background(np.full(8, 500.0), variances=np.full(8, 2000.0), uncertainty=0.1)
    problem = simulated_problem(case, 0.3, case.rng, background=background)
    options = {"method": MaximumLikelihood(), "toys": 2000, "truths": {"t": case.reference}}
    figures = validate(problem, problem.fold(case.truth).round(), **options).coverage["t"]
    for name, ideal in (("coverage", ONE_SIGMA), ("pull_mean", 0), ("pull_width", 1), ("bias", 0)):
        assert (np.abs(figures[name] - ideal) < 4 * figures[f"{name}_error"]).all(), name
    np.testing.assert_allclose(figures["coverage_error"], np.sqrt(0.683 * 0.317 / 2000), rtol=0.05)


def test_toys_for_data_with_a_covariance_have_that_covariance():
    covariance = np.array([[40, -15], [-15, 10.0]])
    samples = Samples({"t": np.array([5.0, 1])}, None, {}, False, None)
    source = ToySource(Problem(np.eye(2), [0, 1, 2]).internal, covariance, samples, "t", 3)
    np.testing.assert_allclose(np.cov(source.draw(range(5000)).T), covariance, rtol=0.08)
    np.testing.assert_array_equal(source.draw(range(10))[7:], source.draw(range(7, 10)))


@pytest.mark.parametrize(
    ("shape", "distribution"),
    [
        (generator.gaussian(2, 0.8), stats.truncnorm(-1.25, 3.75, 2, 0.8)),
        (generator.exponential(1.5), stats.truncexpon(6, 1, 1 / 1.5)),
        (generator.power_law(3), stats.truncpareto(2, 5)),
        (generator.power_law(1), stats.loguniform(1, 5)),
        (generator.uniform(), stats.uniform(1, 4)),
    ],
)
def test_generated_spectra_follow_their_distributions(shape, distribution):
    mixture, x = generator.Mixture([shape], np.ones(1), 1, 5), np.linspace(0, 6, 13)
    np.testing.assert_allclose(mixture.cumulative(x), distribution.cdf(x), atol=1e-12)
    assert (
        stats.kstest(mixture.sample(np.random.default_rng(0), 5000), distribution.cdf).pvalue > 0.01
    )


def test_the_toy_detector_smears_and_loses_as_configured():
    detector = generator.Detector(3, 0.4, 0.12, scale=1.1, plateau=0.8, threshold=100, width=5)
    reco = detector.measure(np.random.default_rng(0), np.full(100_000, 100.0))
    assert (np.isfinite(reco).mean(), np.nanmean(reco), np.nanstd(reco)) == pytest.approx(
        (0.4, 110, 13), rel=0.02
    )


def test_a_toy_with_a_background_and_a_wrong_simulation_unfolds_to_its_truth():
    toy = Toy.model_validate(
        {
            "spectrum": {"shape": "power_law", "index": 3},
            "simulated_spectrum": {"shape": "power_law", "index": 2.5},
            "range": [1, 6],
            "detector": {"resolution": {"proportional": 0.1}, "efficiency": 0.7},
            "events": 50_000,
            "background": {"events": 8000, "spectrum": {"shape": "uniform"}},
        }
    )
    axis = {"bins": 8, "range": [1, 5]}
    experiment = bin_events(toy, generate_events(toy), Binnings(truth=axis, reco=axis), Flow())
    result = fit(experiment, LogGP())
    truth = -50_000 * np.diff(np.linspace(1, 5, 9) ** -2.0) / (1 - 6**-2)
    np.testing.assert_allclose(experiment.generated[:8], truth)
    assert experiment.measurement.background.sum() == pytest.approx(6400, rel=0.01)
    assert np.abs((result.values - truth) / result.errors).max() < 3
