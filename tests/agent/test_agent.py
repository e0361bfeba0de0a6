"""Real agents, with a real coordinator."""

import asyncio
import json
import signal
import subprocess
import sys
import threading
import time
from pathlib import Path

import numpy as np
import pytest

import daeron
from daeron.dashboard.picture import picture
from daeron.remote.client import Client
from tests.support import processes
from tests.support.processes import free_port, wait_until, write_csv

CENTRES = {"a": [[1.0, 2.0]], "b": [[3.0, 0.0]], "c": [[8.0, -5.0]]}


async def pull(agent, until):
    deadline = time.monotonic() + 30
    while not until():
        assert time.monotonic() < deadline, agent.x
        offset = agent.x - CENTRES[agent.name]
        agent.push(offset, loss=(offset**2).sum() / 2)
        await asyncio.sleep(0.002 if agent.name == "a" else 0.02)


def push_until(agents, until):
    async def together():
        # All stop with the first, or those who went on alone would pull the point to their own optimum.
        loops = [asyncio.create_task(pull(agent, until)) for agent in agents]
        await next(asyncio.as_completed(loops))

    asyncio.run(together())


def are_at(agents, point):
    return all(np.abs(agent.x - point).max() < 0.02 for agent in agents)


def test_a_job_of_agents_from_its_start_to_its_stop(job, tmp_path):
    job.coordinator("--loss", "external")
    threads, handler = threading.active_count(), signal.getsignal(signal.SIGINT)
    a = daeron.Agent(job.join, name="a", start=[[7, 7]], out=job.out)
    b = daeron.Agent(job.join, name="b", start=np.zeros((1, 2)))
    with a, b, daeron.connect(job.join) as eyes:
        assert a.x.tolist() == b.x.tolist() == [[7, 7]] and signal.getsignal(signal.SIGINT) is handler
        for bad, words in (([1, 2], "shape"), ([[np.nan, 0]], "NaN"), ([["1", "2"]], "real numbers")):
            with pytest.raises(daeron.InputError, match=words):
                a.push(bad)
        with pytest.raises(daeron.InputError, match="the loss has a NaN"):
            a.push([[1e9, 0]], loss=np.inf)
        with pytest.raises(daeron.InputError, match="list of names"):
            a.link("b")
        with pytest.raises(daeron.InputError, match=r"shape \(2,\), but the job's is .* \(1, 2\)"):
            daeron.Agent(job.join, name="c", start=[0, 0])
        with pytest.raises(daeron.InputError, match="held by a live"):
            daeron.Agent(job.join, name="a", start=[[0, 0]])
        a.x[:] = 0
        assert a.x.tolist() == b.x.tolist() == [[7, 7]]

        push_until([a, b], lambda: are_at([a, b], [2, 1]))
        with daeron.Agent(job.join, name="c", start=[[100, 100]]) as c:
            assert np.abs(c.x - [2, 1]).max() < 1.5
            is_shown = lambda: (model := eyes.model()) and abs(model.loss - 26 / 3) < 0.05  # noqa: E731
            push_until([a, b, c], lambda: are_at([a, b, c], [4, -1]) and is_shown())
            assert a.members == ["a", "b", "c"] == [node["name"] for node in eyes.status()["nodes"]]
            c.link([])
            push_until(
                [a, b, c], lambda: are_at([a, b], [2, 1]) and are_at([c], [8, -5]) and c.members == ["c"]
            )
            c.link(None)
            push_until([a, b, c], lambda: are_at([a, b, c], [4, -1]) and len(c.members) == 3)

        with pytest.raises(daeron.InputError, match="no end to wait for"):
            eyes.wait()
        with Client(job.join) as client:
            overview = client.overview()
        assert picture(overview, list(overview.nodes), {})["progress"].startswith("tracking: loss ")
        rows = write_csv(tmp_path / "rows.csv", np.eye(3), np.ones(3))
        assert job.node("rows", rows).wait(30) == 2 and "daeron.Agent" in job.output("rows")
        assert processes.daeron("stop", "--join", job.join).returncode == 0
        wait_until(lambda: not (a.running or b.running))
        with pytest.raises(daeron.DaeronError, match="the job was stopped"):
            a.push([[0, 0]])
    assert threading.active_count() == threads

    assert job.log("a", "loss")[-1]["local_loss"] > 0 and job.log("a", "exit")
    stored = json.loads((job.out / "model.json").read_text())
    shown = processes.daeron("show", job.out).stdout.split()
    assert float(shown[shown.index("x0") + 1]) == pytest.approx(stored["coef"]["x0"])
    assert processes.daeron("report", job.out).returncode == 0
    with pytest.raises(daeron.InputError, match="no predictions"):
        daeron.load(job.out).predict(np.eye(2))

    job.start("coordinator")
    with daeron.Agent(job.join, name="a", start=[[0, 0]], out=job.out) as again:
        assert again.x == pytest.approx(np.array([list(stored["coef"].values())]), abs=1.0)


def test_an_agent_that_cannot_join_says_why(job):
    with pytest.raises(daeron.DaeronError, match="no coordinator answers"):
        daeron.Agent(job.join, name="a", start=[0], wait=0.3)
    job.coordinator()
    with pytest.raises(daeron.InputError, match="--loss external"):
        daeron.Agent(job.join, name="a", start=[0])
    for keywords, words in (
        ({"start": []}, "from 1 to"),
        ({"start": [np.inf]}, "infinity"),
        ({"name": "../a"}, "name"),
    ):
        with pytest.raises(daeron.InputError, match=words):
            daeron.Agent(job.join, **{"name": "a", "start": [0]} | keywords)
    with pytest.raises(daeron.InputError, match=r"daeron\.Agent"):
        daeron.fit(np.eye(3), np.ones(3), loss="external")
    refused = processes.daeron(
        "coordinator", "--bind", job.join, "--out", job.out, "--loss", "external", "--tol", 0.1
    )
    assert refused.returncode == 2 and "--tol means nothing" in refused.stderr


def test_the_fleet_example_follows_its_source():
    example = Path(__file__).parents[2] / "examples" / "fleet.py"
    done = subprocess.run(
        [sys.executable, example, f"127.0.0.1:{free_port()}"], capture_output=True, text=True, timeout=90
    )
    assert done.returncode == 0 and "Traceback" not in done.stderr, done.stderr
    late = np.array([row for row in np.loadtxt(done.stdout.splitlines()) if row[0] > 5])
    # Standing still would miss by 8. A busy machine lengthens the lag, so the benchmark has the fine figure.
    assert np.median(np.linalg.norm(late[:, 1:3] - late[:, 3:5], axis=1)) < 3
