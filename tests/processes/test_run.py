import os
import re
import shlex
import shutil
import signal
import subprocess
import time

import numpy as np
import pytest

from daeron.churn.models import random_kills
from daeron.churn.trace import read_trace
from daeron.local.cluster import LocalCluster
from daeron_node.protocol.settings import Settings
from daeron_node.shards.synthetic import paper_shard
from tests.processes.helpers import Run, Sites, expect_optimum, freeze_often, stored_model, with_prelude
from tests.support.processes import DAERON, daeron, is_running, read_log, wait_until, write_csv
from tests.support.tracking import stepped_in_time

NODES = [f"node-{number}" for number in range(4)]


@pytest.fixture
def sites(tmp_path):
    return Sites(tmp_path, NODES)


def files(sites):
    return [sites.path(name) for name in sites.names]


def test_in_a_pipe_results_and_progress_are_apart_and_plain(sites, tmp_path):
    began = time.monotonic()
    done = daeron("run", *files(sites), "--seconds", 3, "--out", tmp_path / "out")
    assert done.returncode == 0 and time.monotonic() > began + 3
    model = stored_model(tmp_path / "out")
    assert sites.gap(model, NODES) < 1e-3
    assert re.match(r"converged in [\d.]+ s, proven gap \S+\nloss [\d.]+ ", done.stdout)
    printed = {name: float(value) for name, value in re.findall(r"^(x\d) +(\S+)", done.stdout, re.M)}
    assert printed == pytest.approx(model["coef"], rel=1e-5)
    assert str(tmp_path / "out" / "model.json") in done.stdout
    assert re.search(r"^ +[\d.]+ s  \w+: loss .* 4 nodes", done.stderr, re.M)
    assert not re.search(r"[\x1b\r]", done.stderr + done.stdout)
    for name in NODES:
        fields = {"time", "round", "steps", "local_loss", "network_loss"}
        assert fields <= read_log(tmp_path / "out" / "logs" / f"{name}.jsonl", "loss")[-1].keys()


@pytest.mark.skipif(not shutil.which("tmux"), reason="needs tmux")
def test_on_a_narrow_terminal_progress_is_one_line_and_ctrl_c_ends_it(tmp_path):
    def tmux(*words):
        command = ["tmux", "-f", "/dev/null", "-S", "socket", *words]
        return subprocess.run(command, capture_output=True, text=True, cwd=tmp_path).stdout

    def progress():
        return re.findall(r"^ +([\d.]+) s  ", tmux("capture-pane", "-p", "-S", "-"), re.M)

    command = shlex.join([*DAERON, "run", "--nodes", "2", "--seconds", "100"])
    script = f"trap : INT; {command} > result; echo status $?; read line"
    tmux("new-session", "-d", "-x", "50", "-y", "40", "sh", "-c", script)
    try:
        first = wait_until(progress)
        wait_until(lambda: "converged" in tmux("capture-pane", "-p") and progress() not in ([], first))
        assert len(progress()) <= 1
        tmux("send-keys", "C-c")
        wait_until(lambda: "status 130" in tmux("capture-pane", "-p"))
        assert not progress()
        assert "(intercept)" in (tmp_path / "result").read_text()
    finally:
        tmux("kill-server")


def test_the_printed_commands_work_as_printed(job):
    sites = Sites(job.folder, ["it's a $table", "more"])
    whole = sites.path("it's a $table")
    # With a relative path, and a PATH that has no daeron.
    bare = {"env": os.environ | {"PATH": "/usr/bin:/bin"}}
    run = Run(job, whole.name, "--nodes", 4, "--seed", 7, "--seconds", 100, cwd=job.folder, **bare)
    job.converged(NODES)
    os.kill(run.pids["node-1"], signal.SIGKILL)
    os.kill(run.pids["node-2"], signal.SIGTERM)
    job.converged(["node-0", "node-3"])
    first = run.type("first", run.expect("^node-1 .*bring it back with: (.*)\n")[1], **bare)
    run.type("second", run.expect("node-2 left; bring it back with: (.*)\n")[1], **bare)
    run.expect(rf"node-1 is back \(pid {first.pid}\)")
    assert sites.gap(job.converged(NODES)["model"], sites.names[:1]) < 1e-3

    command = run.expect("one more node joins with: (.*)\n")[1]
    extra = run.type("extra", command.replace("FILE", str(sites.path("more"))), **bare)
    job.converged([*NODES, "extra"])
    run.expect("converged: .* 5 nodes")
    assert daeron("stop", "--join", job.join).returncode == 0
    assert [process.wait(30) for process in (run.process, first, extra)] == [0, 0, 0], run.output
    assert stored_model(job.out)["converged"] and sites.gap(stored_model(job.out), sites.names) < 1e-3


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM, signal.SIGKILL], ids=lambda it: it.name)
def test_no_process_outlives_run(job, number):
    default_interrupt = {"preexec_fn": lambda: signal.signal(signal.SIGINT, signal.SIG_DFL)}
    run = Run(job, "--nodes", 3, "--tol", 0, "--seconds", 100, start_new_session=True, **default_interrupt)
    wait_until(lambda: (job.out / "model.json").exists())
    listing = subprocess.run(["pgrep", "-s", str(run.process.pid)], capture_output=True, text=True)
    family = set(map(int, listing.stdout.split()))
    assert family > set(run.pids.values())
    os.kill(run.pids["node-1"], signal.SIGSTOP)
    os.killpg(run.process.pid, number)
    assert run.process.wait(30) == (-number if number == signal.SIGKILL else 128 + number)
    wait_until(lambda: not any(map(is_running, family)), what="every process to end")
    assert len(stored_model(job.out)["coef"]) == 20 and "Traceback" not in run.output


