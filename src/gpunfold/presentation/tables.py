"""The CSV tables and the content of summary.json, for a result or a derived quantity."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from gpunfold.basics.arrays import Array
from gpunfold.basics.finding_codes import FAILURE
from gpunfold.basics.findings import Finding, about
from gpunfold.config.sections.derived import Derived
from gpunfold.formats.tables.csv_output import write_columns, write_matrix, write_rows
from gpunfold.histograms.binning import Binning
from gpunfold.inference.joint.shared_events import Analysed, Overlap
from gpunfold.inference.results.result import Result
from gpunfold.inference.results.spectrum import Spectrum, table_columns
from gpunfold.model.observation import Experiment
from gpunfold.model.source_names import REGULARISATION
from gpunfold.presentation.fitted import channel_rows, ranking_rows


def _write_uncertainties(folder: Path, spectrum: Spectrum, edges: list[dict[str, Any]]) -> None:
    write_matrix(folder / "covariance.csv", spectrum.covariance)
    write_rows(folder / "uncertainties.csv", _rows(edges, spectrum.uncertainties))
    write_rows(folder / "impacts.csv", _rows(edges, spectrum.impacts))


def _rows(edges: list[dict[str, Any]], columns: Mapping[str, Array]) -> list[dict[str, Any]]:
    """Return a row for each bin: its entry in `edges`, followed by its value in each column."""
    lists = {name: values.tolist() for name, values in columns.items()}
    return [
        row | {name: values[index] for name, values in lists.items()}
        for index, row in enumerate(edges)
    ]


def _edges(bins: Binning, **labels: str) -> list[dict[str, Any]]:
    """Return a row for each bin, with the constant columns `labels` and then the bin's edges."""
    return _rows([labels] * len(bins), bins.columns())


def write_tables(folder: Path, experiment: Experiment, result: Result, quantity: Spectrum) -> None:
    """Write the CSV files of an analysis. `quantity` is the published form of the result."""
    write_columns(folder / "unfolded.csv", table_columns(result))
    write_columns(folder / "published.csv", table_columns(quantity))
    _write_uncertainties(folder, result, _edges(result.internal.bins))
    write_rows(folder / "ranking.csv", ranking_rows(result, quantity))
    write_rows(folder / "channels.csv", channel_rows(experiment, result))


def write_derived_tables(folder: Path, spectrum: Spectrum, parts: Mapping[str, Binning]) -> None:
    """Write the CSV files of a derived quantity. Only a joint one has `parts`."""
    edges = _joint_edges(parts) or _edges(spectrum.internal.bins)
    edge_columns = spectrum.internal.bins.columns()
    values = {
        name: column for name, column in table_columns(spectrum).items() if name not in edge_columns
    }
    write_rows(folder / "published.csv", _rows(edges, values))
    _write_uncertainties(folder, spectrum, edges)


def _joint_edges(parts: Mapping[str, Binning]) -> list[dict[str, Any]]:
    """Return a row for each bin of a joint table, with its result's name and its edges there."""
    rows = [row for name, bins in parts.items() for row in _edges(bins, result=name)]
    # The results may differ in their number of axes, but every row needs all the columns.
    empty_row = dict.fromkeys(key for row in rows for key in row)
    return [empty_row | row for row in rows]


def summarise_derived(
    definition: Derived, analyses: Mapping[str, Analysed], overlaps: Sequence[Overlap]
) -> dict[str, Any]:
    """Return the summary of a derived quantity, which says what correlates its analyses."""
    analyses_by_source = Counter(
        name
        for analysis in analyses.values()
        for name in analysis.result.sources
        if name in analysis.result.shifts or name in analysis.result.internal.loadings
    )
    samples = Counter(
        sample for each in analyses.values() for sample in each.result.internal.fingerprints.items()
    )
    failures = _failures(analyses)
    return {
        "converged": all(analysis.result.converged for analysis in analyses.values()),
        "operation": definition.operation,
        "operands": definition.operands,
        "correlated_sources": [name for name, count in analyses_by_source.items() if count > 1],
        "shared_events": list(dict.fromkeys(overlap.first.source for overlap in overlaps)),
        "same_simulation": list(dict.fromkeys(name for (name, _), n in samples.items() if n > 1)),
        "warnings": [found.text for found in failures],
        "findings": failures,
    }


def _failures(analyses: Mapping[str, Analysed]) -> list[Finding]:
    """Return the analyses' failures, without their bins, which a derived quantity may lack."""
    return [
        replace(about(name, found), bins=(), reco_bins=())
        for name, analysis in analyses.items()
        for found in analysis.result.findings
        if found.severity == FAILURE
    ]


def summarise(result: Result, theory: Mapping[str, Any]) -> dict[str, Any]:
    """Return the summary of a result. `theory` holds the tests of the predictions."""
    fit = result.goodness_of_fit
    bayesian = REGULARISATION in result.sources
    return {
        "converged": result.converged,
        "method": result.method,
        "hyperparameters": result.hyperparameters,
        "level": result.level,
        "error_bars": "posterior covariance" if bayesian else "sampling covariance",
        "goodness_of_fit": {"chi2": fit.chi2, "ndf": fit.ndf, "p_value": fit.p_value},
        "effective_dof": result.effective_dof,
        "data_fraction": result.data_fraction,
        "unmeasured_bins": np.flatnonzero(result.unmeasured),
        "nuisances": {name: vars(pull) for name, pull in result.nuisances.items()},
        "rates": {name: vars(rate) for name, rate in result.rates.items()},
        "groups": {name: members for name, members in result.groups.items() if members != (name,)},
        "features": [vars(feature) for feature in result.features],
        "theory": theory,
        "warnings": result.warnings,
        "findings": result.findings,
    }
