import os
from pathlib import Path

# Before NumPy loads: tests run side by side, on small matrices.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")


@pytest.fixture
def here(tmp_path, monkeypatch):
    """An empty working folder."""
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.fixture
def real():
    folder = os.environ.get("GPUNFOLD_REAL_DATA")
    if not folder:
        pytest.skip("GPUNFOLD_REAL_DATA does not name a folder with real analyses' files")
    return Path(folder).resolve()
