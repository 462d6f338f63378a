"""Threads, memory and time for a job, from the size of its problem.

Memory and time are rough and generous estimates, so that a cluster does not kill the job.
A *cell* is one number in an array, and takes 8 bytes.
"""

import json
import math
from pathlib import Path

from gpunfold.config.sections.toy import Toy
from gpunfold.pipeline.engine.receipts import read_receipt
from gpunfold.pipeline.planning.job import Job

# Truth and reco bins to assume while they are unknown: until the response stage has read the files.
_ASSUMED_BINS = (300, 600)
# Only this many upstream jobs are asked for their bins, since a job can have very many.
_MOST_UPSTREAM_ASKED = 8
_THREADED_STAGES = ("fit", "refit", "ml_fit", "truths", "validate", "predict")
# BLAS gains nothing from threads on small matrices, so only a larger problem gets several.
_MOST_BINS_FOR_ONE_THREAD = 700
_THREADS = 4
# Every toy is unfolded once for each test truth, and this many truths are built in.
_TRUTHS = 5
# About as many modes as stand for an ensemble in a fit.
_MODES = 60
# Every job gets this much whatever its size, for Python and its libraries.
_BASE_MB = 600
_BASE_MINUTES = 3
# The estimate of the time is multiplied by this margin, as a cluster kills a job that overruns.
_TIME_MARGIN = 5
# The assumed costs of generating or binning a toy's events.
_BYTES_PER_EVENT = 60
_EVENTS_PER_SECOND = 2e6
# The assumed costs of reading the user's files, and of loading the artefact of an upstream job.
_BYTES_PER_SECOND = 2e7
_SECONDS_PER_ARTEFACT = 0.05


def bins_of(job: Job) -> tuple[int, int]:
    """Return the numbers of truth and reco bins: from the config, an earlier run, or a guess."""
    if job.stage in ("response", "fill"):
        truth, reco = job.bins or read_receipt(job.receipt).get("bins") or _ASSUMED_BINS
        return truth, reco
    response = job.needs.get("response")
    if isinstance(response, Job):
        return bins_of(response)
    return max((bins_of(other) for other in job.upstream[:_MOST_UPSTREAM_ASKED]), default=(1, 1))


def threads(job: Job) -> int:
    if job.stage in _THREADED_STAGES and bins_of(job)[0] > _MOST_BINS_FOR_ONE_THREAD:
        return _THREADS
    return 1


def memory_mb(job: Job) -> int:
    return math.ceil(_BASE_MB + (8 * _cells(job) + _BYTES_PER_EVENT * _toy_events(job)) / 1e6)


def minutes(job: Job) -> int:
    truth, reco = bins_of(job)
    fitting = _fits(job, truth) * _seconds_per_fit(job, truth, reco)
    file_bytes = sum(path.stat().st_size for path in map(Path, job.files) if path.exists())
    reading = file_bytes / _BYTES_PER_SECOND + _toy_events(job) / _EVENTS_PER_SECOND
    seconds = fitting + reading + _SECONDS_PER_ARTEFACT * len(job.upstream)
    return math.ceil(_BASE_MINUTES + _TIME_MARGIN * seconds / 60)


def _cells(job: Job) -> float:
    """Return the cells that a job holds at once. Each factor counts arrays of that shape."""
    truth, reco = bins_of(job)
    fitted = _fitted_bins(truth)
    # A migration that is being filled has further bins, for the events outside its ranges.
    migration = (truth + 3) * (reco + 3)
    cells: float
    if job.stage == "fill":
        cells = 16 * len(job.settings["requests"]) * migration
    else:
        cells = 50 * fitted**2 + (12 + 4 * _varied_measurements(job)) * truth * reco + 6 * reco**2
    method = job.settings.get("method", {})
    if method.get("name") == "fully_bayesian":  # its priors' covariances, and its draws
        cells += 170 * fitted**2 + 12 * method["draws"] * (fitted + reco)
    universes = job.settings.get("ensemble", {}).get("universes", [])
    if '"mc_events"' in json.dumps(universes[:1]):  # event lists fill all universes at once
        cells += 5 * len(universes) * 8 * migration + 5e7
    return cells


def _seconds_per_fit(job: Job, truth: int, reco: int) -> float:
    """Return the time of one fit: a fixed cost, and the work on its matrices."""
    fitted = _fitted_bins(truth)
    seconds = 2e-3 + 3e-6 * fitted**2 + 5e-9 * fitted**3 + 1e-9 * reco**3
    method = job.settings.get("method", {})
    if method.get("name") == "fully_bayesian":
        seconds += method["draws"] * (5e-4 + 2e-8 * fitted**2)
    return seconds


def _fits(job: Job, truth: int) -> int:
    """Return about how many fits a job does. Reading a universe counts as one."""
    settings = job.settings
    if truth > (settings.get("most_bins") or math.inf):  # the default toys are skipped
        return 0
    fits = _TRUTHS * len(range(*settings["toys"])) if job.stage == "toys" else 2
    if job.stage in ("toys", "refit"):
        refitted = _TRUTHS if settings.get("refit_once") else fits
        fits += refitted * (_varied_measurements(job) + 2 * len(settings["normalisations"]))
    if "universes" in settings:
        fits += len(range(*settings["universes"]))
    if "ensemble" in settings:
        fits += len(settings["ensemble"]["universes"])
    return fits


def _fitted_bins(truth: int) -> int:
    """Return about the most sub-bins that `log_gp` fits. See `subdivision/layout.py`."""
    return max(truth, min(4 * truth, 250), min(2 * truth, 600))


def _toy_events(job: Job) -> float:
    """Return about how many events a job generates for a toy analysis, or bins."""
    generation = job.needs.get("generate", job)
    if generation.stage != "generate":
        return 0.0
    toy = Toy.model_validate(generation.settings["toy"])
    return toy.events + 2 * toy.simulated_events


def _varied_measurements(job: Job) -> int:
    """Return how many varied measurements a job holds: one for each side, and for each mode."""
    batches = [job] if job.stage == "variations" else job.needs.get("variations", [])
    count = 0
    for batch in batches:
        count += len(batch.settings["sides"])
        if "ensemble" in batch.settings:
            count += min(len(batch.settings["ensemble"]["universes"]), _MODES)
    return count