def test_run_restarts_its_coordinator(job, sites):
    run = Run(job, *files(sites), "--seconds", 100)
    job.converged(NODES)
    os.kill(run.pids["coordinator"], signal.SIGKILL)
    os.kill(run.pids["node-0"], signal.SIGKILL)
    run.expect("the coordinator died")
    expect_optimum(job, sites, NODES[1:])


def test_run_does_not_wait_for_ever_for_a_node_that_hangs(job, sites):
    impatient = "import daeron.cli.run_watch as watch; watch._PATIENCE = 0.5"
    flags = "--timeout", 1, "--delay-ms", 50
    run = Run(job, *files(sites), *flags, prefix=with_prelude(impatient))
    wait_until(lambda: job.log("node-3", "group"))
    os.kill(run.pids["node-3"], signal.SIGSTOP)
    assert run.process.wait(60) == 0
    assert "node-3 hangs" in run.output and "3 of the 4 nodes" in run.output
    assert sites.gap(stored_model(job.out), NODES[:3]) < 1e-3


def test_churn_really_kills_and_ends_on_all_nodes(sites, tmp_path):
    flags = "--kills", 6, "--kill-every", 0.15, "--down-for", 0.2, "--seed", 3
    done = daeron("run", *files(sites), *flags, "--out", tmp_path / "out")
    assert done.returncode == 0 and sites.gap(stored_model(tmp_path / "out"), NODES) < 1e-3
    made = [change for _, change in read_trace(str(tmp_path / "out" / "churn.csv"))]
    assert [change[1:] for change in made] == [change[1:] for change in random_kills(NODES, 6, 0.15, 0.2, 3)]
    for name in {change.node for change in made}:
        starts = read_log(tmp_path / "out" / "logs" / f"{name}.jsonl", "start")
        assert len({start["pid"] for start in starts}) > 1
    progress = re.findall(r"^ +[\d.]+ s  (.*)", done.stderr, re.M)
    assert any("; killed " in line for line in progress) and not any("pid" in line for line in progress)
    assert re.search(r"^tracking: over \d+ changes .* true gap", done.stdout, re.M)


@pytest.mark.parametrize(("loss", "hints"), [("lad", True), ("logistic", False)])
def test_a_target_of_zeros_and_ones_gets_a_hint(tmp_path, loss, hints):
    X = np.random.default_rng(0).normal(size=(60, 3))
    path = write_csv(tmp_path / "rows.csv", X[:, :2], X.sum(axis=1) > 0)
    done = daeron("run", path, "--loss", loss, "--nodes", 2, "--out", tmp_path / "out")
    assert done.returncode == 0 and ("use --loss logistic" in done.stderr) == hints


def test_losses_are_logged_all_through_churn(tmp_path):
    daeron("run", "--kill-every", 0.2, "--down-for", 0.3, "--seconds", 4, "--out", tmp_path)
    lines = read_log(tmp_path / "coordinator.jsonl")
    joins = [line["time"] for line in lines if line["event"] == "join"][8:]
    assert len(joins) >= 5 and np.mean(stepped_in_time(tmp_path)) >= 0.9
    for event, field in (("loss", "network_loss"), ("model", "objective")):
        assert all(line[field] > 0 for line in lines if line["event"] == event)


def test_kills_wait_until_the_job_has_begun(sites, tmp_path):
    """Slow links put off the first model until long after the first kill is due."""
    flags = "--kills", 1, "--kill-every", 0.01, "--down-for", 0, "--delay-ms", 60, "--tol", 0.5
    assert daeron("run", *files(sites), *flags, "--out", tmp_path / "out").returncode == 0
    events = read_log(tmp_path / "out" / "coordinator.jsonl")
    first = next(at for at, event in enumerate(events) if event["event"] == "model")
    assert [event["event"] for event in events[:first] if event["event"] in ("join", "death")] == ["join"] * 4
    assert sum(event["event"] == "join" for event in events) == 5


