import pytest
from running import toy_analysis, write_config

from gpunfold.config.load import load_config
from gpunfold.pipeline.planning import resources
from gpunfold.pipeline.planning.plan import Plan

pytestmark = pytest.mark.usefixtures("here")


def jobs(bins, toys):
    binning = {
        "truth": {"bins": bins, "range": [0, 1]},
        "reco": {"bins": 2 * bins, "range": [0, 1]},
    }
    analysis = toy_analysis(binning=binning, validation={"toys": toys, "chunk": toys})
    return {job.stage: job for job in Plan(load_config(write_config(a=analysis))).jobs.values()}


def test_requests_grow_with_the_bins_and_only_time_with_the_toys():
    small, large, long = jobs(20, 100), jobs(2000, 100), jobs(20, 100_000)
    for request in (resources.threads, resources.memory_mb, resources.minutes):
        assert request(large["fit"]) > 2 * request(small["fit"])
    assert resources.minutes(long["toys"]) > 10 * resources.minutes(small["toys"])
    assert resources.memory_mb(long["toys"]) == resources.memory_mb(small["toys"])
