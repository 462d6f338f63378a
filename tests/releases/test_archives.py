"""What the first release stored opens and verifies."""

import pytest
from problems import DATA

from gpunfold.cli.main import main

pytestmark = pytest.mark.usefixtures("here")
STORED = DATA / "release_1"


@pytest.mark.parametrize("name", ["most_keys", "binned_events"])
def test_what_the_release_computed_correctly_verifies(name, capsys):
    assert main(["verify", str(STORED / f"{name}.zip")]) == 0
    printed = capsys.readouterr().out
    assert "reproduces." in printed
    assert "correction" not in printed
