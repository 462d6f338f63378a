"""Test samples, and tallies (sums over toys), as the content of artefacts."""

from collections.abc import Mapping
from typing import Any

from gpunfold.basics.findings import restored
from gpunfold.storage.fields import stored_fields
from gpunfold.storage.measurements import pack_observation, unpack_observation
from gpunfold.validation.samples import ClosureSample, Samples
from gpunfold.validation.tally import Tally


def pack_samples(samples: Samples) -> dict[str, Any]:
    closure = samples.closure
    packed = closure and {"truth": closure.truth, **pack_observation(closure.observation)}
    return stored_fields(samples) | {"closure": packed}


def unpack_samples(content: Mapping[str, Any]) -> Samples:
    closure = content["closure"]
    sample = closure and ClosureSample(closure["truth"], unpack_observation(closure))
    return Samples(
        content["truths"],
        content["reference"],
        content["signals"],
        content["own_detector"],
        sample,
        restored(content["notes"]),
        content.get("hidden"),
        content.get("rates", {}),
    )


def pack_tallies(tallies: Mapping[str, Tally]) -> dict[str, Any]:
    return {"tallies": {name: stored_fields(tally) for name, tally in tallies.items()}}


def unpack_tallies(content: Mapping[str, Any]) -> dict[str, Tally]:
    return {name: Tally(**fields) for name, fields in content["tallies"].items()}
