import os
import signal
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import daeron
from tests.support.processes import is_running, read_log, wait_until
from tests.support.reference import gap


def test_the_model_is_of_exactly_the_running_nodes(rows):
    X, y = rows
    parts = dict(zip("abc", np.split(np.argsort(y), 3), strict=True))
    pids = set()

    def check(names):
        model, used = cluster.wait(60), np.concatenate([parts[name] for name in names])
        assert model.converged and sorted(cluster.nodes) == list(names)
        assert gap(X[used], y[used], [model.intercept, *model.coef]) < 1e-3
        pids.update(cluster.nodes.values())

    with daeron.Cluster() as cluster:
        for name, part in parts.items():
            cluster.add(X[part], y[part], name=name)
        check("abc")
        cluster.kill("a")
        check("bc")
        cluster.restart("a")
        cluster.stop("c")
        check("ab")
        cluster.restart("b")
        cluster.restart("c")
        check("abc")
    assert len(pids) == 6 and not any(map(is_running, pids)) and not cluster.nodes
    assert {line["node"] for line in cluster.history()} == set("abc")


def test_each_node_may_hold_one_class(rows):
    X, y = rows
    positive = y + 3 * np.sin(np.arange(len(y))) > 5
    with daeron.Cluster(loss="logistic") as cluster:
        cluster.add(X[~positive], ["no"] * (~positive).sum())
        with pytest.raises(daeron.InputError, match="only one class"):
            cluster.wait()
        wait_until(cluster.history)
        cluster.add(X[positive], ["yes"] * positive.sum())
        model = cluster.wait(60)
    assert gap(X, positive, [model.intercept, *model.coef], loss="logistic") < 1e-3


def test_mistakes_leave_the_cluster_working(rows):
    X, y = rows
    with daeron.Cluster(loss="squared", min_nodes=2) as cluster:
        assert cluster.add(X, y) == "node-0"
        for mistake, message in [
            (cluster.wait, "begins with 2 nodes"),
            (lambda: cluster.add(X, y, name="node-0"), "already"),
            (lambda: cluster.add(X, y, name="../up"), "not allowed"),
            (lambda: cluster.add(X[:, :2], y), "lacks 'x2'"),
            (lambda: cluster.kill("b"), "the nodes are 'node-0'"),
            (lambda: cluster.restart(""), "no node ''"),
        ]:
            with pytest.raises(daeron.InputError, match=message):
                mistake()
        assert cluster.add(X, y) == "node-1" and cluster.wait(60).converged
    with pytest.raises(daeron.DaeronError, match="closed"):
        cluster.add(X, y)


def test_deaths_that_the_caller_did_not_order(rows, tmp_path):
    with daeron.Cluster(loss="squared", out=tmp_path) as cluster:
        for name in "ab":
            cluster.add(*rows, name=name)
        cluster.wait(60)
        os.kill(read_log(tmp_path / "coordinator.jsonl", "start")[0]["pid"], signal.SIGKILL)
        os.kill(cluster.nodes["b"], signal.SIGKILL)
        wait_until(lambda: "b" not in cluster.nodes)
        with pytest.warns(daeron.ConvergenceWarning, match="b was ended by signal 9"):
            assert cluster.wait(60).converged


def test_one_thread_waits_while_another_kills(rows):
    with daeron.Cluster(tol=0, max_rounds=0) as cluster, ThreadPoolExecutor(1) as pool:
        name = cluster.add(*rows)
        wait_until(lambda: len(cluster.history()) > 3)
        with pytest.warns(daeron.ConvergenceWarning, match="time was up"):
            assert not cluster.wait(1).converged
        waiting = pool.submit(cluster.wait, 60)
        cluster.kill(name)
        with pytest.raises(daeron.DaeronError, match="no node is running"):
            waiting.result()
