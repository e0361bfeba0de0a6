"""The installed command, away from the checkout. pip fetches the build backend, and nothing else."""

import os
import shutil
import subprocess
import sys
import sysconfig
from pathlib import Path

import pytest

from tests.processes.helpers import Sites, stored_model
from tests.support.processes import daeron

ROOT = Path(__file__).resolve().parents[2]


def call(*words, **options):
    done = subprocess.run(list(map(str, words)), capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stdout + done.stderr


@pytest.mark.skipif(not (shutil.which("git") and (ROOT / ".git").exists()), reason="needs a git clone")
def test_a_wheel_built_from_a_git_url_runs_beside_a_users_coordinator_py(tmp_path):
    pip = [sys.executable, "-m", "pip", "--disable-pip-version-check"]
    call(*pip, "wheel", "--no-deps", "--wheel-dir", tmp_path, f"git+{ROOT.as_uri()}")
    call(sys.executable, "-m", "venv", "--without-pip", tmp_path / "venv")
    scripts = tmp_path / "venv" / "bin"
    call(*pip, "--python", scripts / "python", "install", "--no-deps", *tmp_path.glob("*.whl"))
    # A path in a .pth file lends the dependencies, but not the editable install that lies among them.
    (packages,) = (tmp_path / "venv").glob("lib/*/site-packages")
    (packages / "dependencies.pth").write_text(sysconfig.get_path("purelib"))
    (tmp_path / "coordinator.py").write_text("raise SystemExit('the wrong coordinator')")
    sites = Sites(tmp_path, "a")
    environment = {key: value for key, value in os.environ.items() if key != "PYTHONPATH"}
    for out, program in enumerate([[scripts / "daeron"], [scripts / "python", "-m", "daeron"]]):
        call(*program, "run", "a.csv", "--target", "y", "--out", out, cwd=tmp_path, env=environment)
        assert sites.gap(stored_model(tmp_path / str(out)), "a") < 1e-3


def test_a_node_of_the_first_release_is_told_that_its_version_differs(job, tmp_path):
    archive = subprocess.run(["git", "archive", "7e18a62"], cwd=ROOT, capture_output=True)
    if archive.returncode:
        pytest.skip("needs the project's git history")
    (release := tmp_path / "release").mkdir()
    subprocess.run(["tar", "-x"], input=archive.stdout, cwd=release, check=True)
    job.coordinator("--insecure")  # that release has no secret unless it is given one
    done = daeron("node", "--join", job.join, "--name", "old", "--synthetic", 0, "--out", "old", cwd=release)
    assert done.returncode == 2 and "version" in done.stderr and "install the same daeron" in done.stderr
