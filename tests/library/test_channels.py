import analyses
import hist
import numpy as np
import pytest
from problems import histogram, simple_case, simulated_problem, smearing, wide_case

import gpunfold
from gpunfold import Background, InputError, Problem, Systematic, problem_from_channels, unfold

ML = gpunfold.MaximumLikelihood()
JOINT = [
    gpunfold.LogGP(),
    gpunfold.LinearGP(mean="reference", relative=True),
    gpunfold.MaximumLikelihood(profile=True),
]


def by_name(method):
    return method.name


@pytest.mark.parametrize("method", [*JOINT, gpunfold.Iterative(), gpunfold.SVD()], ids=by_name)
def test_one_histogram_cut_into_two_channels_gives_its_own_result(method):
    case = simple_case()
    halves = {"a": slice(0, 5), "b": slice(5, None)}
    problem = problem_from_channels(
        {n: Problem(case.response[s], case.edges, case.reference) for n, s in halves.items()}
    )
    joint = unfold(problem, {n: case.data[s] for n, s in halves.items()}, method=method)
    whole = unfold(case.problem, case.data, method=method)
    np.testing.assert_allclose(joint.values, whole.values, rtol=1e-6)
    np.testing.assert_allclose(joint.errors, whole.errors, rtol=1e-4)
    assert problem.channels == {"a": slice(0, 5), "b": slice(5, 12)}


@pytest.mark.parametrize("method", JOINT, ids=by_name)
@pytest.mark.parametrize(("events", "top"), [(3000, 0.4), (100_000, 3.0)])
def test_total_intervals_cover_when_every_parameter_fluctuates(method, events, top):
    rng, names = np.random.default_rng(events), ("qcd", "electron", "lumi", "scale", "slope")
    draws = [
        analyses.drawn(rng, events, top=top, **dict(zip(names, rng.normal(size=5), strict=True)))
        for _ in range(500)
    ]
    toys = {name: [draw[name] for draw in draws] for name in draws[0]}
    batch = gpunfold.unfold_many(analyses.problem(events, "histfactory"), toys, method=method)
    truth = analyses.truth(events)
    coverage = ((batch.lower < truth) & (truth < batch.upper)).mean(axis=0)
    assert batch.converged.all()
    assert 0.58 < coverage.mean() < 0.78
    if method.name != "linear_gp":  # which smooths single bins as much in one channel
        assert coverage.min() > 0.62
        assert np.abs(np.median((batch.values - truth) / batch.errors, axis=0)).max() < 0.4


@pytest.mark.parametrize("method", JOINT, ids=by_name)
def test_many_toys_are_single_fits_and_the_impacts_add_up(method):
    rng, problem = np.random.default_rng(3), analyses.problem(20_000)
    draws = [analyses.drawn(rng, 20_000) for _ in range(2)]
    batch = gpunfold.unfold_many(
        problem, {n: [d[n] for d in draws] for n in draws[0]}, method=method
    )
    result = unfold(problem, draws[1], method=method)
    np.testing.assert_allclose(batch.values[1], result.values, rtol=1e-6)
    np.testing.assert_allclose(batch.errors[1], result.errors, rtol=1e-5)
    *parts, total = result.impacts.values()
    np.testing.assert_allclose(np.sum(np.square(parts), axis=0), total**2, rtol=1e-6)


@pytest.mark.parametrize("method", JOINT, ids=by_name)
@pytest.mark.parametrize("size", [1e-3, 1e3])
def test_the_size_of_a_free_template_does_not_matter(method, size):
    data, found = analyses.drawn(np.random.default_rng(4), 20_000), []
    for factor in (1, size):
        model = analyses.expectations(20_000)
        tops = {
            n: {"top": Background(factor * b["top"], uncertainty="free"), "qcd": b["qcd"]}
            for n, b in model.backgrounds.items()
        }
        own = {
            n: Problem(r, analyses.EDGES, analyses.truth(1.0), tops[n])
            for n, r in model.responses.items()
        }
        problem = problem_from_channels(own | {"emu": gpunfold.control_region(tops["emu"])})
        found.append(unfold(problem, data, method=method))
    assert np.abs((found[1].values - found[0].values) / found[0].errors).max() < 0.02
    np.testing.assert_allclose(found[1].errors, found[0].errors, rtol=0.01)
    rates = [result.rates["top"] for result in found]
    assert (size * rates[1].value, size * rates[1].error) == pytest.approx(
        (rates[0].value, rates[0].error), rel=1e-3
    )


