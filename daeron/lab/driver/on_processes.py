"""A scenario on real processes, recorded from their logs."""

import shutil
import time
from collections.abc import Callable, Iterable
from contextlib import suppress
from pathlib import Path

import numpy as np

from daeron.churn.trace import Plan, members_over_time
from daeron.lab.driver.scenario import Recording, Scenario, counts_passes
from daeron.lab.gap.judge import Judge
from daeron.lab.gap.logged import ModelReader
from daeron.local.churn import Churn
from daeron.local.cluster import LocalCluster
from daeron.remote.client import NoAnswer
from daeron.results.logs import Event, lines_of, node_logs, read_events
from daeron.results.sources import note_sources
from daeron_node.arrays import Floats
from daeron_node.errors import DaeronError
from daeron_node.records import layout
from daeron_node.records.files import make_folder
from daeron_node.runtime.faults import Faults

_START_PATIENCE = 120.0
_LOOK_EVERY = 0.1


def run_on_processes(scenario: Scenario, judge: Judge, out: Path, warn: Callable[[str], None]) -> Recording:
    shutil.rmtree(out, ignore_errors=True)  # what an interrupted try of this same trial left
    make_folder(out)
    shards = {name: node.shard for name, node in scenario.nodes.items()}
    with LocalCluster(scenario.settings, out, warn, shards) as cluster:
        churn = _launch(scenario, cluster)
        _await_beginning(cluster, churn)
        began = time.time() - churn.now
        while (left := scenario.seconds - churn.now) > 0:
            cluster.pump(max(min(churn.due_in, left, _LOOK_EVERY), 0.0))
            cluster.raise_failure()
            for _ in churn.advance():
                pass
        cluster.stop_job()
    made = Plan(scenario.churn.present, churn.made)
    reader, path = ModelReader(judge, list(members_over_time(made))), layout.coordinator_log(out)
    published = reader.read((line for line in lines_of(path) if b'"event": "model"' in line), path, -began)
    logs = node_logs(out)
    models = {name: reader.read(lines_of(path), path, -began) for name, path in logs.items()}
    counter = "passes" if counts_passes(scenario.settings) else "steps"
    return Recording(made, published, models, _work(map(read_events, logs.values()), counter, began))


def _launch(scenario: Scenario, cluster: LocalCluster) -> Churn:
    """Starts the first nodes. The churn waits until their job has begun."""

    def start(name: str) -> None:
        node = scenario.nodes[name]
        faults = Faults(scenario.delay, scenario.lose, node.slowdown, scenario.seed)
        cluster.start_node(name, name, faults, node.edge, method=scenario.method)

    churn = Churn(cluster, start)
    for name in scenario.nodes:
        if name in scenario.churn.present:
            start(name)
        else:
            churn.note_absent(name)
    churn.play(scenario.churn.changes)
    sources = {name: (node.source, node.shard) for name, node in scenario.nodes.items()}
    note_sources(cluster.out, sources, cluster.warn)
    return churn


def _await_beginning(cluster: LocalCluster, churn: Churn) -> None:
    deadline = time.monotonic() + _START_PATIENCE
    while churn.began is None:
        if time.monotonic() > deadline:
            raise DaeronError(
                f"the job had no model after {_START_PATIENCE:.0f} s; its logs are in {cluster.out}"
            )
        cluster.pump(0.01)
        cluster.raise_failure()
        with suppress(NoAnswer):
            churn.look(cluster.overview(patience=0.5))


def _work(logs: Iterable[list[Event]], counter: str, began: float) -> Floats:
    """A process's counters start at zero, and what it did after its last line is unknown."""
    gains = [np.zeros(3)]
    for events in logs:
        before = np.zeros(3)
        for event in events:
            if event["event"] == "start":
                before = np.zeros(3)
            elif "sent_bytes" in event:
                counts = np.array([0, event.get(counter, before[1]), event["sent_bytes"]])
                gains.append(counts - before + [event["time"] - began, 0, 0])
                before = counts
    table = np.array(sorted(gains, key=lambda gain: gain[0]))
    table[:, 1:] = table[:, 1:].cumsum(axis=0)
    return table
