import os
from pathlib import Path

import pytest
from examples import use_threads
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, max_examples=60, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def public_data():
    if not os.environ.get("VOLRECON_TEST_DATA"):
        pytest.skip("VOLRECON_TEST_DATA does not name the folder of public scans (see datasets/README.md)")
    return Path(os.environ["VOLRECON_TEST_DATA"])


@pytest.fixture
def on_threads(monkeypatch):
    use_threads(monkeypatch)
