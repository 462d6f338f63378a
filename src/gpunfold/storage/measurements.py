"""Measurements, their data and their variations as the content of artefacts."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from gpunfold.histograms.binning import Binning
from gpunfold.model.counts import Counts
from gpunfold.model.measurement import Background, Channel, Measurement, Varied
from gpunfold.model.observation import Experiment, Generator, Observation
from gpunfold.model.response import Response, SimulationNoise
from gpunfold.model.scaled_counts import ScaledCounts
from gpunfold.model.variations import compared
from gpunfold.storage.artefacts import load_arrays


def pack_bins(bins: Binning, prefix: str) -> dict[str, Any]:
    return {f"{prefix}{name}": getattr(bins, name) for name in ("low", "high", "outside")}


def unpack_bins(content: Mapping[str, Any], prefix: str) -> Binning:
    return Binning(*(content[f"{prefix}{name}"] for name in ("low", "high", "outside")))


def _pack_counts(counts: Counts) -> dict[str, Any]:
    return vars(counts) | {"bins": pack_bins(counts.bins, "")}


def _unpack_counts(content: Mapping[str, Any]) -> Counts:
    return Counts(**{**content, "bins": unpack_bins(content["bins"], "")})


def _pack_measurement(measurement: Measurement) -> dict[str, Any]:
    """Without its systematics, which are stored apart."""
    channel, response, detail = measurement.channel, measurement.response, measurement.detail
    return {
        "response": response.matrix,
        **pack_bins(measurement.truth, "truth_"),
        **pack_bins(channel.bins, "reco_"),
        "reference": measurement.reference,
        "reference_variances": measurement.reference_variances,
        "fake_rate": response.fake_rate,
        "fixed_fakes": channel.fixed_fakes,
        "backgrounds": {
            name: {"values": b.values, "variances": b.variances, "uncertainty": b.uncertainty}
            for name, b in channel.backgrounds.items()
        },
        "simulation_noise": response.noise and vars(response.noise),
        "simulated_reco": channel.simulated_reco,
        "scaling": channel.scaling and vars(channel.scaling),
        "simulated_truth": measurement.generated,
        "detail": detail and _pack_counts(detail),
        "notes": measurement.notes,
    }


def _unpack_measurement(content: Mapping[str, Any]) -> Measurement:
    noise = content["simulation_noise"] and SimulationNoise(**content["simulation_noise"])
    channel = Channel(
        edges=unpack_bins(content, "reco_"),
        response=Response(content["response"], content["fake_rate"], noise),
        backgrounds={name: Background(**entry) for name, entry in content["backgrounds"].items()},
        fixed_fakes=content["fixed_fakes"],
        simulated_reco=content["simulated_reco"],
        scaling=content.get("scaling") and ScaledCounts(**content["scaling"]),
    )
    return Measurement(
        truth=unpack_bins(content, "truth_"),
        channel=channel,
        reference=content["reference"],
        reference_variances=content["reference_variances"],
        generated=content["simulated_truth"],
        detail=content["detail"] and _unpack_counts(content["detail"]),
        notes=tuple(content["notes"]),
    )


def pack_observation(observation: Observation) -> dict[str, Any]:
    return {
        "data": observation.values[0],
        "data_covariance": observation.covariance,
        "data_notes": observation.notes,
        "data_scaling": observation.scaling and vars(observation.scaling),
    }


def unpack_observation(content: Mapping[str, Any]) -> Observation:
    notes, scaling = tuple(content["data_notes"]), content.get("data_scaling")
    scaling = scaling and ScaledCounts(**scaling)
    return Observation(content["data"][None], content["data_covariance"], notes, scaling)


def pack_experiment(experiment: Experiment) -> dict[str, Any]:
    known = experiment.generator
    return {
        **_pack_measurement(experiment.measurement),
        **pack_observation(experiment.observation),
        "generated": experiment.generated,
        "generated_signal": None if known is None else known.signal,
        "exact": known and known.exact and _pack_measurement(known.exact),
    }


def unpack_experiment(content: Mapping[str, Any]) -> Experiment:
    measurement, observation = _unpack_measurement(content), unpack_observation(content)
    if content["generated"] is None:
        return Experiment(measurement, observation)
    exact = content["exact"] and _unpack_measurement(content["exact"])
    known = Generator(content["generated"], content["generated_signal"], exact)
    return Experiment(measurement, observation, known)


def pack_varied(varied: Varied) -> dict[str, Any]:
    return vars(varied) | {"measurement": _pack_measurement(varied.measurement)}


def unpack_varied(content: Mapping[str, Any]) -> Varied:
    measurement, remarks = _unpack_measurement(content["measurement"]), tuple(content["remarks"])
    return Varied(**{**content, "measurement": measurement, "remarks": remarks})


def load_stand_in(path: Path, name: str, direction: str, nominal: Path) -> Varied:
    """A variation that an archive keeps in place of its event files."""
    content = load_arrays(path)
    if "variations" in content:
        return unpack_varied(content["variations"][name][direction])
    # Format 1 kept each variation as an experiment of its own.
    other, base = unpack_experiment(content), unpack_experiment(load_arrays(nominal))
    varied = compared(other.measurement, base.measurement, (other.observation, base.observation))
    return replace(varied, remarks=(*content["remarks"], *varied.remarks))
