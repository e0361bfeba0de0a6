"""An experiment on real processes, and the models that their logs hold."""

import signal
import time
from collections import defaultdict
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from daeron.lab.paper.schedule import Active, Schedule
from daeron.local.cluster import LocalCluster
from daeron.local.sites import node_names
from daeron.results.logs import read_events
from daeron_node.arrays import Floats
from daeron_node.errors import DaeronError
from daeron_node.protocol.settings import Settings
from daeron_node.records import layout
from daeron_node.shards.shard import Shard

_POLL = 0.02
_STALL = 120.0
_TIMEOUT = 30.0  # 64 busy processes on a few cores are often silent for longer than the default


class Recording(NamedTuple):
    actives: list[Active]
    plays: list[tuple[int, Floats]]
    joins: int  # after the start
    departures: int  # before the end
    staleness: Floats  # for each logged model, the rounds by which its stalest row was behind


class _Spell(NamedTuple):
    """The life of one process."""

    agent: int
    lines: list[dict[str, Any]]
    joined_round: int
    ended: float


def run_on_processes(
    shards: Sequence[Shard], settings: Settings, schedule: Schedule, out: Path, warn: Callable[[str], None]
) -> None:
    """Starts and stops nodes as the network's round passes the schedule's changes. Nothing waits for them."""
    names, active = node_names(len(shards)), set(schedule[0].active)
    settings = settings._replace(min_nodes=len(active), tol=0.0, max_rounds=0, timeout=_TIMEOUT)
    with LocalCluster(settings, out, warn) as cluster:
        for agent in sorted(active):
            cluster.start_node(names[agent], shards[agent])
        reached = 0
        for number, turn in enumerate(schedule, 1):
            if set(turn.active) == active:
                continue
            reached = _wait_for_round(cluster, reached, number - 1)
            for agent in sorted(active - set(turn.active)):
                cluster.send_signal(names[agent], signal.SIGTERM)
            for agent in turn.donors:
                if names[agent] in cluster.processes:
                    cluster.end(names[agent], signal.SIGTERM)
                cluster.start_node(names[agent], shards[agent])
            active = set(turn.active)
        _wait_for_round(cluster, reached, len(schedule))
        cluster.stop_job()


def _wait_for_round(cluster: LocalCluster, reached: int, wanted: int) -> int:
    deadline = time.monotonic() + _STALL
    while reached < wanted:
        time.sleep(_POLL)
        cluster.raise_failure()
        latest = max((view.round for view in cluster.overview().nodes), default=0)
        if latest > reached:
            reached, deadline = latest, time.monotonic() + _STALL
        elif time.monotonic() > deadline:
            raise DaeronError(f"the nodes have been stuck at round {reached} for {_STALL:.0f} s")
    return reached


def _read_spells(agent: int, path: Path) -> list[_Spell]:
    spells, lines, joined = [], [], 0
    events = read_events(path)
    for event, following in zip(events, [*events[1:], None], strict=False):
        if event["event"] == "joined":
            joined = event["round"]
        elif event["event"] == "loss":
            lines.append(event)
        if following is None or following["event"] == "start":
            spells.append(_Spell(agent, lines, joined, event["time"]))
            lines, joined = [], 0
    return [spell for spell in spells if spell.lines]


def read_recording(out: Path, agents: int, rounds: int) -> Recording:
    """An agent is active from the round at which it got its state to the one at which its process ended."""
    spells = [
        spell
        for agent, name in enumerate(node_names(agents))
        for spell in _read_spells(agent, layout.node_log(out, name))
    ]
    lines = sorted((line for spell in spells for line in spell.lines), key=lambda line: line["time"])
    times, clock = [line["time"] for line in lines], np.maximum.accumulate([line["round"] for line in lines])
    present = np.zeros((rounds, agents), dtype=bool)
    models, staleness = defaultdict(list), []
    for spell in spells:
        last = round(float(np.interp(spell.ended, times, clock))) if spell.ended < times[-1] else rounds
        present[spell.joined_round : last, spell.agent] = True
        for line in spell.lines:
            if line["round"] <= rounds:
                models[line["round"]].append(line["model"][1:])
                staleness.append(line["staleness"])
    if not models or not present.any(axis=1).all():
        raise DaeronError(f"the nodes' logs don't cover the first {rounds} rounds; raise --rounds")
    changes = np.diff(present.astype(int), axis=0)
    return Recording(
        [tuple(np.flatnonzero(row).tolist()) for row in present],
        [(number, np.array(models[number])) for number in sorted(models)],
        int((changes > 0).sum()),
        int((changes < 0).sum()),
        np.array(staleness, dtype=float),
    )
