"""gpunfold check, and the part of it that precedes every run."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

from gpunfold.analysis.describing import describe
from gpunfold.analysis.from_inputs import read_measurement
from gpunfold.analysis.measurement import Measurement
from gpunfold.analysis.publishing import read_predictions
from gpunfold.analysis.samples import read_samples
from gpunfold.config.load import Project, load_config
from gpunfold.config.sources import files_in
from gpunfold.config.study import Study
from gpunfold.errors import InputError, located
from gpunfold.histograms.binning import Binning
from gpunfold.methods.linear_gp.prediction import checked_edges
from gpunfold.methods.registry import method_from_settings, method_label
from gpunfold.pipeline.plan import Plan
from gpunfold.pipeline.session import is_done
from gpunfold.unfolding.unfolder import Unfolder

# Reading more than this twice would cost more than an early message is worth.
_SMALL_BYTES = 50_000_000


def check(config: Path) -> int:
    project = load_config(config)
    for note in project.notes:
        print(f"warning: {note}")
    for name, study in project.studies.items():
        with located(f"{config}, analyses.{name}"):
            measurement, notes = _read_all(study)
        analysis = study.analysis
        facts = {"Method": method_label(analysis.method), **describe(measurement)}
        facts["Systematics"] = ", ".join(analysis.systematics) or "none"
        if study.combinations:
            facts["Sweep"] = f"{len(study.combinations)} combinations"
        notes += _doubtful_extras(study, measurement)
        print(name)
        for label, text in facts.items():
            print(f"  {label + ':':36}{text}")
        for note in notes:
            print(f"  warning: {note}")
    print(f"{config} is valid. A full run has {len(Plan(project.studies).jobs)} jobs.")
    return 0


def check_small_inputs(config: Path, project: Project, plan: Plan) -> None:
    """Refuse bad files before a run replaces any result."""
    for name, study in project.studies.items():
        pending = not all(is_done(plan.jobs[stage, name]) for stage in ("unfold", "truths"))
        if pending and 0 < _bytes(study) < _SMALL_BYTES:
            with located(f"{config}, analyses.{name}"):
                _read_all(study)


def _read_all(study: Study) -> tuple[Measurement, list[str]]:
    analysis = study.analysis
    if analysis.toy is not None:
        from gpunfold.analysis.from_toy import bin_events, generate_events

        events = generate_events(analysis.toy)
        measurement = bin_events(analysis.toy, events, analysis.binning, analysis.flow)
    else:
        assert analysis.inputs is not None
        with located("inputs"):
            measurement = read_measurement(analysis.inputs, analysis.binning, analysis.flow)
    problem = measurement.problem
    notes = [*problem._notes, *measurement.observation.notes]
    for (name, direction), inputs in study.variations.items():
        with located(f"systematics.{name}.{direction}"):
            varied = read_measurement(inputs, analysis.binning, analysis.flow, analysis.inputs)
            if not problem._has_bins_of(varied.problem):
                raise InputError("It has other bins than the nominal inputs. Give a binning.")
        notes += [f"The variation {name} {direction}: {remark}" for remark in varied.remarks]
    read_predictions(problem._truth.inside, analysis.publish, notes)
    read_samples(problem, analysis.validation, notes)
    with located("method"):
        _prepare(measurement, analysis.method)
    if analysis.predict is not None:
        with located("predict"):
            checked_edges(problem._truth, Binning.from_edges(analysis.predict.edge_list()))
    if analysis.plot.labels or analysis.plot.math:
        from gpunfold.plots.canvas import Canvas

        Canvas(analysis.plot, [""] * problem._truth.n_axes)
    return measurement, notes


def _prepare(measurement: Measurement, settings: dict[str, Any]) -> None:
    """Without the simulation's noise, preparing a method fits nothing."""
    problem, covariance = measurement.problem._with(_noise=None), measurement.observation.covariance
    Unfolder(problem, method_from_settings(settings), covariance)


def _doubtful_extras(study: Study, measurement: Measurement) -> Iterator[str]:
    """Compared methods and combinations that the run will mark as failed."""
    for method in study.analysis.compare:
        try:
            _prepare(measurement, method)
        except InputError as error:
            yield f"The compared {method_label(method)} will fail: {error}"
    affordable = study.analysis.inputs and len(study.combinations) * _bytes(study) < _SMALL_BYTES
    for combination in study.combinations:
        try:
            if combination.study is None:
                raise InputError(combination.reason)
            if affordable:
                _read_all(combination.study)
        except InputError as error:
            yield f"The combination {combination.values} will fail: {error}"


def _bytes(study: Study) -> int:
    return sum(Path(file).stat().st_size for file in files_in(study.analysis, study.variations))
