"""A measurement as the content of response.npz."""

from collections.abc import Mapping
from typing import Any

from gpunfold.analysis.measurement import Measurement
from gpunfold.histograms.binning import Binning
from gpunfold.model.observation import Observation
from gpunfold.model.problem import Background, Problem, SimulationNoise


def pack_bins(bins: Binning, prefix: str) -> dict[str, Any]:
    return {f"{prefix}{name}": getattr(bins, name) for name in ("low", "high", "outside")}


def unpack_bins(content: Mapping[str, Any], prefix: str) -> Binning:
    return Binning(*(content[f"{prefix}{name}"] for name in ("low", "high", "outside")))


def pack_measurement(measurement: Measurement) -> dict[str, Any]:
    problem = measurement.problem
    return {
        "response": problem.response,
        **pack_bins(problem._truth, "truth_"),
        **pack_bins(problem._reco_bins(), "reco_"),
        "reference": problem.reference,
        "fake_rate": problem._fake_rate,
        "backgrounds": {
            name: {"values": b.values, "variances": b.variances, "uncertainty": b.uncertainty}
            for name, b in problem._backgrounds.items()
        },
        "simulation_noise": problem._noise and vars(problem._noise),
        "data": measurement.data,
        "data_covariance": measurement.observation.covariance,
        "generated": measurement.generated,
        "simulated_reco": measurement.simulated_reco,
        "notes": problem._notes,
        "data_notes": measurement.observation.notes,
        "remarks": measurement.remarks,
    }


def unpack_measurement(content: Mapping[str, Any]) -> Measurement:
    backgrounds = {name: Background(**entry) for name, entry in content["backgrounds"].items()}
    problem = Problem(
        content["response"],
        unpack_bins(content, "truth_"),
        content["reference"],
        backgrounds,
        reco_edges=unpack_bins(content, "reco_"),
    )._with(
        _fake_rate=content["fake_rate"],
        _noise=content["simulation_noise"] and SimulationNoise(**content["simulation_noise"]),
        _notes=tuple(content["notes"]),
    )
    observation = Observation(
        content["data"][None], content["data_covariance"], tuple(content["data_notes"])
    )
    return Measurement(
        problem, observation, content["generated"], content["simulated_reco"], content["remarks"]
    )
