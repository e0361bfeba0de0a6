"""daeron study: its file, its measures, and going on after an interruption."""

import json
import signal
from itertools import pairwise
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from daeron.cli.study_file import read_study
from daeron.cli.study_worker import Worker
from daeron.lab.paper.experiment import Experiment, Variant
from daeron.lab.simulator.world import World
from daeron_node.errors import InputError
from daeron_node.protocol.codec import encode
from tests.support.processes import daeron, wait_until, write_csv
from tests.support.reference import objective, optimum

EXAMPLES = Path(__file__).parents[2] / "examples"
STUDY = """
nodes = 3
loss = "squared"
seconds = 1
seeds = [0, 1]
churn = "mass:at=0.3,share=0.3"
[methods.default]
[methods.baseline]
method = "dgd"
step = [0.001, 0.1, 1e30]
"""


def test_a_study_goes_on_after_an_interruption_and_reports_the_best_step(job):
    path, out = job.folder / "study.toml", job.out
    path.write_text(STUDY)
    first = job.start("study", "study", path, "--out", out, "--workers", 1)
    kept = wait_until(lambda: list(out.glob("trials/*.json")))[0]
    first.send_signal(signal.SIGTERM)
    assert first.wait(30) and "the same command goes on" in job.output("study")
    written = kept.stat().st_mtime_ns

    done = daeron("study", path, "--out", out, "--json")
    assert done.returncode == 0 and kept.stat().st_mtime_ns == written
    trials, baseline = pd.read_csv(out / "trials.csv"), json.loads(done.stdout)["methods"]["baseline"]
    assert list(trials[trials.diverged == 1].choice) == ["step 1e+30"] * 2
    assert baseline["step"] == 0.1
    gaps = trials[trials.choice == "step 0.1"].instant_gap
    assert list(baseline["instant_gap"].values()) == pytest.approx([gaps.median(), gaps.min(), gaps.max()])
    assert len(pd.read_csv(out / "curves.csv")) == 6 * 100
    assert len(list(out.glob("gap-by-*"))) == 9
    assert "mathdefault" not in (out / "gap-by-bytes.svg").read_text()


def test_the_measures_of_a_method_that_stays_at_zero(tmp_path):
    """Its losses are known, whatever the network does. node-1 is frozen for the second half."""
    chance = np.random.default_rng(0)
    X, y = chance.normal(size=(60, 2)), chance.normal(size=60) + np.repeat([1, 5], 30)
    files = [str(write_csv(tmp_path / f"{at}.csv", X[at:][:30], y[at:][:30])) for at in (0, 30)]
    (tmp_path / "trace.csv").write_text("0.5,node-1,freeze\n")
    flags = {"method": "dgd", "step": 1e-12, "seconds": 1, "churn": str(tmp_path / "trace.csv")}
    result = Worker().run("", flags, files, 0, "")

    both, one = (objective(X[:end], y[:end], np.zeros(3)) for end in (60, 30))
    assert result["curves"]["instant_gap"][20] == pytest.approx(both - optimum(X, y))
    assert result["instant_gap"] == pytest.approx(one - optimum(X[:30], y[:30]))
    fixed = optimum(np.vstack((X, X[:30])), np.append(y, y[:30]))
    assert result["running_loss"] == pytest.approx((2 * both + one) / 3 - fixed, rel=1e-2)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("second = 3", "did you mean 'seconds'"),
        ("seconds = [", "not valid TOML"),
        ("seconds = 0", "above 0"),
        ("seeds = [1, 1]", "different whole numbers"),
        ("methods = ['dgd']", "each method is a table"),
        ("[methods.a]\nmethod = 'dgd'", r"\[methods.a\]: --method dgd needs --step"),
        ("[methods.a]\nstep = [1, 'big']", r"\[methods.a\] step can't be 'big'"),
        ("[methods.a]\nstep = []", "not empty"),
        ("[methods.a]\nchurn = 'mass'", "belongs at the top"),
        ("method = 'adam'", "must be one of .* or MODULE:NAME"),
        ("method = 'admm'\nstep = 1\nl1 = 0.1", "takes no --l1"),
        ("lock-step = 'pairs'", "for the paper's methods"),
        ("objective = 'a:B'", "needs the true gap"),
    ],
)
def test_a_bad_study_is_named_before_any_trial(tmp_path, text, words):
    (tmp_path / "study.toml").write_text(text)
    with pytest.raises(InputError, match=words):
        read_study(str(tmp_path / "study.toml"))


def test_in_lock_step_each_node_counts_by_its_rows(tmp_path):
    """On a complete graph, the paper's method is then gradient descent with a delay."""
    chance = np.random.default_rng(0)
    X, y = chance.normal(size=(60, 2)), chance.normal(size=60) + np.repeat([1, 5], [10, 50])
    parts = np.split(np.arange(60), [10])
    files = [str(write_csv(tmp_path / f"{len(rows)}.csv", X[rows], y[rows])) for rows in parts]
    flags = {"method": "plain", "step": 0.05, "seconds": 1, "loss": "squared", "lock-step": "graph"}
    result = Worker().run("", flags, files, 0, "")
    assert result["instant_gap"] < 0.01  # equal weights would leave about 1
    assert result["subgradients"] == 400


def test_the_papers_open_experiment_as_a_study(tmp_path):
    """Its first 200 rounds, with the experiment's churn. Each draws its own pairs."""
    experiment, worker, trace = Experiment("open", 200, 0, Variant()), Worker(), tmp_path / "trace.csv"
    trace.write_text(
        "".join(
            f"{at * 0.005},node-{agent},{'join' if agent in after else 'leave'}\n"
            for at, (before, after) in enumerate(pairwise([range(64), *experiment.actives]))
            for agent in set(before) ^ set(after)
        )
    )
    for trial in read_study(str(EXAMPLES / "study" / "paper_open.toml")).trials:
        if trial.seed == 0:
            found = worker.run("", trial.flags | {"seconds": 1, "churn": str(trace)}, [], 0, "")
            expected = experiment.in_lock_step(trial.method, 1.0).measures.summary()
            assert found["instant_gap"] == pytest.approx(expected["instant_gap"], rel=0.25)


def test_nearly_all_traffic_follows_the_graph(monkeypatch):
    """Only joining and the search for a silent node leave it."""
    send, sent = World._send, {True: 0, False: 0}

    def counting(world, host, address, envelope, time):
        if address in world.at_address:
            apart = abs(int(host.name[-1]) - int(world.at_address[address].name[-1]))
            sent[apart == 1] += len(encode(envelope))
        send(world, host, address, envelope, time)

    monkeypatch.setattr(World, "_send", counting)
    result = Worker().run("", {"nodes": 6, "topology": "line", "seconds": 5}, [], 0, "")
    assert sent[False] < 0.02 * sent[True] and result["sent_bytes"] > sent[True]