@pytest.mark.parametrize("method", JOINT[:2], ids=by_name)
def test_with_many_events_a_gp_finds_the_profile_likelihoods_parameters(method):
    problem = analyses.problem(3e6, "histfactory")
    data = analyses.drawn(np.random.default_rng(5), 3e6, top=2, scale=1, slope=-1, qcd=0.5)
    result, profile = (unfold(problem, data, method=own) for own in (method, JOINT[2]))
    assert np.abs((result.values - profile.values) / profile.errors).max() < 0.3
    np.testing.assert_allclose(result.errors, profile.errors, rtol=0.1)
    assert result.rates["top"].value == pytest.approx(
        profile.rates["top"].value, abs=0.3 * profile.rates["top"].error
    )
    assert result.rates["top"].error == pytest.approx(profile.rates["top"].error, rel=0.1)
    assert result.goodness_of_fit.chi2 == pytest.approx(profile.goodness_of_fit.chi2, abs=2)


def test_the_order_of_the_channels_does_not_matter():
    case, data = simple_case(), {}
    own = {name: simulated_problem(case, size, case.rng) for name, size in (("a", 3), ("b", 10))}
    data = {name: case.rng.poisson(case.response @ case.truth) for name in own}
    first, second = (
        unfold(problem_from_channels({n: own[n] for n in order}), data) for order in ("ab", "ba")
    )
    np.testing.assert_allclose(first.values, second.values, rtol=1e-6)
    np.testing.assert_allclose(first.covariance, second.covariance, rtol=1e-4, atol=1e-6)


def test_two_simulations_have_independent_noise():
    case, rng = simple_case(), np.random.default_rng(6)
    data, found = dict.fromkeys("ab", case.response @ case.truth), []
    method = gpunfold.MaximumLikelihood(likelihood="gaussian")
    for _ in range(150):
        problem = problem_from_channels(
            {n: simulated_problem(case, s, rng) for n, s in (("a", 2), ("b", 5))}
        )
        found.append(unfold(problem, data, method=method))
    scatter = np.std([result.values for result in found], axis=0)
    np.testing.assert_allclose(found[0].uncertainties["mc_statistics"], scatter, rtol=0.2)


@pytest.mark.parametrize("fine", [False, True])
def test_the_shape_within_wide_bins_is_fitted_in_every_channel(fine):
    case = wide_case("jets", fine)
    halves = np.random.default_rng(7).binomial(case.toys[:30].astype(int), 0.5)
    migration, generated, edges = (
        (case.fine_migration, case.fine_mc_truth, case.fine_edges)
        if fine
        else (case.migration, case.mc_truth, case.truth_edges)
    )

    def half(size):
        return gpunfold.problem_from_simulation(
            histogram(size * migration / 2, case.reco_edges, edges, variances=0 * migration),
            histogram(size * generated, edges, variances=0 * generated),
            truth_axis="y",
            truth_edges=case.truth_edges,
        )

    problem = problem_from_channels({"a": half(1), "b": half(7)})
    joint = gpunfold.unfold_many(problem, {"a": halves, "b": case.toys[:30] - halves})
    whole = gpunfold.unfold_many(case.problem, case.toys[:30])
    assert np.abs((joint.values - whole.values) / whole.errors).max() < 0.15
    np.testing.assert_allclose(joint.errors, whole.errors, rtol=0.1)


def test_feed_in_that_only_one_simulation_recorded_has_one_size():
    edges = np.linspace(0, 1, 6)
    wide = np.concatenate([[-0.2], edges, [1.2]])
    truth = 1e5 * np.exp(-(wide[1:] + wide[:-1]))
    own, data = {}, {}
    for name, efficiency in (("a", 0.8), ("b", 0.6)):
        cells = smearing(wide, np.linspace(0, 1, 11), 0.1, efficiency) * truth
        generated = truth * (1 if name == "a" else [0, 1, 1, 1, 1, 1, 0])
        migration = histogram(
            np.pad(cells, [(1, 1), (0, 0)]), np.linspace(0, 1, 11), edges, variances=0, flow=True
        )
        own[name] = gpunfold.problem_from_simulation(
            migration, histogram(generated, edges, variances=0, flow=True), truth_axis="y"
        )
        data[name] = 2 * cells.sum(axis=1)
    for method in (ML, gpunfold.LogGP(subdivide=1)):
        result = unfold(problem_from_channels(own), data, method=method)
        np.testing.assert_allclose(result.values, 2 * truth[1:-1], rtol=1e-3)
        assert result.goodness_of_fit.chi2 < 0.01


