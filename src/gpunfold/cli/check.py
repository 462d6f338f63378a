"""gpunfold check, and the part of it that precedes every run."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

from gpunfold.config.load import Project, load_config
from gpunfold.config.reading.samples import read_samples
from gpunfold.config.reading.theory import read_predictions
from gpunfold.config.reading.variations import VariedReading
from gpunfold.config.sources import files_in
from gpunfold.config.study import Study
from gpunfold.errors import InputError, located
from gpunfold.formats.open_files import keeping_files_open
from gpunfold.histograms.binning import Binning
from gpunfold.inference.systematics import Refit, variation_warnings
from gpunfold.inference.unfolder import Unfolder
from gpunfold.methods.linear_gp.prediction import checked_edges
from gpunfold.methods.registry import method_from_settings, method_label
from gpunfold.model.observation import Experiment
from gpunfold.pipeline.plan import Plan
from gpunfold.presentation.description import describe
from gpunfold.presentation.naming import Naming

# Reading more than this twice would cost more than an early message is worth.
_SMALL_BYTES = 50_000_000


def check(config: Path) -> int:
    project = load_config(config)
    for note in project.notes:
        print(f"warning: {note}")
    for name, study in project.studies.items():
        with located(f"{config}, analyses.{name}"):
            experiment, notes = _read_all(study)
        analysis = study.analysis
        facts = {"Method": method_label(analysis.method), **describe(experiment)}
        facts["Systematics"] = ", ".join(analysis.systematics) or "none"
        if study.combinations:
            facts["Sweep"] = f"{len(study.combinations)} combinations"
        notes += _doubtful_extras(study, experiment)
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
        pending = not all(plan.jobs[stage, name].is_done() for stage in ("combine", "truths"))
        if pending and 0 < _bytes(study) < _SMALL_BYTES:
            with located(f"{config}, analyses.{name}"):
                _read_all(study)


def _read_all(study: Study) -> tuple[Experiment, list[str]]:
    analysis = study.analysis
    remarks: dict[str, dict[str, dict[str, int]]] = {}
    if analysis.toy is not None:
        from gpunfold.config.reading.toy import bin_events, generate_events

        events = generate_events(analysis.toy)
        experiment = bin_events(analysis.toy, events, analysis.binning, analysis.flow)
    else:
        assert analysis.inputs is not None
        with keeping_files_open():
            reading = VariedReading(
                analysis.inputs, study.variations, analysis.binning, analysis.flow
            )
            for (name, direction), varied in reading:
                remarks.setdefault(name, {})[direction] = dict.fromkeys(varied.remarks, 1)
        experiment = reading.nominal
    measurement = experiment.measurement
    notes = [*measurement.notes, *experiment.observation.notes]
    notes += variation_warnings({name: Refit({}, sides) for name, sides in remarks.items()}, notes)
    Naming.of(analysis.publish, measurement.truth.n_axes)
    read_predictions(measurement.reported, analysis.publish, notes)
    read_samples(measurement, analysis.validation, notes)
    with located("method"):
        _prepare(experiment, analysis.method)
    if analysis.predict is not None:
        with located("predict"):
            checked_edges(measurement.truth, Binning.from_edges(analysis.predict.edge_list()))
    if analysis.plot.labels or analysis.plot.math:
        from gpunfold.presentation.plots.canvas import Canvas

        Canvas(analysis.plot, [""] * measurement.truth.n_axes)
    return experiment, notes


def _prepare(experiment: Experiment, settings: dict[str, Any]) -> None:
    """Without the reference's noise, preparing a method fits nothing."""
    measurement = replace(experiment.measurement, reference_variances=None)
    Unfolder(measurement, method_from_settings(settings), experiment.observation.covariance)


def _doubtful_extras(study: Study, experiment: Experiment) -> Iterator[str]:
    """Compared methods and combinations that the run will mark as failed."""
    for method in study.analysis.compare:
        try:
            _prepare(experiment, method)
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
