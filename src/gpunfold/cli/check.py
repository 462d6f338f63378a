"""gpunfold check, and the part of it that precedes every run."""

from pathlib import Path

from gpunfold.analysis.describing import describe
from gpunfold.analysis.from_inputs import read_measurement
from gpunfold.analysis.measurement import Measurement
from gpunfold.analysis.publishing import read_predictions
from gpunfold.analysis.samples import read_samples
from gpunfold.config.load import Project, load_config
from gpunfold.config.sources import sources_in
from gpunfold.config.study import Study
from gpunfold.errors import InputError, located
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
        notes += [
            f"The combination {c.values} is invalid: {c.reason}"
            for c in study.combinations
            if c.reason
        ]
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
        files = {
            file
            for source in sources_in([study.analysis, study.variations])
            for file in source.source
        }
        pending = not all(is_done(plan.jobs[stage, name]) for stage in ("unfold", "truths"))
        if files and pending and sum(Path(file).stat().st_size for file in files) < _SMALL_BYTES:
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
        # Without the simulation's noise, preparing a method fits nothing.
        method = method_from_settings(analysis.method)
        Unfolder(problem._with(_noise=None), method, measurement.observation.covariance)
    return measurement, notes
