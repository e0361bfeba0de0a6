"""A job that names no secret is its user's alone, and so are the folders that daeron makes."""

import os
import stat
from concurrent.futures import ThreadPoolExecutor

import pytest

import daeron as api
from daeron_node.runtime.security import job_secret
from tests.processes.helpers import Run, Sites, expect_optimum, one_message, start_job
from tests.support.processes import daeron, read_log, wait_until


def at_home(folder):
    """The environment of a user who has that home."""
    return {key: it for key, it in os.environ.items() if key != "XDG_CONFIG_HOME"} | {"HOME": str(folder)}


def mode(path):
    return stat.S_IMODE(path.stat().st_mode)


def test_another_user_can_neither_read_join_nor_stop_a_job(job):
    sites, stranger = start_job(job, "ab"), at_home(job.folder / "stranger")
    node = ["node", "--name", "c", "--data", sites.path("a"), "--out", job.folder / "theirs"]
    attempts = [
        ["status", "--json"],
        ["stop"],
        ["forget", "a"],
        node,
        [*node[:2], "d", *node[3:], "--insecure"],
    ]
    for number, words in enumerate(attempts):
        job.start(f"attempt-{number}", *words, "--join", job.join, env=stranger)
    for name in (f"attempt-{number}" for number in range(len(attempts))):
        assert job.processes[name].wait(60) == 2
        assert "--secret-file" in job.output(name).splitlines()[-1] and "coef" not in job.output(name)
    assert len(expect_optimum(job, sites, "ab")["nodes"]) == 2
    secret = job.folder / "stranger/.config/daeron/secret"
    assert (mode(secret), mode(secret.parent)) == (0o600, 0o700) and list(secret.parent.iterdir()) == [secret]
    assert daeron("stop", "--join", job.join).returncode == 0


def test_a_cluster_in_python_is_closed_to_another_user_too(tmp_path):
    with api.Cluster(out=tmp_path / "out") as cluster:
        cluster.add(Sites(tmp_path, "a").path("a"))
        cluster.wait(60)
        join = read_log(tmp_path / "out/coordinator.jsonl", "start")[0]["address"]
        one_message(daeron("status", "--join", join, env=at_home(tmp_path / "stranger")), "another user")
        assert "converged" in daeron("status", "--join", join).stdout


def test_those_who_start_together_agree_on_the_secret(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CONFIG_HOME", str(tmp_path / "not/yet/there"))
    with ThreadPoolExecutor(16) as pool:
        assert len(set(pool.map(lambda _: job_secret("", insecure=False), range(64)))) == 1


def test_an_insecure_job_is_asked_without_a_flag_but_not_joined(job):
    sites = start_job(job, "a", shared=("--insecure",))
    node = job.node("b", sites.path("a"))
    done = daeron("status", "--join", job.join)
    assert "converged" in done.stdout and "has no secret" in done.stderr
    assert node.wait(60) == 2 and "--insecure" in job.output("b")
    assert daeron("stop", "--join", job.join).returncode == 0


def test_a_stranger_on_the_port_of_a_job_that_has_died_is_not_believed(job):
    for flags in (["--insecure"], []):  # the user's earlier insecure job on that port must not count
        job.coordinator(*flags)
        wait_until(job.status)
        job.end("coordinator")
    words = ["coordinator", "--bind", job.join, "--out", job.folder / "other", "--insecure"]
    job.start("stranger", *words, env=at_home(job.folder / "stranger"))
    assert daeron("status", "--join", job.join, "--json", "--insecure").returncode == 0
    done = daeron("status", "--join", job.join, "--json")
    one_message(done, "didn't start it", "--insecure")
    assert not done.stdout


def test_without_a_home_to_write_in_run_has_a_secret_of_its_own(job):
    (job.folder / "file").touch()
    homeless = at_home(job.folder / "file")
    one_message(daeron("coordinator", "--bind", job.join, "--out", job.out, env=homeless), "XDG_CONFIG_HOME")
    run = Run(job, "--nodes", 2, "--seconds", 60, env=homeless)
    secret = run.expect(r"--secret-file (\S+)")[1]
    one_message(daeron("status", "--join", job.join, env=homeless), "secret")
    assert daeron("stop", "--join", job.join, "--secret-file", secret, env=homeless).returncode == 0
    run.process.wait(60)
    assert not os.path.exists(secret)


@pytest.mark.parametrize("flags", [[], ["--out", "deep/er/out", "--keep-departed"]])
def test_every_folder_that_is_made_is_its_owners_alone(tmp_path, flags):
    assert daeron("run", "--nodes", 2, *flags, cwd=tmp_path, umask=0).returncode == 0
    folders = [path for path in tmp_path.rglob("*") if path.is_dir()]
    assert len(folders) >= 5 and {mode(folder) for folder in folders} == {0o700}
