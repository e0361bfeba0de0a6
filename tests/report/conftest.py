import shutil
import signal

import numpy as np
import pytest

from tests.report.browser import Browser
from tests.support.processes import Job, read_log, wait_until

COLUMNS = ("<script>alert(1)</script>", "=1+1", r"$\frac{$")
LONG_NAME = "systolic_blood_pressure_at_admission"


@pytest.fixture(scope="session")
def lan_job(tmp_path_factory):
    """A real job whose processes share no folder. b is killed and restarted, and c leaves."""
    folder = tmp_path_factory.mktemp("lan")
    job, random = Job(folder), np.random.default_rng(0)

    def heard(kind, name):
        return sum(line["node"] == name for line in read_log(job.out / "coordinator.jsonl", kind))

    try:
        job.coordinator("--min-nodes", 3)
        for name in "abc":
            X = random.normal(size=(100, 3))
            rows = np.column_stack((X, X @ [1, -2, 3] + random.normal(size=100)))
            header = ",".join((*COLUMNS, "<b>y</b>"))
            np.savetxt(folder / f"{name}.csv", rows, delimiter=",", header=header, comments="")
            job.node(name, folder / f"{name}.csv", out=folder / name)
        job.converged("abc")
        wait_until(lambda: all(heard("loss", name) for name in "abc"))
        job.end("b")
        job.converged("ac")
        job.start("b")
        job.converged("abc")
        job.end("c", number=signal.SIGTERM)
        job.converged("ab")
        yield job  # still running
    finally:
        job.close()


@pytest.fixture(scope="session")
def browser(tmp_path_factory):
    program = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
    if program is None:
        pytest.skip("there is no Chromium on PATH")
    browser = Browser(program, tmp_path_factory.mktemp("profile"))
    yield browser
    browser.close()
