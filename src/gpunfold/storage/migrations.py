"""Bringing what earlier releases stored up to the present format."""

from typing import Any

from gpunfold.errors import InputError
from gpunfold.version import FORMAT_VERSION


def check_version(version: object, place: object) -> None:
    if version not in range(1, FORMAT_VERSION + 1):
        raise InputError(
            f"{place} has the format version {version}, but this release reads 1 to "
            f"{FORMAT_VERSION}. Upgrade gpunfold."
        )


def migrated(content: dict[str, Any], version: int) -> dict[str, Any]:
    """The content of an npz artefact. Results have not changed their layout."""
    if version == 1 and "simulation_noise" in content:
        noise, inputs = content["simulation_noise"], content["job"]["settings"].get("inputs", {})
        content["reference_variances"] = noise and noise.pop("reference")
        content["fixed_fakes"] = (
            inputs.get("fakes") == "fixed" and "fakes" in content["backgrounds"]
        )
        content["simulated_truth"] = None if "response" in inputs else content["reference"]
        content |= dict.fromkeys(("detail", "generated_signal", "exact"))
    if version == 1 and "truths" in content:
        content |= {"signals": {}, "own_detector": False}
    if version == 1 and content.get("closure"):
        closure = content["closure"]
        closure |= {"data_covariance": closure.pop("covariance"), "data_notes": []}
    return content