def test_counts_beside_gaussian_data_keep_both_likelihoods():
    problem = problem_from_channels({name: Problem([[0.5], [0.5]], [0, 1]) for name in "ab"})
    result = unfold(
        problem, {"a": [2, 8], "b": [9.0, 9.0]}, covariance={"b": [8.0, 8.0]}, method=ML
    )
    value = result.values[0] / 2
    assert (10 / value - 2) + 2 * (9 - value) / 8 == pytest.approx(0, abs=1e-3)


def test_a_control_region_constrains_a_background_that_is_not_marginalised():
    def top(events):
        return {"top": Background([events], uncertainty=0.5)}

    problem = problem_from_channels(
        {"s": Problem([[1.0]], [0, 1], None, top(1000)), "c": gpunfold.control_region(top(1e4))}
    )
    for method in (ML, None):
        result = unfold(problem, {"s": [3500], "c": [15_000]}, method=method)
        assert result.values[0] == pytest.approx(2000, rel=2e-3)
        assert result.nuisances["top"].constraint == pytest.approx(15_000**0.5 / 5000, rel=0.01)


@pytest.mark.parametrize("top", [0.5, 2.5])
def test_the_truth_is_rejected_at_the_tests_level(top):
    rng, problem, values = (
        np.random.default_rng(8),
        problem_from_channels(analyses.channels(30_000)),
        [],
    )
    for _ in range(120):
        result = unfold(problem, analyses.drawn(rng, 30_000, top=top, qcd=rng.normal()), method=ML)
        values.append((test := result.test(analyses.truth(30_000))).chi2)
    assert test.ndf == 17
    assert np.mean(values) == pytest.approx(17, abs=1.6)
    assert result.test(1.1 * analyses.truth(30_000)).p_value < 1e-6


def test_validation_draws_the_free_background_as_the_data_have_it():
    data = analyses.drawn(np.random.default_rng(9), 30_000, top=3)
    closure = (
        analyses.truth(30_000),
        {n: r @ analyses.truth(30_000) for n, r in analyses.expectations(1).responses.items()},
    )
    problem = analyses.problem(30_000, "histfactory")
    checks = gpunfold.validate(problem, data, toys=60, systematics=True, closure=closure)
    assert {verdict.status for verdict in checks.verdicts} <= {"pass", "warning"}
    np.testing.assert_allclose(checks.truths["reweighted"], analyses.truth(30_000), rtol=0.15)
    errors = unfold(problem, data).errors
    np.testing.assert_allclose(
        checks.coverage["reweighted"]["interval_width"] / 2, errors, rtol=0.1
    )


@pytest.mark.parametrize("method", JOINT, ids=by_name)
def test_a_rate_that_the_data_cannot_determine_is_named(method):
    case = simple_case()
    twins = {name: Background(np.full(3, 50.0), uncertainty="free") for name in ("wjets", "zjets")}
    mimic = {"mimic": Background(case.response @ case.truth / 10, uncertainty="free")}
    with pytest.raises(gpunfold.FitError, match="determine the free normalisation of 'mimic'"):
        unfold(Problem(case.response, case.edges, case.reference, mimic), case.data, method=method)
    problem = problem_from_channels({"s": case.problem, "c": gpunfold.control_region(twins)})
    with pytest.raises(gpunfold.FitError, match="'wjets', 'zjets'"):
        unfold(problem, {"s": case.data, "c": [90, 100, 110]}, method=method)


@pytest.mark.parametrize(
    "method", [gpunfold.Iterative(), gpunfold.SVD(), gpunfold.Tikhonov()], ids=by_name
)
def test_a_method_that_cannot_fit_a_background_says_so(method):
    with pytest.raises(gpunfold.FitError, match=f"{method.name} cannot fit a background, as top"):
        unfold(analyses.problem(1000), analyses.expected(1000), method=method)


def one_bin(**options):
    return Problem([[0.5]], [0, 1], **options)


