import os
from pathlib import Path

import pytest
from hypothesis import settings

# Importing roadrisk also switches telemetry off.
from roadrisk.flows.orchestration.server import temporary_server
from tests.constant_filters import refuse_constant_filters

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=25)
settings.load_profile("seeded")
refuse_constant_filters()


@pytest.fixture(scope="session")
def shared():
    """The folder of real data and reference fits, which is not ours to ship."""
    folder = Path(__file__).resolve().parents[2] / "shared"
    if not folder.is_dir():
        pytest.skip("../shared, with the real data and reference fits, is absent")
    return folder


@pytest.fixture(scope="session")
def prefect_environment():
    """The environment of a command that uses the tests' one Prefect server, as it would an agency's."""
    with temporary_server() as server:
        server.wait()
        yield {**os.environ, **server.client_environment, "PREFECT_LOGGING_TO_API_ENABLED": "true"}
