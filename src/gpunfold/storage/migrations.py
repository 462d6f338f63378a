"""Bringing what earlier releases stored up to the present format."""

from typing import Any

from gpunfold.errors import InputError
from gpunfold.version import FORMAT_VERSION


def check_version(version: object, place: object) -> None:
    """Refuse a format version that this release cannot read. `place` names the file."""
    if version not in range(1, FORMAT_VERSION + 1):
        raise InputError(
            f"{place} has the format version {version}, but this release reads 1 to "
            f"{FORMAT_VERSION}. Upgrade gpunfold."
        )


def migrated(content: dict[str, Any], version: int) -> dict[str, Any]:
    """Return the content of an npz artefact in the present format. It is changed in place.

    The kind of artefact is told by its keys. Formats 1 and 2 store findings as bare texts, which
    `restored` gives a code where they are unpacked.
    """
    if version != 1:
        return content
    if "simulation_noise" in content:
        _migrate_experiment(content)
    if "truths" in content:
        content |= {"signals": {}, "own_detector": False}
    if closure := content.get("closure"):
        closure |= {"data_covariance": closure.pop("covariance"), "data_notes": []}
    return content


def _migrate_experiment(content: dict[str, Any]) -> None:
    """Add the entries that a measurement and its data lack in format 1."""
    noise = content["simulation_noise"]
    inputs = content["job"]["settings"].get("inputs", {})
    content["reference_variances"] = noise and noise.pop("reference")
    content["fixed_fakes"] = inputs.get("fakes") == "fixed" and "fakes" in content["backgrounds"]
    content["simulated_truth"] = None if "response" in inputs else content["reference"]
    content |= dict.fromkeys(("detail", "generated_signal", "exact"))
