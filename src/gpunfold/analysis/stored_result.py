"""Spectra and results as the content of an artefact."""

from collections.abc import Mapping
from typing import Any

from gpunfold.analysis.stored_measurement import pack_bins, unpack_bins
from gpunfold.methods.base import Scan
from gpunfold.unfolding.chi_squared import ChiSquared
from gpunfold.unfolding.result import Pull, Result
from gpunfold.unfolding.spectrum import Spectrum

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
        **pack_bins(spectrum._bins, ""),
        "values": spectrum.values,
        "covariance": spectrum.covariance,
        "lower": spectrum.lower,
        "upper": spectrum.upper,
        "level": spectrum.level,
        "sources": spectrum.sources,
        "shifts": spectrum.shifts,
        "matrices": spectrum._matrices,
        "positive": spectrum._positive,
        "per_width": spectrum._per_width,
    }


def _spectrum_fields(content: Mapping[str, Any]) -> dict[str, Any]:
    return {
        "values": content["values"],
        "sources": tuple(content["sources"]),
        "shifts": content["shifts"],
        "level": content["level"],
        "_bins": unpack_bins(content, ""),
        "_matrices": content["matrices"],
        "_positive": content["positive"],
        "_per_width": content["per_width"],
    }


def unpack_spectrum(content: Mapping[str, Any]) -> Spectrum:
    return Spectrum(**_spectrum_fields(content))


def pack_result(result: Result) -> dict[str, Any]:
    return {
        **pack_spectrum(result),
        **{name: getattr(result, name) for name in _AS_THEY_ARE},
        "sampling_covariance": result.sampling_covariance,
        "data_fraction": result.data_fraction,
        "warnings": result.warnings,
        "goodness_of_fit": vars(result.goodness_of_fit),
        "nuisances": {name: vars(pull) for name, pull in result.nuisances.items()},
        "surface": result._scan and result._scan.values,
        "scan": result._scan and {k: v for k, v in vars(result._scan).items() if k != "values"},
    }


def unpack_result(content: Mapping[str, Any]) -> Result:
    return Result(
        **_spectrum_fields(content),
        **{name: content[name] for name in _AS_THEY_ARE},
        warnings=tuple(content["warnings"]),
        goodness_of_fit=ChiSquared(**content["goodness_of_fit"]),
        nuisances={name: Pull(**pull) for name, pull in content["nuisances"].items()},
        _scan=content["scan"] and Scan(values=content["surface"], **content["scan"]),
    )
