"""A program written against the first release still gives that release's numbers."""

import json

import program
import pytest
from pinning import assert_same
from problems import DATA

PINNED = json.loads((DATA / "release_1" / "numbers.json").read_text())
# Corrected since: fits with nuisances, and the goodness of fit, which now allows for every source.
CORRECTED = "^marginalised, (log|linear)_gp|goodness_of_fit"


@pytest.fixture(scope="module")
def found():
    return program.numbers(
        subdivide=1, local_features=False, low_count_intervals=False, adaptive_reference=False
    )


@pytest.mark.parametrize("name", PINNED)
def test_the_numbers_are_those_of_the_release(found, name):
    assert_same(found[name], PINNED[name], name, CORRECTED)
