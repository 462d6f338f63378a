"""All tests of one result: the content of validation.json."""

from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

from gpunfold.analysis.fitting import fit
from gpunfold.analysis.measurement import Measurement
from gpunfold.config.outputs import MOST_BINS_FOR_DEFAULT_TOYS
from gpunfold.model.observation import Observation
from gpunfold.model.simulation import FIXED_FAKES
from gpunfold.unfolding.result import Result
from gpunfold.validation import verdicts
from gpunfold.validation.toys import Tally
from gpunfold.validation.verdicts import NOT_RUN, Verdict


def judge(
    measurement: Measurement,
    result: Result,
    samples: Mapping[str, Any],
    tallies: Mapping[str, Tally],
    settings: Mapping[str, Any],
) -> dict[str, Any]:
    problem, bins, level = measurement.problem, result._bins, result.level
    closure, closure_verdict = _closure(measurement, result, samples["closure"], settings)
    models = {"reference": samples["reference"], **samples["truths"]}
    bottom_lines = {
        name: verdicts.bottom_line(problem, measurement.observation, result, model)
        for name, model in models.items()
        if model is not None
    }
    coverage = [verdicts.coverage_verdict(n, tally, bins, level) for n, tally in tallies.items()]
    if not tallies:
        why = "validation.toys is 0"
        if settings["toys"] is None:
            why = f"above {MOST_BINS_FOR_DEFAULT_TOYS} truth bins, validation.toys must be given"
        coverage = [Verdict("coverage", NOT_RUN, f"The intervals are untested: {why}.")]
    found = [closure_verdict, *coverage, verdicts.bottom_line_verdict(bottom_lines, bins)]
    return {
        "level": level,
        "verdicts": [asdict(verdict) for verdict in found],
        "closure": closure,
        "coverage": {
            name: {"toys": t.toys, "failed": t.failed, "scores": t.scores(level), **t.per_bin()}
            for name, t in tallies.items()
        },
        "bottom_line": {name: asdict(test) for name, test in bottom_lines.items()},
        "notes": samples["notes"],
    }


def _closure(
    measurement: Measurement,
    result: Result,
    sample: Mapping[str, Any] | None,
    settings: Mapping[str, Any],
) -> tuple[dict[str, Any] | None, Verdict]:
    """A toy's data are themselves independent of its simulation."""
    truth = measurement.generated
    if sample is not None:
        fakes = {n: b for n, b in measurement.problem._backgrounds.items() if n == FIXED_FAKES}
        problem = measurement.problem._with(_backgrounds=fakes if settings["fixed_fakes"] else {})
        observation = Observation(sample["data"][None], sample["covariance"])
        result, truth = fit(problem, Measurement(problem, observation), settings), sample["truth"]
    if truth is None:
        text = "There is no sample independent of the response's. Give one as validation.closure."
        return None, Verdict("closure", NOT_RUN, text)
    truth = truth[~measurement.problem._truth.outside]
    figures = {
        "truth": truth,
        "values": result.values,
        "lower": result.lower,
        "upper": result.upper,
        "pulls": verdicts.pulls(result, truth),
    }
    return figures, verdicts.closure_verdict(result, truth)