@pytest.mark.parametrize("seed", range(5))
def test_a_schedule_keeps_one_node_running_and_brings_all_back(seed):
    turns, down = list(random_kills(NODES, 200, 0.1, 1.0, seed)), set()
    for _, name, event in turns:
        assert (event == "kill") != (name in down)
        down ^= {name}
        assert len(down) < len(NODES)
    assert not down and len(turns) == 400 and [turn.time for turn in turns] == sorted(t.time for t in turns)


def test_giving_up_keeps_the_best_model_and_resume_goes_on_from_it(sites, tmp_path):
    out = tmp_path / "out"
    done = daeron("run", *files(sites), "--max-rounds", 5, "--tol", 1e-12, "--out", out)
    assert done.returncode == 3 and done.stdout.startswith("gave up") and "converged" not in done.stdout
    model, lines = stored_model(out), read_log(out / "logs" / "node-0.jsonl")
    assert not model["converged"] and sites.gap(model, NODES) < 0.5
    assert daeron("run", *files(sites), "--out", out, "--resume").returncode == 0
    assert sites.gap(stored_model(out), NODES) < 1e-3 and stored_model(out)["round"] > model["round"]
    again = read_log(out / "logs" / "node-0.jsonl")
    assert again[: len(lines)] == lines and again[len(lines)]["resumed"]


@pytest.mark.parametrize(("tol", "status"), [(1e-12, 3), (0, 0)])
def test_time_running_out_fails_only_a_run_with_an_aim(tmp_path, tol, status):
    done = daeron("run", "--nodes", 2, "--delay-ms", 100, "--seconds", 3, "--tol", tol, "--out", tmp_path)
    assert done.returncode == status and "converged" not in done.stdout


@pytest.fixture
def sorted_file(tmp_path):
    """Sorted by its target, so that a node that counts too little tilts the answer."""
    sites = Sites(tmp_path, NODES)
    X, y = sites.pooled(NODES)
    return sites, write_csv(tmp_path / "sorted.csv", X[np.argsort(y)], np.sort(y))


@pytest.mark.parametrize(
    "flags", ["--slow 4 --slowdown 5", "--delay-ms 50 --lose 0.2", "--topology ring", "--topology line"]
)
def test_bad_conditions_do_not_move_the_answer(sorted_file, tmp_path, flags):
    sites, path = sorted_file
    done = daeron("run", path, "--split", "contiguous", *flags.split(), "--out", tmp_path / "out")
    assert done.returncode == 0 and sites.gap(stored_model(tmp_path / "out"), NODES) < 1e-3


def test_a_node_that_is_mostly_frozen_does_not_move_the_answer(job, sorted_file):
    sites, path = sorted_file
    # The delay makes the fit last for many freezes.
    run = Run(job, path, "--split", "contiguous", "--delay-ms", 2)
    freeze_often(run.pids["node-7"], lambda: run.process.poll() is not None)
    assert run.process.wait() == 0
    model = stored_model(job.out)
    assert model["nodes"] == 8 and sites.gap(model, NODES) < 1e-3


def test_churn_leaves_alone_an_edge_that_the_user_has_taken_over(job, sites):
    secret = job.folder / "secret"
    secret.write_text(os.urandom(32).hex())
    seed = next(seed for seed in range(99) if next(random_kills(NODES, 1, 1, 0, seed)).node == "node-3")
    flags = "--kills", 1, "--kill-every", 4, "--down-for", 0, "--seed", seed, "--seconds", 100
    run = Run(job, *files(sites), *flags, "--hubs", 2, "--secret-file", "secret", cwd=job.folder)
    os.kill(run.pids["node-3"], signal.SIGKILL)
    began = time.monotonic()
    by_hand = run.type("by hand", run.expect("node-3 died; bring it back with: (.*)\n")[1])
    time.sleep(max(began + next(random_kills(NODES, 1, 4, 0, seed)).time + 0.5 - time.monotonic(), 0))
    last = expect_optimum(job, sites, NODES, secret_file=secret)["nodes"][3]
    assert (last["pid"], last["role"]) == (by_hand.pid, "edge") and run.process.poll() is None


def test_a_signal_just_after_a_nodes_start_ends_that_node_alone(tmp_path):
    with LocalCluster(Settings(), tmp_path, print) as cluster:
        cluster.start_node("a", paper_shard(0, 0))
        for _ in range(20):
            cluster.end("a", signal.SIGTERM)
            cluster.raise_failure()
            cluster.restart("a")
        wait_until(lambda: cluster.is_settled(cluster.overview()))


def test_a_table_with_fewer_rows_than_the_default_nodes_needs_no_flag(tmp_path):
    (tmp_path / "rates.csv").write_text("treated,years,events\n0,100,10\n1,50,20\n")
    done = daeron(
        "run", "rates.csv", "--loss", "poisson", "--exposure", "years", "--out", "out", cwd=tmp_path
    )
    assert done.returncode == 0, done.stderr
    assert stored_model(tmp_path / "out")["coef"]["treated"] == pytest.approx(np.log(4), rel=1e-6)
