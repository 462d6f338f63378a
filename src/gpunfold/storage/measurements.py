"""Measurements, their data and their variations as the content of artefacts."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from gpunfold.histograms.binning import Binning
from gpunfold.model.fine_counts import FineCounts
from gpunfold.model.measurement import BackgroundTemplate, Channel, Measurement, Part
from gpunfold.model.observation import Experiment, Observation, ToyTruth
from gpunfold.model.response import Response, SimulationNoise
from gpunfold.model.scaled_counts import ScaledCounts
from gpunfold.model.sources import Side
from gpunfold.model.systematics.variations import compared
from gpunfold.storage.artefacts import load_arrays


def pack_bins(bins: Binning, prefix: str) -> dict[str, Any]:
    return {f"{prefix}{name}": getattr(bins, name) for name in ("low", "high", "outside")}


def unpack_bins(content: Mapping[str, Any], prefix: str) -> Binning:
    return Binning(*(content[f"{prefix}{name}"] for name in ("low", "high", "outside")))


def _pack_counts(counts: FineCounts) -> dict[str, Any]:
    return vars(counts) | {"bins": pack_bins(counts.bins, "")}


def _unpack_counts(content: Mapping[str, Any]) -> FineCounts:
    return FineCounts(**{**content, "bins": unpack_bins(content["bins"], "")})


def _pack_signal(own: Part) -> dict[str, Any]:
    response = own.response
    return {
        "response": response.matrix,
        **pack_bins(own.edges or Binning.numbered(len(response.matrix)), "reco_"),
        "fake_rate": response.fake_rate,
        "simulation_noise": response.noise and vars(response.noise),
        "simulated_reco": own.simulated_reco,
        "simulated_truth": own.generated,
        "detail": own.detail and _pack_counts(own.detail),
    }


def _unpack_signal(name: str, content: Mapping[str, Any]) -> Part:
    noise = content["simulation_noise"] and SimulationNoise(**content["simulation_noise"])
    return Part(
        name,
        unpack_bins(content, "reco_"),
        Response(content["response"], content["fake_rate"], noise),
        content["simulated_truth"],
        content["detail"] and _unpack_counts(content["detail"]),
        content["simulated_reco"],
    )


def _pack_measurement(measurement: Measurement) -> dict[str, Any]:
    """Without its systematics, which are stored apart. Channels are also stored in a row."""
    channel = measurement.channel
    simulation = measurement.generated, measurement.detail, channel.simulated_reco
    return {
        **_pack_signal(Part("", channel.edges, channel.response, *simulation)),
        **pack_bins(measurement.truth, "truth_"),
        "reference": measurement.reference,
        "reference_variances": measurement.reference_variances,
        "fixed_fakes": channel.fixed_fakes,
        "backgrounds": {name: vars(entry) for name, entry in channel.backgrounds.items()},
        "scaling": channel.scaling and vars(channel.scaling),
        "channels": {part.name: _pack_signal(part) for part in channel.parts},
        "lead": channel.lead,
        "notes": measurement.notes,
    }


def _unpack_measurement(content: Mapping[str, Any]) -> Measurement:
    whole = _unpack_signal("", content)
    channel = Channel(
        edges=whole.edges,
        response=whole.response,
        backgrounds={
            name: BackgroundTemplate(**entry) for name, entry in content["backgrounds"].items()
        },
        fixed_fakes=content["fixed_fakes"],
        simulated_reco=whole.simulated_reco,
        scaling=content.get("scaling") and ScaledCounts(**content["scaling"]),
        lead=content.get("lead"),
    )
    if parts := [_unpack_signal(*entry) for entry in content.get("channels", {}).items()]:
        channel = replace(channel, edges=None).with_parts(parts)
    return Measurement(
        truth=unpack_bins(content, "truth_"),
        channel=channel,
        reference=content["reference"],
        reference_variances=content["reference_variances"],
        generated=whole.generated,
        detail=whole.detail,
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
    known = ToyTruth(content["generated"], content["generated_signal"], exact)
    return Experiment(measurement, observation, known)


def pack_varied(varied: Side) -> dict[str, Any]:
    return vars(varied) | {"measurement": _pack_measurement(varied.measurement)}


def unpack_varied(content: Mapping[str, Any]) -> Side:
    measurement, remarks = _unpack_measurement(content["measurement"]), tuple(content["remarks"])
    return Side(**{**content, "measurement": measurement, "remarks": remarks})


def load_stand_in(path: Path, name: str, direction: str, nominal: Path) -> Side:
    """A variation that an archive keeps in place of its event files."""
    content = load_arrays(path)
    if "variations" in content:
        return unpack_varied(content["variations"][name][direction])
    # Format 1 kept each variation as an experiment of its own.
    other, base = unpack_experiment(content), unpack_experiment(load_arrays(nominal))
    varied = compared(other.measurement, base.measurement, (other.observation, base.observation))
    return replace(varied, remarks=(*content["remarks"], *varied.remarks))
