"""The library's entry points. Each checks its arguments, and unfolds through `Procedure`."""

from collections.abc import Mapping
from typing import Any

from gpunfold.api.problem import Problem, data_in_order, truth_in_order
from gpunfold.basics.checks import check_count
from gpunfold.errors import InputError, located, suggest
from gpunfold.inference.fitting.combination import with_agreement
from gpunfold.inference.fitting.prediction import predicted
from gpunfold.inference.fitting.procedure import Procedure
from gpunfold.inference.fitting.treatment import as_fitted_by
from gpunfold.inference.results.intervals import ONE_SIGMA, sigmas
from gpunfold.inference.results.result import Batch, Result
from gpunfold.inference.results.spectrum import Spectrum, labelled
from gpunfold.methods.base import Method
from gpunfold.methods.linear_gp.method import LinearGP
from gpunfold.methods.log_gp import LogGP
from gpunfold.methods.registry import METHODS
from gpunfold.model.assembly.data import observe_any, stacked_toys
from gpunfold.model.assembly.observing import observe_many
from gpunfold.model.observation import Experiment
from gpunfold.model.systematics.varying import with_replicas
from gpunfold.validation.findings import Validation, judge
from gpunfold.validation.samples import closure_sample, collect_samples, user_truth
from gpunfold.validation.toys import run_study, tested_part


def unfold(
    problem: Problem,
    data: Any,
    *,
    covariance: Any = None,
    likelihood: str = "auto",
    method: Method | str | None = None,
    level: float = ONE_SIGMA,
    replicas: Any = None,
) -> Result:
    """Estimate the true histogram.

    Parameters
    ----------
    problem
        The response, backgrounds and systematics.
    data
        The measured histogram, with its background: an array, or a histogram of hist,
        boost-histogram or uproot, whose stored variances are used. With channels, a mapping
        by their names.
    covariance
        The data's covariance matrix or variances. Without this or stored variances, the data are
        Poisson counts. With channels, a mapping for those that have one, or one matrix for all
        bins in a row.
    likelihood
        "poisson" ignores stored errors, "scaled_poisson" is for weighted or subtracted counts, and
        "gaussian" takes the errors as they are. "auto" decides from the data, and says so.
    method
        The unfolding method, by default `LogGP()`. A name as in a config, such as "svd", gives
        that method with its defaults.
    level
        The probability that each interval should hold, by default that of one standard deviation.
    replicas
        Bootstrap replicas of the data, as [replica, reco]. Each is unfolded, and their covariance
        becomes that of `data_statistics`.

    Returns
    -------
    Result
        The estimate with all its uncertainties. Check its `findings`.

    Raises
    ------
    InputError
        If the data do not suit the problem. Its subclass `FitError` means that the method has
        no estimate.

    Examples
    --------
    >>> problem = Problem([[0.5, 0], [0, 0.5]], [0, 1, 2], reference=[2e4, 1e4])
    >>> unfold(problem, [10_000, 5000]).values.round(-2)
    array([20000., 10000.])
    """
    method = _checked_method(problem, method, level)
    experiment = _experiment(problem, data, covariance, likelihood)
    measurement, observation = experiment.measurement, experiment.observation
    if replicas is not None:
        replicas = stacked_toys(measurement, data_in_order(problem, replicas), "replicas")
        measurement = with_replicas(measurement, observation.values[0], replicas)
    result = Procedure.of(Experiment(measurement, observation), method).result(observation, level)
    return labelled(result, problem.labels, experiment)


def unfold_many(
    problem: Problem,
    toys: Any,
    *,
    covariance: Any = None,
    method: Method | str | None = None,
    level: float = ONE_SIGMA,
) -> Batch:
    """Unfold many data sets, each tuned afresh, as `unfold` would but much faster.

    Parameters
    ----------
    toys
        The data sets, as an array [toy, reco], or with channels a mapping of such arrays.
    problem, covariance, method, level
        As for `unfold`. All toys have the one covariance.

    Returns
    -------
    Batch
        Values, errors and intervals, as [toy, bin].

    Raises
    ------
    InputError
        As `unfold` does.

    Examples
    --------
    >>> unfold_many(Problem([[0.5, 0], [0, 0.5]], [0, 1, 2]), [[90, 50]] * 3).values.shape
    (3, 2)
    """
    method = _checked_method(problem, method, level)
    toys = stacked_toys(problem.internal, data_in_order(problem, toys))
    observation = observe_many(problem.internal, toys, covariance)
    return Procedure.of(Experiment(problem.internal, observation), method).batch(observation, level)


