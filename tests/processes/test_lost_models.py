"""Full disks, and fits that end while the coordinator is away."""

import json
import os
import resource
import signal
import subprocess
import sys

import pytest

import daeron as api
from tests.processes.helpers import Sites, expect_optimum, one_message, start_job, stored_model
from tests.support.processes import DAERON, daeron, read_log, wait_until


def set_disk(process, full):
    """A limit on file sizes fails writes as a full disk does, and needs no privilege."""
    unlimited = resource.RLIM_INFINITY
    resource.prlimit(process.pid, resource.RLIMIT_FSIZE, (60 if full else unlimited, unlimited))


def kept_models(out):
    models = [json.loads(path.read_text()) for path in sorted(out.glob("models/*.json"))]
    return {"".join(model["members"]): model for model in models}


def is_stored(out, names):
    model = stored_model(out) if (out / "model.json").exists() else {}
    return model.get("converged") and model["members"] == list(names)


def test_models_that_met_a_full_disk_are_stored_once_there_is_room(job):
    sites, own = Sites(job.folder, "abc"), job.folder / "own"
    processes = [job.coordinator("--min-nodes", 3), job.node("a", sites.path("a"), out=own)]
    for name in "bc":
        job.node(name, sites.path(name))
    wait_until(lambda: is_stored(own, "abc") and is_stored(job.out, "abc"))
    for process in processes:
        set_disk(process, full=True)
    job.end("c")
    expect_optimum(job, sites, "ab")
    job.end("b")
    assert "can't write" in expect_optimum(job, sites, "a")["unstored"]
    assert "not stored" in daeron("status", "--join", job.join).stdout
    assert is_stored(job.out, "abc")
    for process in processes:
        set_disk(process, full=False)
    for out in (job.out, own):
        wait_until(lambda out=out: is_stored(out, "a") and kept_models(out).keys() == {"abc", "ab", "a"})
        assert all(sites.gap(model, names) < 1e-8 for names, model in kept_models(out).items())
    assert daeron("stop", "--join", job.join).returncode == 0
    assert [process.wait(30) for process in processes] == [0, 0]


def test_a_job_that_stops_on_a_full_disk_fails_and_prints_its_model(job):
    sites, command = Sites(job.folder, "a"), [*DAERON, "coordinator", "--bind", job.join, "--out", job.out]
    job.started.append(coordinator := subprocess.Popen(command, stdout=subprocess.PIPE))
    node = job.node("a", sites.path("a"), out=job.folder / "own")
    for process in (coordinator, node):
        set_disk(process, full=True)
    expect_optimum(job, sites, "a")
    one_message(daeron("stop", "--join", job.join), "not stored", "model.json", status=1)
    assert sites.gap(json.loads(coordinator.communicate(timeout=30)[0]), "a") < 1e-8
    assert (coordinator.returncode, node.wait(30)) == (1, 1)


def test_a_visit_ends_only_once_it_is_stored_and_the_last_site_takes_its_model_along(job):
    sites = Sites(job.folder, "ab")
    coordinator = job.coordinator("--keep-departed", "--loss", "squared")
    assert job.node("a", sites.path("a"), "--once").wait(60) == 0
    set_disk(coordinator, full=True)
    for visits, ending in enumerate(("is ended", "waits"), 1):
        visitor = job.node("b", sites.path("b"), "--once")
        wait_until(lambda visits=visits: job.output("b").count("counts only once") >= visits)
        if ending == "is ended":
            assert job.end("b", number=signal.SIGTERM) == [1]
    assert visitor.poll() is None
    set_disk(coordinator, full=False)
    assert visitor.wait(60) == 0
    job.end("coordinator")
    job.start("coordinator")
    assert job.converged("ab")["model"]["rows"] == 220

    for name in "ab":
        assert daeron("forget", "--join", job.join, name).returncode == 0
    for _ in ("at once", "after a restart"):
        status = wait_until(job.status)
        assert (status["model"], status["converged"]) == (None, False)
        assert not (job.out / "model.json").exists()
        job.end("coordinator")
        job.start("coordinator")
    assert job.node("b", sites.path("b"), "--once").wait(60) == 0
    assert is_stored(job.out, "b")


