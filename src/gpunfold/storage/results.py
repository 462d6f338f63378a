"""Spectra and results as the content of an artefact."""

from collections.abc import Mapping
from contextlib import suppress
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from gpunfold.basics.arrays import Array
from gpunfold.basics.findings import Finding, gravest_first, restored
from gpunfold.errors import FitError, InputError
from gpunfold.formats.files.yaml_text import parse_yaml
from gpunfold.inference.chi_squared import ChiSquared
from gpunfold.inference.folding.changes import Changes
from gpunfold.inference.folding.forward import Forward
from gpunfold.inference.folding.link import Link
from gpunfold.inference.results.agreement import Agreement
from gpunfold.inference.results.fitted import FittedModel, Pull, Rate
from gpunfold.inference.results.result import Result
from gpunfold.inference.results.spectrum import Internal, Spectrum, labelled
from gpunfold.model.labels import Labels
from gpunfold.model.observation import Experiment
from gpunfold.storage.artefacts import load_artefact
from gpunfold.storage.fields import stored_fields
from gpunfold.storage.measurements import pack_bins, unpack_bins, unpack_experiment
from gpunfold.system.fit import Feature, Scan

# The limit on the values in a run's record of its config. It is above that for a user's config,
# since the record spells out every default.
_MOST_CONFIG_VALUES = 1_000_000
# The fields of a `Result` that are stored and loaded without conversion.
_AS_THEY_ARE = (
    "method",
    "hyperparameters",
    "converged",
    "resolution",
    "effective_dof",
    "refolded",
    "unmeasured",
)


def pack_spectrum(spectrum: Spectrum) -> dict[str, Any]:
    return {
        **pack_bins(spectrum.internal.bins, ""),
        "values": spectrum.values,
        "covariance": spectrum.covariance,
        "lower": spectrum.lower,
        "upper": spectrum.upper,
        "level": spectrum.level,
        "sources": spectrum.sources,
        "shifts": spectrum.shifts,
        "matrices": spectrum.internal.matrices,
        "loadings": spectrum.internal.loadings,
        "groups": spectrum.internal.groups,
        "skew": spectrum.internal.skew,
        "positive": spectrum.internal.skew != "none",
        "per_width": spectrum.internal.per_width,
        "samples": spectrum.samples,
        "fingerprints": spectrum.internal.fingerprints,
    }


def _spectrum_fields(content: Mapping[str, Any]) -> dict[str, Any]:
    """Return the arguments of a `Spectrum`, which a `Result` takes too."""
    return {
        "values": content["values"],
        "sources": tuple(content["sources"]),
        "shifts": content["shifts"],
        "level": content["level"],
        "internal": Internal(
            unpack_bins(content, ""),
            content["matrices"],
            content.get("skew", "log" if content["positive"] else "none"),
            content["per_width"],
            content.get("scan") and Scan(values=content["surface"], **content["scan"]),
            content.get("link") and _unpack_link(content["link"], content["refolded"]),
            content.get("loadings", {}),
            content.get("groups", {}),
            content.get("fitted") and FittedModel(**content["fitted"]),
            content.get("agreement") and unpack_agreement(content["agreement"]),
            samples=content.get("samples"),
            fingerprints=content.get("fingerprints", {}),
        ),
    }


def unpack_changes(content: Mapping[str, Any]) -> Changes:
    return Changes(content["at_data"], content.get("sides"), content.get("responses"))


def _pack_link(link: Link) -> dict[str, Any]:
    forward = stored_fields(link.forward) | {"bins": pack_bins(link.forward.bins, "")}
    # Format 2 began with only `at_data`, under "changes". The rest lies beside it.
    templates = {name: stored_fields(changes) for name, changes in link.changes.items()}
    changes = {name: fields.pop("at_data") for name, fields in templates.items()}
    return {"forward": forward, "changes": changes, "gain": link.gain, "templates": templates}


def _unpack_link(content: Mapping[str, Any], refolded: Array) -> Link:
    fields, gain, templates = content["forward"], content["gain"], content.get("templates", {})
    forward = Forward(**fields | {"bins": unpack_bins(fields["bins"], "")})
    changes = {
        name: unpack_changes({"at_data": at_data, **templates.get(name, {})})
        for name, at_data in content["changes"].items()
    }
    return Link(forward, changes, gain, np.arange(len(gain)), refolded=refolded)


def _pack_verdict(judged: Result | Agreement) -> dict[str, Any]:
    return {
        "goodness_of_fit": stored_fields(judged.goodness_of_fit),
        "features": [stored_fields(feature) for feature in judged.features],
    }


def _unpack_features(content: Mapping[str, Any]) -> tuple[Feature, ...]:
    return tuple(
        Feature(**fields | {end: tuple(fields[end]) for end in ("low", "high")})
        for fields in content.get("features", ())
    )


def pack_agreement(agreement: Agreement) -> dict[str, Any]:
    return stored_fields(agreement) | _pack_verdict(agreement)


def unpack_agreement(content: Mapping[str, Any]) -> Agreement:
    return Agreement(
        ChiSquared(**content["goodness_of_fit"]),
        _unpack_features(content),
        restored(content["alarms"]),
        content["expected"],
        content["variances"],
        tuple(content["marginalised"]),
    )


