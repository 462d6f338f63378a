"""Measurements, their data and their variations as the content of artefacts."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from gpunfold.basics.findings import restored
from gpunfold.histograms.binning import Binning
from gpunfold.model.backgrounds import BackgroundTemplate
from gpunfold.model.channel import SINGLE, Channel
from gpunfold.model.fine_counts import FineCounts
from gpunfold.model.measurement import Measurement, Side
from gpunfold.model.observation import Experiment, Observation, ToyTruth
from gpunfold.model.response import Response, SimulationNoise
from gpunfold.model.scaled_counts import ScaledCounts
from gpunfold.model.systematics.changes import compared
from gpunfold.storage.artefacts import load_artefact
from gpunfold.storage.fields import stored_fields


def pack_bins(bins: Binning, prefix: str) -> dict[str, Any]:
    return {f"{prefix}{name}": getattr(bins, name) for name in ("low", "high", "outside")}


def unpack_bins(content: Mapping[str, Any], prefix: str) -> Binning:
    return Binning(*(content[f"{prefix}{name}"] for name in ("low", "high", "outside")))


def _pack_counts(counts: FineCounts) -> dict[str, Any]:
    return stored_fields(counts) | {"bins": pack_bins(counts.bins, "")}


def _unpack_counts(content: Mapping[str, Any]) -> FineCounts:
    return FineCounts(**{**content, "bins": unpack_bins(content["bins"], "")})


def _pack_channel(channel: Channel) -> dict[str, Any]:
    return {
        "response": channel.response.matrix,
        **pack_bins(channel.bins, "reco_"),
        "fake_rate": channel.response.fake_rate,
        "simulation_noise": channel.response.noise and stored_fields(channel.response.noise),
        "simulated_reco": channel.simulated_reco,
        "simulated_truth": channel.generated,
        "detail": channel.fine_counts and _pack_counts(channel.fine_counts),
    }


def _unpack_channel(content: Mapping[str, Any]) -> Channel:
    noise = content["simulation_noise"] and SimulationNoise(**content["simulation_noise"])
    return Channel(
        edges=unpack_bins(content, "reco_"),
        response=Response(content["response"], content["fake_rate"], noise),
        generated=content["simulated_truth"],
        fine_counts=content["detail"] and _unpack_counts(content["detail"]),
        simulated_reco=content["simulated_reco"],
    )


def _pack_measurement(measurement: Measurement) -> dict[str, Any]:
    """Pack all but the systematics, which are stored apart.

    The top level has the whole response, for users who read the file. That is the single channel,
    or else the named ones in a row, which are then also stored one by one.
    """
    top_level = measurement.lead_channel
    if measurement.has_named_channels:
        in_a_row = Response(measurement.response_matrix, measurement.fake_rate)
        top_level = Channel(None, in_a_row, measurement.generated)
    backgrounds, channels = measurement.backgrounds, measurement.channels
    return {
        **_pack_channel(top_level),
        **pack_bins(measurement.truth, "truth_"),
        "reference": measurement.reference,
        "reference_variances": measurement.reference_variances,
        "fixed_fakes": measurement.fixed_fakes,
        "backgrounds": {name: stored_fields(b) for name, b in backgrounds.items()},
        "scaling": measurement.scaling and stored_fields(measurement.scaling),
        "channels": {name: _pack_channel(channels[name]) for name in measurement.channel_names},
        "lead": measurement.lead or None,
        "notes": measurement.notes,
        "axis_names": measurement.axis_names,
    }


def _unpack_measurement(content: Mapping[str, Any]) -> Measurement:
    channels = content.get("channels") or {SINGLE: content}
    return Measurement(
        truth=unpack_bins(content, "truth_"),
        channels={name: _unpack_channel(channel) for name, channel in channels.items()},
        lead=content.get("lead") or SINGLE,
        backgrounds={name: BackgroundTemplate(**b) for name, b in content["backgrounds"].items()},
        fixed_fakes=content["fixed_fakes"],
        scaling=content.get("scaling") and ScaledCounts(**content["scaling"]),
        reference=content["reference"],
        reference_variances=content["reference_variances"],
        notes=restored(content["notes"]),
        axis_names={
            name: (tuple(reco), tuple(truth))
            for name, (reco, truth) in content.get("axis_names", {}).items()
        },
    )


def pack_observation(observation: Observation) -> dict[str, Any]:
    return {
        "data": observation.values[0],
        "data_covariance": observation.covariance,
        "data_notes": observation.notes,
        "data_scaling": observation.scaling and stored_fields(observation.scaling),
    }


def unpack_observation(content: Mapping[str, Any]) -> Observation:
    notes = restored(content["data_notes"])
    scaling = content.get("data_scaling") and ScaledCounts(**content["data_scaling"])
    return Observation(content["data"][None], content["data_covariance"], notes, scaling)


def pack_experiment(experiment: Experiment) -> dict[str, Any]:
    """Pack a measurement with its data and, for a toy analysis, the truth that generated them."""
    toy_truth = experiment.generator
    return {
        **_pack_measurement(experiment.measurement),
        **pack_observation(experiment.observation),
        "generated": experiment.generated,
        "generated_signal": None if toy_truth is None else toy_truth.signal,
        "exact": toy_truth and toy_truth.exact and _pack_measurement(toy_truth.exact),
    }


def unpack_experiment(content: Mapping[str, Any]) -> Experiment:
    measurement, observation = _unpack_measurement(content), unpack_observation(content)
    if content["generated"] is None:
        return Experiment(measurement, observation)
    exact = content["exact"] and _unpack_measurement(content["exact"])
    toy_truth = ToyTruth(content["generated"], content["generated_signal"], exact)
    return Experiment(measurement, observation, toy_truth)


def pack_side(side: Side) -> dict[str, Any]:
    """Pack one side of a variation, or one universe."""
    return stored_fields(side) | {"measurement": _pack_measurement(side.measurement)}


def unpack_side(content: Mapping[str, Any]) -> Side:
    measurement = _unpack_measurement(content["measurement"])
    return Side(**{**content, "measurement": measurement, "remarks": restored(content["remarks"])})


def load_stand_in(path: Path, name: str, direction: str, nominal: Path) -> Side:
    """Return the side of a variation that an archive keeps at `path` in place of its event files.

    `nominal` is the artefact of the nominal experiment.
    """
    content = load_artefact(path)
    if "variations" in content:
        return unpack_side(content["variations"][name][direction])
    # Format 1 kept each variation as an experiment of its own.
    varied, base = unpack_experiment(content), unpack_experiment(load_artefact(nominal))
    side = compared(varied.measurement, base.measurement, (varied.observation, base.observation))
    return replace(side, remarks=(*restored(content["remarks"]), *side.remarks))