@pytest.mark.parametrize("shared", [True, False])
def test_fits_that_end_while_the_coordinator_is_down_reach_its_folder(job, shared):
    home = job.out if shared else job.folder / "home"
    sites = start_job(job, "abcd", out=home)
    job.end("coordinator")
    for gone, rest in (("d", "abc"), ("c", "ab")):
        job.end(gone, number=signal.SIGTERM)
        wait_until(lambda rest=rest: rest in kept_models(job.out))
    if not shared:
        job.start("coordinator")
        wait_until(lambda: kept_models(home).keys() >= {"abc", "ab"})
    job.end("a", "b")
    models = kept_models(home)
    assert all(sites.gap(models[names], names) < 1e-8 for names in ("abcd", "abc", "ab"))
    files = sorted(home.glob("models/*.json"))
    assert (
        len(files) == 3 if shared else wait_until(lambda: "2-nodes" in max(home.glob("models/*.json")).name)
    )


def test_a_fit_without_the_required_sites_is_no_finished_model_there_either(job):
    start_job(job, "ab", "--require", "a,b")
    job.end("coordinator")
    job.end("b", number=signal.SIGTERM)
    wait_until(lambda: job.log("a", "coordinator_lost"))
    job.start("coordinator")
    wait_until(lambda: (status := job.status()) and status["verdict"] == "partial")
    job.start("b")
    job.converged("ab")
    assert daeron("stop", "--join", job.join).returncode == 0 and job.processes["a"].wait(30) == 0
    assert kept_models(job.out).keys() == {"ab"}


def test_a_dead_relay_costs_no_site_its_model(job):
    sites = Sites(job.folder, "ab")
    job.coordinator("--relay", "--min-nodes", 2, "--timeout", 1)
    for name in "ab":
        job.node(name, sites.path(name), "--outbound", out=job.folder / name)
    wait_until(lambda: all(is_stored(job.folder / name, "ab") for name in "ab"))
    job.end("coordinator")
    for name in "ab":
        wait_until(lambda name=name: name in kept_models(job.folder / name), what="a fit of its own rows")
        for model in (stored_model(job.folder / name), kept_models(job.folder / name)["ab"]):
            assert model["converged"] and sites.gap(model, "ab") < 1e-8
    job.start("coordinator")
    expect_optimum(job, sites, "ab")
    job.end("b", number=signal.SIGTERM)
    wait_until(lambda: is_stored(job.folder / "a", "a"), what="the model of a site that really is alone")


def test_fit_keeps_a_model_that_it_cannot_save(tmp_path):
    sites = Sites(tmp_path, "a")
    (tmp_path / f"out/.model.json.{os.getpid()}").mkdir(parents=True)  # where its draft would go
    with pytest.raises(api.InputError, match="can't write") as failure:
        api.fit(sites.path("a"), nodes=1, out=tmp_path / "out")
    assert failure.value.model.converged


INTERRUPTED = """
import sys, daeron
model = daeron.fit(sys.argv[1], nodes=2, tol=0, max_rounds=0)
model.save(sys.argv[2])
"""


def test_ctrl_c_in_fit_gives_the_best_model(job):
    sites, temporary = Sites(job.folder, "a"), job.folder / "temporary"
    temporary.mkdir()
    command = [sys.executable, "-c", INTERRUPTED, sites.path("a"), job.folder]
    environment = os.environ | {"TMPDIR": str(temporary)}
    process = subprocess.Popen(command, env=environment, stderr=subprocess.PIPE, text=True, process_group=0)
    job.started.append(process)

    def is_close():
        lines = [line for log in temporary.glob("*/coordinator.jsonl") for line in read_log(log, "model")]
        return any(line["estimated_gap"] is not None and line["estimated_gap"] < 1e-4 for line in lines)

    wait_until(is_close)
    os.killpg(process.pid, signal.SIGINT)
    assert (
        "ConvergenceWarning: the fit has not converged: it was interrupted"
        in process.communicate(timeout=30)[1]
    )
    model = stored_model(job.folder)
    assert not model["converged"] and sites.gap(model, "a") < 1e-3
    assert not list(temporary.iterdir())