def unpack_spectrum(content: Mapping[str, Any]) -> Spectrum:
    return Spectrum(**_spectrum_fields(content))


def pack_result(result: Result) -> dict[str, Any]:
    scan, link = result.internal.scan, result.internal.link
    return {
        **pack_spectrum(result),
        **{name: getattr(result, name) for name in _AS_THEY_ARE},
        "sampling_covariance": result.sampling_covariance,
        "data_fraction": result.data_fraction,
        "warnings": result.warnings,
        "findings": result.findings,
        **_pack_verdict(result),
        "agreement": result.internal.agreement and pack_agreement(result.internal.agreement),
        "nuisances": {name: stored_fields(pull) for name, pull in result.nuisances.items()},
        "rates": {name: stored_fields(rate) for name, rate in result.rates.items()},
        "fitted": result.internal.fitted and stored_fields(result.internal.fitted),
        "surface": scan and scan.values,
        "scan": scan and stored_fields(scan),
        "link": link and _pack_link(link),
    }


def stored_findings(content: Mapping[str, Any]) -> tuple[Finding, ...]:
    """Return the findings of a result or a summary. Formats 1 and 2 have only their texts."""
    return gravest_first(restored(content.get("findings", content["warnings"])))


def unpack_result(content: Mapping[str, Any]) -> Result:
    return Result(
        **_spectrum_fields(content),
        **{name: content[name] for name in _AS_THEY_ARE},
        findings=stored_findings(content),
        features=_unpack_features(content),
        goodness_of_fit=ChiSquared(**content["goodness_of_fit"]),
        nuisances={name: Pull(**pull) for name, pull in content["nuisances"].items()},
        rates={name: Rate(**rate) for name, rate in content.get("rates", {}).items()},
    )


def load(path: str | PathLike[str]) -> Result:
    """Return the result that the pipeline has stored, in any format version.

    Parameters
    ----------
    path
        The folder of an analysis, a compared method or a sweep's combination; or the
        unfolded.npz, hyperparameters.npz or ml_fit.npz in it.

    Returns
    -------
    Result
        What `unfold` returns, in events per bin.

    Raises
    ------
    InputError
        If there is no such result, or it is damaged, or from a later release. Its subclass
        `FitError` gives the reason why the pipeline has no estimate.

    Examples
    --------
    >>> load("results/jets").values  # doctest: +SKIP
    """
    file = _result_file(Path(path))
    try:
        content = load_artefact(file)
    except OSError as error:
        advice = f"{file} is an archive. Unpack it, and give an analysis's folder."
        raise InputError(advice if file.suffix == ".zip" else str(error)) from None
    if content.get("exists") is False:
        raise FitError(content["reason"])
    if "goodness_of_fit" not in content:
        raise InputError(f"{file} holds no result. Give the analysis's folder.")
    labels = Labels(_axis_labels(content), plot=_plot_settings(file.absolute().parent))
    return labelled(unpack_result(content), labels, _experiment_of(file, content))


def _result_file(given: Path) -> Path:
    """Return the npz file that a path means, or raise with advice if there is none."""
    file = given / "unfolded.npz" if given.is_dir() else given
    if not file.is_file() and given.parent.name == "compare":
        file = given / "hyperparameters.npz"  # where format 1 keeps a compared method's result
    if file.is_file():
        return file
    if (given / "derived.npz").is_file():
        raise InputError(f"{given} is derived. Read its published.csv, or use gpunfold.Joint.")
    analyses = [result.parent.name for result in sorted(given.glob("*/unfolded.npz"))]
    remedy = f"Choose one of: {', '.join(analyses)}." if analyses else "Check the path, or run it."
    raise InputError(f"There is no {file}. {remedy}")


def _axis_labels(content: Mapping[str, Any]) -> tuple[str, ...]:
    """Return "name [unit]" for each axis that the config's `publish` section names."""
    publish = content.get("job", {}).get("settings", {}).get("publish", {})
    return tuple(
        f"{axis['name']} [{axis['unit']}]" if axis.get("unit") else axis["name"]
        for axis in publish.get("axes") or ()
    )


def _plot_settings(folder: Path) -> dict[str, Any]:
    """Return an analysis's plot settings, if the run's record of its config can be read.

    The result's artefact does not hold them, since no fit depends on them.
    """
    with suppress(InputError, OSError, LookupError, TypeError, ValueError):
        text = (folder.parent / "logs" / "config.yaml").read_text(encoding="utf-8")
        return dict(parse_yaml(text, _MOST_CONFIG_VALUES)[0]["analyses"][folder.name]["plot"])
    return {}


def _experiment_of(file: Path, content: Mapping[str, Any]) -> Experiment | None:
    """Return the experiment, for the figures, if it lies beside the result and has its bins."""
    if file.name != "unfolded.npz":
        return None
    with suppress(InputError, OSError):
        experiment = unpack_experiment(load_artefact(file.with_name("response.npz")))
        same_reco = len(experiment.data) == len(content["refolded"])
        if same_reco and experiment.measurement.reported.matches(unpack_bins(content, "")):
            return experiment
    return None
