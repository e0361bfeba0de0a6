"""A scenario in the simulator, on the nodes' own code. The seed decides all of it."""

import math
from collections import defaultdict
from functools import partial
from itertools import permutations

import numpy as np

from daeron.churn.trace import Change
from daeron.lab.driver.scenario import Recording, Scenario, counts_passes
from daeron.lab.gap.judge import Judge
from daeron.lab.gap.measures import Models
from daeron.lab.simulator.host import Host, Observer
from daeron.lab.simulator.network import Network
from daeron.lab.simulator.world import World
from daeron_node.arrays import Floats
from daeron_node.errors import DaeronError, InputError
from daeron_node.node.node import Node
from daeron_node.runtime.own_method import load_method

_LOOKS = 400
_START_PATIENCE = 60.0
_PUBLISHED = ""  # in place of a node's name


class _Trial(Observer):
    def __init__(self, scenario: Scenario, judge: Judge) -> None:
        self.scenario = scenario
        self.judge = judge
        self.world = world = World(scenario.settings, scenario.seed, self, wire=False)
        world.meter = True
        world.network = Network(loss=scenario.lose, spares_coordinator=True)
        world.network.delay += scenario.delay
        world.own_method = load_method(scenario.settings, scenario.method)
        self.began = 0.0
        self.nodes: list[Node] = []  # the dead too, whose work counts
        self.models: dict[str, list[tuple[float, Floats]]] = defaultdict(list)
        self.work: list[tuple[float, float, float]] = []

    def started(self, host: Host, node: Node) -> None:
        self.nodes.append(node)

    def join(self, name: str) -> None:
        if name in self.world.hosts:
            self.world.start(name)
            self._note(name, np.full(self.judge.size, np.nan))
        else:
            node = self.scenario.nodes[name]
            self.world.add(name, node.shard, self.scenario.step_time * node.slowdown, node.edge)

    def make(self, change: Change, lasts: float) -> None:
        """A freeze `lasts` until the node's next change, so a thaw needs nothing more."""
        match change.event:
            case "join":
                self.join(change.node)
            case "kill":
                self.world.crash(change.node)
            case "leave":
                self.world.stop(change.node)
            case "freeze":
                self.world.pause(change.node, lasts)
            case "cut":
                self.world.network.cuts.update(permutations(change.ends, 2))
            case "link":
                self.world.network.cuts.difference_update(permutations(change.ends, 2))

    def has_begun(self) -> bool:
        self.raise_failure()
        return self.world.stored.snapshot is not None

    def raise_failure(self) -> None:
        for host in self.world.hosts.values():
            if host.exit is not None and host.exit.status:
                kind = InputError if host.exit.status == InputError.exit_status else DaeronError
                raise kind(f"{host.name}: {host.exit.message}")

    def look(self) -> None:
        self.raise_failure()
        world, judge = self.world, self.judge
        if snapshot := world.stored.snapshot:
            self._note(_PUBLISHED, judge.placed(snapshot.incumbent.best, snapshot.schema))
        for host in world.running():
            assert host.node
            learner = host.node.learner
            if learner.has_state:
                self._note(host.name, judge.placed(learner.model(), learner.view.schema))
        learners = [node.learner for node in self.nodes]
        passes = counts_passes(world.settings)
        steps = sum(it.rows.objective.passes if passes else it.steps for it in learners)
        self.work.append((world.now - self.began, steps, sum(it.sent_bytes for it in world.hosts.values())))

    def _note(self, owner: str, model: Floats) -> None:
        self.models[owner].append((self.world.now - self.began, model.copy()))


def simulate(scenario: Scenario, judge: Judge) -> Recording:
    changes = scenario.churn.changes
    trial = _Trial(scenario, judge)
    world = trial.world
    world.start_coordinator()
    for name in scenario.churn.present:
        trial.join(name)
    if not world.run(_START_PATIENCE, trial.has_begun):
        raise DaeronError(f"the job had no model after {_START_PATIENCE:.0f} virtual seconds")
    trial.began = began = world.now
    for change, lasts in zip(changes, _lengths(changes), strict=True):
        world.at(began + change.time, partial(trial.make, change, lasts))
    for time in np.linspace(0, scenario.seconds, _LOOKS + 1).tolist():
        world.at(began + time, trial.look)
    world.run(scenario.seconds)
    models = {owner: Models(*map(np.array, zip(*seen, strict=True))) for owner, seen in trial.models.items()}
    return Recording(scenario.churn, models.pop(_PUBLISHED), models, np.array(trial.work))


def _lengths(changes: list[Change]) -> list[float]:
    """From each change to the next of the same node."""
    following: dict[str, float] = {}
    lengths = []
    for time, node, _ in reversed(changes):
        lengths.append(following.get(node, math.inf) - time)
        following[node] = time
    return lengths[::-1]