def with_top(uncertainty):
    return one_bin(background={"top": Background([1], uncertainty=uncertainty)})


@pytest.mark.parametrize(
    ("channels", "systematics", "message"),
    [
        ({"a": one_bin(), "b": Problem([[0.5]], [0, 2])}, {}, "different truth bins"),
        ({"a": gpunfold.control_region([1])}, {}, "No channel has a signal"),
        ({"a": with_top("free"), "b": with_top(0.1)}, {}, "free in a, but not in b"),
        ({"a": one_bin()}, {"s": Systematic(up=one_bin())}, "which channels"),
        ({"a": one_bin()}, {"s": Systematic(up={"b": one_bin()})}, "no channel 'b'"),
        (
            {"a": one_bin()},
            {"s": Systematic(normalisation=0.1, applies_to="top")},
            "no background 'top'",
        ),
        (
            {
                "a": one_bin(systematics={"s": Systematic(normalisation=0.1)}),
                "b": one_bin(systematics={"s": Systematic(up=one_bin())}),
            },
            {},
            "One name is one parameter",
        ),
    ],
)
def test_channels_that_do_not_go_together_are_refused(channels, systematics, message):
    with pytest.raises(InputError, match=message):
        problem_from_channels(channels, systematics=systematics)


def test_data_must_name_every_channel():
    problem = problem_from_channels({"ee": one_bin(), "mumu": one_bin()})
    with pytest.raises(InputError, match=r"lacks the channel\(s\) mumu"):
        unfold(problem, {"ee": [1]})
    with pytest.raises(InputError, match="Channel mumu: data has 2 bins"):
        unfold(problem, {"ee": [1], "mumu": [1, 2]})


def test_channels_share_the_shape_of_a_feed_in_that_a_generator_cut_ends():
    rng = np.random.default_rng(10)
    edges, reco = np.array([100, 130, 170, 220, 300, 500.0]), np.geomspace(100, 500, 17)

    def events(count):
        truth = 70 * rng.random(rng.poisson(count)) ** -0.25
        return truth, truth * rng.normal(1, 0.1, truth.size), rng.random(truth.size) < 0.4

    def channel():
        truth, measured, found = events(300_000)
        axes = [hist.axis.Variable(own) for own in (edges, reco)]
        migration = hist.Hist(*axes).fill(truth[found], measured[found])
        generated = hist.Hist(axes[0]).fill(truth)
        return gpunfold.problem_from_simulation(migration, generated, truth_axis="x")

    def data():
        _, measured, found = events(30_000)
        return np.histogram(measured[found], reco)[0]

    truth, pulls, tests = -30_000 * np.diff((edges / 70) ** -4.0), [], []
    for _ in range(25):
        problem = problem_from_channels({name: channel() for name in "ab"})
        result = unfold(problem, {name: data() for name in "ab"})
        pulls.append((result.values[0] - truth[0]) / result.errors[0])
        tests.append(result.test(truth))
    assert np.sqrt(np.mean(np.square(pulls))) < 1.3
    assert np.mean([test.chi2 / test.ndf for test in tests]) < 1.4


@pytest.mark.parametrize("bins", [1, 4])
def test_an_empty_control_region_has_the_error_of_one_event(bins):
    def top(values):
        return {"top": Background(values, uncertainty="free")}

    signal = Problem([[0.5]], [0, 1], [2000], top([200]))
    control = gpunfold.control_region(top(np.full(bins, 2 / bins)))
    problem = problem_from_channels({"signal": signal, "control": control})
    result = unfold(problem, {"signal": [1200], "control": np.zeros(bins)})
    assert result.rates["top"].error == pytest.approx(0.5, rel=0.05)
    assert result.errors[0] == pytest.approx(np.hypot(200, 2 * 1200**0.5), rel=0.1)
    assert any("so few events" in warning for warning in result.warnings)


@pytest.mark.parametrize(("sides", "warns"), [((0.2, 0.2), True), ((0.2, -0.1), False)])
def test_a_source_that_histfactory_flattens_says_so(sides, warns):
    source = Systematic(normalisation=sides, interpolation="histfactory", marginalise=True)
    result = unfold(Problem([[0.5]], [0, 1], [2000], systematics={"odd": source}), [1000])
    assert any("the same way" in warning for warning in result.warnings) == warns
