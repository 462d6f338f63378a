"""A program written against the first release still gives that release's numbers."""

import json

import program
import pytest
from pinning import assert_same
from problems import DATA

PINNED = json.loads((DATA / "release_1" / "numbers.json").read_text())
# Corrected since: that release left the fitted nuisances out of `refolded`.
REFOLDED_WITH_NUISANCES = ("marginalised, log_gp", "marginalised, linear_gp")


@pytest.fixture(scope="module")
def found():
    return program.numbers(subdivide=1, local_features=False, low_count_intervals=False)


@pytest.mark.parametrize("name", PINNED)
def test_the_numbers_are_those_of_the_release(found, name):
    pinned = dict(PINNED[name]) if name in REFOLDED_WITH_NUISANCES else PINNED[name]
    if name in REFOLDED_WITH_NUISANCES:
        assert found[name]["refolded"] != pytest.approx(pinned.pop("refolded"), rel=1e-3)
    assert_same(found[name], pinned, name)
