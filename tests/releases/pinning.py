"""Comparing with what a release has computed."""

import re

import numpy as np

from gpunfold.config.load import load_config
from gpunfold.pipeline.planning.plan import Plan

# Within a corrected result, these must stay near, relative to their largest. The rest must exist.
NEAR = {
    "values": 0.03,
    "lower": 0.03,
    "upper": 0.03,
    "errors": 0.25,
    "chi2": 0.35,
    "expected": 0.03,
}


def assert_same(new, old, place, corrected=None):
    """A later release may add entries. `corrected` is a pattern for the places that it changed."""
    if isinstance(old, dict):
        for key, entry in old.items():
            assert_same(new[key], entry, f"{place}, {key}", corrected)
    elif isinstance(old, list) and any(isinstance(entry, dict | list) for entry in old):
        for index, (mine, theirs) in enumerate(zip(new, old, strict=True)):
            assert_same(mine, theirs, f"{place}, {index}", corrected)
    elif corrected and re.search(corrected, place):
        assert np.shape(new) == np.shape(old), place
        if share := NEAR.get(place.rpartition(", ")[2]):
            tolerance = share * np.abs(old).max()
            np.testing.assert_allclose(new, old, rtol=0, atol=tolerance, err_msg=place)
    elif np.asarray(old).dtype.kind == "f":
        tolerance = 1e-5 * np.abs(old).max(initial=0) + 1e-9
        np.testing.assert_allclose(new, old, rtol=0, atol=tolerance, err_msg=place)
    else:
        assert new == old, place


def job_identities(config):
    jobs = Plan(load_config(config)).jobs
    return {f"{stage} in {node}": job.identity[:12] for (stage, node), job in jobs.items()}
