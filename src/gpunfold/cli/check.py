"""`gpunfold check`, and the part of it that precedes every run."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np

from gpunfold.basics.finding_codes import FAILURE, WARNING
from gpunfold.basics.findings import Finding, about, counted, finding, with_accepted
from gpunfold.config.load import Project, load_config
from gpunfold.config.sections.derived import needed_by
from gpunfold.config.sections.outputs import Publish
from gpunfold.config.sections.sources import files_in
from gpunfold.config.study import Study
from gpunfold.errors import InputError, located
from gpunfold.formats.binned import read_matrix
from gpunfold.formats.files.open_files import keeping_files_open
from gpunfold.histograms.binning import Binning
from gpunfold.inference.fitting.outside import Outside, Refit, Scatter, variation_warnings
from gpunfold.inference.fitting.single_fit import Unfolder
from gpunfold.inference.joint.terms import Term
from gpunfold.methods.linear_gp.prediction import checked_edges
from gpunfold.methods.registry import method_from_settings, method_label
from gpunfold.model.observation import Experiment
from gpunfold.model.systematics.changes import with_equal_sides_noted
from gpunfold.model.systematics.varying import with_systematics
from gpunfold.pipeline.loading import normalisations_of
from gpunfold.pipeline.planning.inputs import normalisations
from gpunfold.pipeline.planning.plan import Plan
from gpunfold.presentation.derived import quantities_of
from gpunfold.presentation.description import describe
from gpunfold.presentation.labels import check_labels
from gpunfold.presentation.naming import Naming
from gpunfold.reading.analysis import reader_of_variations
from gpunfold.reading.samples import read_samples
from gpunfold.reading.theory import read_predictions
from gpunfold.system.rates import check_determined

# Reading more than this twice would cost more than an early message is worth.
_SMALL_BYTES = 50_000_000
# The fewest that make an ensemble. They show a wrong pattern of names, at little cost.
_UNIVERSES_BEFORE_A_RUN = 2


def check(config: Path) -> int:
    """Read all inputs of a config, print what they hold, and return the exit code."""
    project = load_config(config)
    for note in project.notes:
        print(note)
    findings = [*project.notes, *_check_labels(config, project)]
    bins = {}
    for name, study in project.studies.items():
        with located(f"{config}, analyses.{name}"):
            experiment, notes = _read_all(study, every_universe=True)
        bins[name] = experiment.measurement.reported
        facts = _facts(study, experiment)
        notes += _foreseen_failures(study, experiment)
        print(name)
        for label, text in facts.items():
            print(f"  {label + ':':35} {text}")
        for found in with_accepted(notes, study.analysis.accept):
            print(f"  {found}")
            findings.append(found)
    with located(str(config)):
        _check_derived(project, bins)
    for name, derived in project.derived.items():
        print(f"{name}\n  {'Derived:':36}the {derived.operation} of {', '.join(derived.operands)}")
    print(f"{config} is valid. A full run has {len(Plan(project).jobs)} jobs.")
    if doubts := [text for kind, text in counted(findings).items() if kind in (FAILURE, WARNING)]:
        print(f"But see the {' and '.join(doubts)} above. docs/findings.md explains each code.")
    return 0


def _facts(study: Study, experiment: Experiment) -> dict[str, str]:
    """Return the lines that describe an analysis, by their labels."""
    facts = {"Method": method_label(study.analysis.method), **describe(experiment)}
    facts |= _axis_titles(study)
    facts["Systematics"] = ", ".join(_source_labels(study)) or "none"
    if study.combinations:
        facts["Sweep"] = f"{len(study.combinations)} combinations"
    return facts


def _axis_titles(study: Study) -> dict[str, str]:
    """Return the axis titles that each channel's matrix has in its file, by the line's label."""
    if study.analysis.toy is not None:
        return {}
    titles = {}
    for name, inputs in study.analysis.setup.items():
        if (source := inputs.migration or inputs.response) is not None:
            reco, truth = read_matrix(source, source.truth_axis, []).titles
            if reco or truth:
                titles[f"Axis titles {name}".strip()] = f"truth is {truth!r}, reco is {reco!r}"
    return titles


def _check_labels(config: Path, project: Project) -> list[Finding]:
    """Refuse labels that cannot be drawn. Print and return the findings about the others."""
    findings: list[Finding] = []
    for name, study in project.studies.items():
        analysis = study.analysis
        n_axes = len(analysis.binning.truth) if analysis.binning.truth else None
        with located(f"{config}, analyses.{name}"):
            notes = check_labels(analysis.plot, analysis.publish, n_axes)
        findings += with_accepted((about(name, note) for note in notes), analysis.accept)
    for name, derived in project.derived.items():
        with located(f"{config}, derived.{name}"):
            check_labels(derived.plot, Publish(), None)
    for found in findings:
        print(found)
    return findings


def check_before_run(config: Path, project: Project, plan: Plan) -> None:
    """Refuse bad labels, and bad files if they are small, before a run replaces any result."""
    _check_labels(config, project)
    bins = {}
    for name, study in project.studies.items():
        pending = not all(plan.jobs[stage, name].is_done() for stage in ("combine", "truths"))
        pending |= bool(study.analysis.plot.labels) and not plan.jobs["plots", name].is_done()
        if pending and 0 < _input_bytes(study) < _SMALL_BYTES:
            with located(f"{config}, analyses.{name}"):
                bins[name] = _read_all(study)[0].measurement.reported
    with located(str(config)):
        _check_derived(project, bins)


def _read_sources(study: Study, every_universe: bool) -> tuple[Experiment, dict[str, Outside]]:
    """Read the nominal inputs and each systematic. Return the experiment, and the sources' remarks.

    The remarks come as refits without estimates, which is the form that `variation_warnings` takes.
    """
    analysis = study.analysis
    universes = {
        name: setups if every_universe else setups[:_UNIVERSES_BEFORE_A_RUN]
        for name, setups in study.universes.items()
    }
    expected = [*study.variations.values(), *chain.from_iterable(universes.values())]
    reader = reader_of_variations(analysis.setup, expected, analysis.binning, analysis.flow)
    variations = {}
    for name in dict.fromkeys(name for name, _ in study.variations):
        sides = {
            direction: reader.side((name, direction), setup, study.sources[name].smooth)
            for direction in ("up", "down")
            if (setup := study.variations.get((name, direction))) is not None
        }
        # Each remark counts as a warning on one data set.
        noted = with_equal_sides_noted(sides).items()
        variations[name] = Refit({}, {key: dict.fromkeys(side.remarks, 1) for key, side in noted})
    ensembles: dict[str, Outside] = {}
    for name, settings in study.sources.items():
        if settings.covariance is not None or name in universes:
            ensemble = reader.ensemble(name, settings, universes.get(name, []))
            ensembles[name] = Scatter(ensemble.remarks)
    return reader.experiment, ensembles | variations


def _check_derived(project: Project, bins: Mapping[str, Binning]) -> None:
    """Try out each derived quantity on made-up results, if the `bins` of its analyses are known."""
    publish = {name: project.studies[name].analysis.publish for name in bins}
    terms = {}
    for number, (name, binning) in enumerate(bins.items()):
        # Each analysis gets another value, so that no difference of two is zero.
        values = np.full(len(binning), np.sqrt(number + 2))
        per_width = publish[name].quantity != "events"
        terms[name] = Term(values, values[:, None], binning, per_width, "log")
    for name in project.derived:
        needed = needed_by(name, project.derived)
        if all(key in bins or key in project.derived for key in needed):
            definitions = {key: project.derived[key] for key in needed if key not in bins}
            quantities_of(definitions, terms, publish)


def _read_all(study: Study, every_universe: bool = False) -> tuple[Experiment, list[Finding]]:
    """Return an analysis's experiment and the warnings about its inputs.

    The steps of a run that come before the fit are tried too, for the errors that they raise.
    """
    analysis = study.analysis
    outside: dict[str, Outside] = {}
    if analysis.toy is not None:
        from gpunfold.reading.toy import bin_events, generate_events

        events = generate_events(analysis.toy)
        experiment = bin_events(analysis.toy, events, analysis.binning, analysis.flow)
    else:
        with keeping_files_open():
            experiment, outside = _read_sources(study, every_universe)
    measurement = experiment.measurement
    notes = [*measurement.notes, *experiment.observation.notes]
    notes += variation_warnings(outside, notes)
    Naming.of(analysis.publish, measurement.truth.n_axes)
    check_labels(analysis.plot, analysis.publish, measurement.truth.n_axes)
    read_predictions(measurement, analysis.publish, notes)
    read_samples(measurement, analysis.validation, notes)
    check_determined(measurement, experiment.data, experiment.observation.covariance)
    with_systematics(measurement, normalisations_of(normalisations(study)))
    with located("method"):
        _prepare(experiment, analysis.method)
    if analysis.predict is not None:
        with located("predict"):
            checked_edges(measurement.truth, Binning.from_edges(analysis.predict.edge_list()))
    return experiment, notes


def _source_labels(study: Study) -> Iterator[str]:
    """Yield each systematic's name, with the number of its members if it has an `each`."""
    for name, source in study.analysis.systematics.items():
        count = len(source.each.items) if source.each else 0
        members = "universes" if source.universe else "sources"
        yield f"{name} ({count} {members})" if count else name


def _prepare(experiment: Experiment, settings: dict[str, Any]) -> None:
    """Prepare a method for the experiment, which raises if the method cannot take it."""
    # Without the reference's noise, preparing a method fits nothing.
    measurement = replace(experiment.measurement, reference_variances=None)
    Unfolder(measurement, method_from_settings(settings), experiment.observation.covariance)


def _foreseen_failures(study: Study, experiment: Experiment) -> Iterator[Finding]:
    """Yield a warning for each compared method and sweep combination that will fail in a run."""
    for method in study.analysis.compare:
        try:
            _prepare(experiment, method)
        except InputError as error:
            yield finding("will_fail", f"The compared {method_label(method)} will fail: {error}")
    affordable = (
        study.analysis.setup and len(study.combinations) * _input_bytes(study) < _SMALL_BYTES
    )
    for combination in study.combinations:
        try:
            if combination.study is None:
                raise InputError(combination.reason)
            if affordable:
                _read_all(combination.study)
        except InputError as error:
            yield finding("will_fail", f"The combination {combination.values} will fail: {error}")


def _input_bytes(study: Study) -> int:
    return sum(
        Path(file).stat().st_size
        for file in files_in(study.analysis, study.variations, study.universes)
    )