def predict(
    problem: Problem,
    data: Any,
    edges: Any,
    *,
    covariance: Any = None,
    likelihood: str = "auto",
    method: LinearGP | str | None = None,
    level: float = ONE_SIGMA,
) -> Spectrum:
    """Unfold with `LinearGP`, and evaluate the Gaussian process on other bins.

    Parameters
    ----------
    edges
        The edges of the new bins, on one axis and within the truth range.
    problem, data, covariance, likelihood, method, level
        As for `unfold`.

    Returns
    -------
    Spectrum
        The spectrum on those bins. Where old and new edges coincide, the sums between them agree.

    Raises
    ------
    InputError
        As `unfold` does, and for another method, a Student-t process or edges out of range.

    Examples
    --------
    >>> predict(Problem([[0.5, 0], [0, 0.5]], [0, 1, 2]), [90, 50], [0, 0.5, 1, 2]).values.shape
    (3,)
    """
    chosen = _checked_method(problem, method or LinearGP(), level)
    result = unfold(
        problem, data, covariance=covariance, likelihood=likelihood, method=chosen, level=level
    )
    experiment = _experiment(problem, data, covariance, likelihood)
    spectrum = predicted(experiment.measurement, experiment.observation, chosen, result, edges)
    return labelled(spectrum, problem.labels)


def validate(
    problem: Problem,
    data: Any,
    *,
    covariance: Any = None,
    likelihood: str = "auto",
    method: Method | str | None = None,
    level: float = ONE_SIGMA,
    toys: int = 200,
    seed: int = 0,
    systematics: bool | None = None,
    truths: Mapping[str, Any] | None = None,
    closure: tuple[Any, Any] | None = None,
) -> Validation:
    """Test the goodness of fit, closure, coverage and the bottom line, as the pipeline does.

    Parameters
    ----------
    problem, data, covariance, likelihood, method, level
        As for `unfold`.
    toys
        The number of toy data sets for each test truth. With 0, coverage is not tested.
    seed
        The random seed of the toys.
    systematics
        By default toys fluctuate all systematics, and their intervals have what refitting gives on
        each truth's expectation. True refits each variation in each toy, as `unfold` does. False
        leaves out all but the marginalised ones.
    truths
        Further truths to test on, by name, in expected events of the data.
    closure
        The truth and the reco histogram of a sample that is independent of the response's.

    Returns
    -------
    Validation
        The verdicts, and the figures that they rest on.

    Raises
    ------
    InputError
        As `unfold` does.

    Examples
    --------
    >>> checks = validate(Problem([[0.5], [0.3]], [0, 1]), [900, 500], toys=100)
    >>> checks.verdicts[0].test, checks.verdicts[0].status
    ('goodness of fit', 'pass')
    """
    method = _checked_method(problem, method, level)
    check_count("toys", toys, least=0)
    check_count("seed", seed, least=0)
    if truths is not None and not isinstance(truths, Mapping):
        raise InputError("truths must map names to histograms.")
    if closure is not None and not (isinstance(closure, tuple | list) and len(closure) == 2):
        raise InputError("closure must be a pair: the truth and the reco histogram.")
    experiment = _experiment(problem, data, covariance, likelihood)
    measurement, observation = experiment.measurement, experiment.observation
    further_truths = {}
    for name, truth in (truths or {}).items():
        with located(f"truths[{name!r}]"):
            further_truths[name] = user_truth(measurement, truth_in_order(problem, truth))
    with located("closure"):
        if closure is not None:
            closure = truth_in_order(problem, closure[0]), data_in_order(problem, closure[1])
        sample = closure and closure_sample(measurement, *closure)
    samples = collect_samples(experiment, further_truths, sample or None)
    tested = tested_part(as_fitted_by(method, measurement), systematics)
    experiment = Experiment(tested, observation)
    procedure = Procedure.of(experiment, method)
    tallies = run_study(
        procedure, samples, range(toys), seed, level, refits=systematics is not None
    )
    fit = procedure.fit(observation, level)
    if systematics is False:  # the goodness of fit allows for all sources, whatever the toys have
        whole = Procedure.of(Experiment(measurement, observation), method)
        fit = with_agreement(fit, whole.agreement(observation.values))
    return judge(
        experiment,
        method,
        labelled(fit, problem.labels),
        samples,
        tallies,
        "toys is 0",
        systematics is not False,
    )


def _experiment(problem: Problem, data: Any, covariance: Any, likelihood: str) -> Experiment:
    measurement = problem.internal
    data = data_in_order(problem, data)
    return Experiment(measurement, observe_any(measurement, data, covariance, likelihood))


def _checked_method(problem: Problem, method: Method | str | None, level: float) -> Method:
    """Check the arguments that all entry points share, and return the method as an instance."""
    sigmas(level)  # refuses a level that is no probability
    if not isinstance(problem, Problem):
        raise InputError("The first argument must be a gpunfold.Problem.")
    if not problem.internal.has_signal:
        raise InputError("A control region has no signal. Join it with problem_from_channels.")
    if isinstance(method, str):
        if (name := method.strip().lower()) not in METHODS:
            raise InputError(f"There is no method {method!r}. {suggest(name, METHODS)}")
        return METHODS[name]()
    if method is not None and not isinstance(method, Method):
        raise InputError(
            f"method must be a name, or an instance such as gpunfold.LogGP(), not {method!r}."
        )
    return LogGP() if method is None else method
