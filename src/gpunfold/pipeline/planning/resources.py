"""Threads, memory and time for a job, from the size of its problem."""

import json
import math
from pathlib import Path

from gpunfold.config.sections.toy import Toy
from gpunfold.pipeline.engine.receipts import read_receipt
from gpunfold.pipeline.planning.job import Job

# Until the response stage has run, files' bins are unknown.
_ASSUMED_BINS = (300, 600)
_THREADED = ("fit", "refit", "ml_fit", "truths", "validate", "predict")
_TRUTHS = 5
_SAFETY = 5
# About as many as stand for an ensemble.
_MODES = 60


def bins_of(job: Job) -> tuple[int, int]:
    if job.stage in ("response", "fill"):
        truth, reco = job.bins or read_receipt(job.receipt).get("bins") or _ASSUMED_BINS
        return truth, reco
    source = job.needs.get("response")
    if isinstance(source, Job):
        return bins_of(source)
    return max((bins_of(other) for other in job.upstream[:8]), default=(1, 1))


def _toy_events(job: Job) -> float:
    """Of a toy's generation, or of the binning of its events."""
    generation = job.needs.get("generate", job)
    if generation.stage != "generate":
        return 0.0
    toy = Toy.model_validate(generation.settings["toy"])
    return toy.events + 2 * toy.simulated_events


def _variations(job: Job) -> int:
    """The varied measurements that it holds."""
    batches = [job] if job.stage == "variations" else job.needs.get("variations", [])
    counts = [
        len(own["ensemble"]["universes"]) for b in batches if "ensemble" in (own := b.settings)
    ]
    return sum(len(batch.settings["sides"]) for batch in batches) + sum(
        min(n, _MODES) for n in counts
    )


def threads(job: Job) -> int:
    """BLAS gains nothing from threads on small matrices."""
    return 4 if job.stage in _THREADED and bins_of(job)[0] > 700 else 1


def memory_mb(job: Job) -> int:
    truth, reco = bins_of(job)
    cells: float = (
        50 * _fitted(truth) ** 2 + (12 + 4 * _variations(job)) * truth * reco + 6 * reco**2
    )
    if job.stage == "fill":
        cells = 16 * len(job.settings["requests"]) * (truth + 3) * (reco + 3)
    method = job.settings.get("method", {})
    if method.get("name") == "fully_bayesian":  # its priors' covariances, and its draws
        cells += 170 * _fitted(truth) ** 2 + 12 * method["draws"] * (_fitted(truth) + reco)
    ensemble = job.settings.get("ensemble", {})
    if '"mc_events"' in json.dumps(ensemble.get("universes", [])[:1]):  # all are filled at once
        cells += 5 * len(ensemble["universes"]) * 8 * (truth + 3) * (reco + 3) + 5e7
    return math.ceil(600 + (8 * cells + 60 * _toy_events(job)) / 1e6)


def _fitted(truth: int) -> int:
    """About the most sub-bins that `log_gp` takes."""
    return max(truth, min(4 * truth, 250), min(2 * truth, 600))


def minutes(job: Job) -> int:
    truth, reco = bins_of(job)
    fit = 2e-3 + 3e-6 * _fitted(truth) ** 2 + 5e-9 * _fitted(truth) ** 3 + 1e-9 * reco**3
    if (method := job.settings.get("method", {})).get("name") == "fully_bayesian":
        fit += method["draws"] * (5e-4 + 2e-8 * _fitted(truth) ** 2)
    fits = _TRUTHS * len(range(*job.settings["toys"])) if job.stage == "toys" else 2
    if job.stage in ("toys", "refit"):
        fits *= 1 + _variations(job) + 2 * len(job.settings["normalisations"])
    fits += len(range(*job.settings.get("universes", [0])))
    fits += len(job.settings.get("ensemble", {}).get("universes", ()))
    if truth > (job.settings.get("most_bins") or math.inf):
        fits = 0
    size = sum(path.stat().st_size for path in map(Path, job.files) if path.exists())
    read = size / 2e7 + _toy_events(job) / 2e6
    return math.ceil(3 + _SAFETY * (fits * fit + read + 0.05 * len(job.upstream)) / 60)
