"""Endless churn on 16 nodes, and how closely a model follows the optimum of those that are there."""

import bisect
import random
from functools import partial
from typing import NamedTuple

import numpy as np

from daeron.lab.simulator.host import Observer
from daeron.lab.simulator.world import World
from daeron_node.protocol.settings import Settings
from daeron_node.shards.synthetic import paper_shard
from tests.support import reference
from tests.support.processes import read_log

NODES = 16
LOOK_EVERY = 0.02


class Scenario(NamedTuple):
    title: str
    rate: float  # changes a second
    freezes: bool
    delay: float
    ratios: tuple[float, float]  # the aims, on the paper's data and on wine


SCENARIOS = (
    Scenario("kills", 4, False, 0.0, (0.12, 0.22)),
    Scenario("kills with a delay", 4, False, 0.025, (0.3, 0.35)),
    Scenario("freezes", 1, True, 0.0, (0.08, 0.1)),
)
STALE = 0.5


def paper_shards():
    return [paper_shard(node, 0) for node in range(NODES)]


def changes(rate, seconds, seed):
    """(time, node, whether it comes). After the first three, 3 or 4 nodes are away."""
    chance, away = random.Random(seed), []
    for number in range(int(rate * seconds)):
        comes = len(away) == 4
        node = chance.choice(away[:-1] if comes else [node for node in range(NODES) if node not in away])
        (away.remove if comes else away.append)(node)
        yield number / rate, node, comes


class Judge:
    def __init__(self, shards, **problem):
        self.shards, self.problem, self.known = shards, problem, {}
        self.frozen = reference.solve(*self.rows(range(len(shards))), **problem)

    def rows(self, nodes):
        shards = [self.shards[node] for node in sorted(nodes)]
        return np.vstack([shard.features for shard in shards]), np.hstack([shard.target for shard in shards])

    def gap(self, model, nodes):
        if nodes not in self.known:
            rows = self.rows(nodes)
            self.known[nodes] = rows, reference.optimum(*rows, **self.problem)
        rows, least = self.known[nodes]
        return reference.objective(*rows, model, **self.problem) / least - 1

    def ratio(self, made, looks):
        """The mean gap of the (time, models) in `looks`, over that of the optimum of all nodes."""
        times, present, sets = [time for time, _, _ in made], set(range(len(self.shards))), []
        for _, node, comes in made:
            (present.add if comes else present.remove)(node)
            sets.append(frozenset(present))
        ours = theirs = 0.0
        for time, models in looks:
            if time >= times[3]:
                nodes = sets[bisect.bisect(times, time) - 1]
                ours += np.mean([self.gap(model, nodes) for model in models])
                theirs += self.gap(self.frozen, nodes)
        return ours / theirs


def longest_stale(made, published, end):
    """From a change to the next new model, once the churn is under way."""
    times = [*published, end]
    return max(times[bisect.bisect(times, time)] - time for time, _, _ in made[1:] if time < end)


class Publications(Observer):
    def __init__(self):
        self.times, self.last = [], None

    def published(self, snapshot, now):
        if not np.array_equal(snapshot.incumbent.best, self.last):
            self.times.append(now)
        self.last = snapshot.incumbent.best


class Tracked(NamedTuple):
    ratio: float
    stale: float
    iterates: float = np.nan  # the ratio of the nodes' own models


def simulate(judge, scenario, seconds, seed, step_time=2e-4, calm=1.0, **method):
    """A restart takes 30 ms, as a forked process does."""
    world = World(Settings(min_nodes=NODES, **judge.problem, **method), seed, Publications(), wire=False)
    world.network.delay += scenario.delay
    world.network.spares_coordinator = True  # as --delay-ms does
    world.start_coordinator(grace=0)
    for node, shard in enumerate(judge.shards):
        world.add(f"node-{node}", shard, step_time)
    assert world.run(10, lambda: world.stored.snapshot is not None)
    world.run(calm)
    made = [(world.now + time, *rest) for time, *rest in changes(scenario.rate, seconds, seed)]
    for at, (time, node, comes) in enumerate(made):
        back = next((later for later, other, _ in made[at + 1 :] if other == node), np.inf)
        if scenario.freezes and not comes:
            world.at(time, partial(world.pause, f"node-{node}", back - time))
        elif not scenario.freezes:
            world.at(time + 0.03 * comes, partial(world.start if comes else world.kill, f"node-{node}"))
    published, iterates = [], []
    for _ in range(int(seconds / LOOK_EVERY)):
        world.run(LOOK_EVERY)
        learners = [host.node.learner for host in world.running() if host.paused_until < world.now]
        published.append((world.now, [world.stored.snapshot.incumbent.best]))
        iterates.append((world.now, [learner.model() for learner in learners if learner.has_state]))
    stale = longest_stale(made, world.observer.times, world.now)
    return Tracked(judge.ratio(made, published), stale, judge.ratio(made, iterates[::3]))


def stepped_in_time(out):
    """For each process that the coordinator had for half a second: whether it logged a step."""
    events, stepped, pid = read_log(out / "coordinator.jsonl"), set(), 0
    for path in out.glob("logs/*.jsonl"):
        for line in read_log(path):
            pid = line["pid"] if line["event"] == "start" else pid
            stepped |= {pid} if line["event"] == "loss" and line["steps"] else set()
    found = []
    for at, join in enumerate(events):
        if join["event"] == "join":
            ends = (line for line in events[at + 1 :] if line["event"] in ("death", "leave", "join"))
            end = next((line for line in ends if line["node"] == join["node"]), events[-1])
            found += [join["pid"] in stepped] * (end["time"] - join["time"] >= 0.5)
    return found
