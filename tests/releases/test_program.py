"""A program written against the first release still gives that release's numbers."""

import json

import numpy as np
import program
import pytest
from problems import DATA

PINNED = json.loads((DATA / "release_1" / "numbers.json").read_text())
# Corrected since: that release left the fitted nuisances out of `refolded`.
REFOLDED_WITH_NUISANCES = ("marginalised, log_gp", "marginalised, linear_gp")


@pytest.fixture(scope="module")
def found():
    return program.numbers(subdivide=1, local_features=False, low_count_intervals=False)


def assert_same(new, old, place):
    """A later release may add entries."""
    if isinstance(old, dict):
        for key, entry in old.items():
            assert_same(new[key], entry, f"{place}, {key}")
    elif isinstance(old, list) and old and not isinstance(old[0], int | float | str):
        for index, (mine, theirs) in enumerate(zip(new, old, strict=True)):
            assert_same(mine, theirs, f"{place}, {index}")
    elif np.asarray(old).dtype.kind == "f":
        tolerance = 1e-5 * np.abs(old).max(initial=0) + 1e-9
        np.testing.assert_allclose(new, old, rtol=0, atol=tolerance, err_msg=place)
    else:
        assert new == old, place


@pytest.mark.parametrize("name", PINNED)
def test_the_numbers_are_those_of_the_release(found, name):
    pinned = dict(PINNED[name]) if name in REFOLDED_WITH_NUISANCES else PINNED[name]
    if name in REFOLDED_WITH_NUISANCES:
        assert found[name]["refolded"] != pytest.approx(pinned.pop("refolded"), rel=1e-3)
    assert_same(found[name], pinned, name)
