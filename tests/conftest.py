import os

from daeron.environment.threads import ONE_THREAD

os.environ.update(ONE_THREAD)

import pytest

from tests.support.processes import Job


@pytest.fixture(scope="session", autouse=True)
def own_config_home(tmp_path_factory):
    """So that no test makes or uses the secret of whoever runs them."""
    os.environ["XDG_CONFIG_HOME"] = str(tmp_path_factory.mktemp("config"))


@pytest.fixture
def job(tmp_path):
    job = Job(tmp_path)
    yield job
    job.close()
