import os

from daeron.environment.threads import ONE_THREAD

os.environ.update(ONE_THREAD)

import pytest

from tests.support.processes import Job


@pytest.fixture
def job(tmp_path):
    job = Job(tmp_path)
    yield job
    job.close()
