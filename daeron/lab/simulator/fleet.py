"""Agents in the simulator. Each has a loop that reads its point and pushes a subgradient at its own pace."""

from collections.abc import Callable, Iterable
from functools import partial

import numpy as np

from daeron.lab.simulator.host import Host
from daeron.lab.simulator.world import World
from daeron_node.agent.node import AgentNode, agent_schema
from daeron_node.agent.pushes import Batch
from daeron_node.arrays import Floats
from daeron_node.node.node import Node
from daeron_node.protocol.settings import Settings
from daeron_node.protocol.state import Identity
from daeron_node.records.checkpoint import Checkpoint
from daeron_node.shards.shard import Shard

Oracle = Callable[[Floats, float], Floats | None]  # of a point and the time. None pushes nothing.

_MODEL = "a vector"


class Fleet(World):
    def __init__(self, settings: Settings, seed: int, wire: bool = False) -> None:
        super().__init__(settings._replace(loss="external", intercept=False), seed, wire=wire)
        self.starts: dict[str, Floats] = {}
        self.start_coordinator(grace=0.0)

    def add_agent(self, name: str, start: Floats, oracle: Oracle, period: float = 0.01) -> None:
        """Each subgradient takes `period` to compute, so it is that old when it is pushed."""
        self.starts[name] = start
        self.add(name, Shard(np.zeros((0, len(start))), np.zeros(0), agent_schema(len(start), _MODEL)))
        self.at(self.now + period * self.random.random(), partial(self._loop, name, oracle, period, None))

    def _make_node(self, host: Host, identity: Identity, stored: Checkpoint) -> Node:
        return AgentNode(identity, self.settings, self.starts[host.name], _MODEL, stored.job, stored.snapshot)

    def agent(self, name: str) -> AgentNode | None:
        """None while it is down, frozen or not yet in a group."""
        host = self.hosts[name]
        is_up = isinstance(host.node, AgentNode) and host.node.process.admitted
        return (
            host.node
            if isinstance(host.node, AgentNode) and is_up and self.now >= host.paused_until
            else None
        )

    def points(self) -> dict[str, Floats]:
        return {name: agent.point() for name in self.hosts if (agent := self.agent(name))}

    def link(self, name: str, names: Iterable[str] | None) -> None:
        if agent := self.agent(name):
            agent.link(None if names is None else frozenset(names))

    def _loop(self, name: str, oracle: Oracle, period: float, found: Floats | None) -> None:
        agent = self.agent(name)
        if agent and found is not None:
            agent.push(Batch(found, 1, None), self.now)
        found = oracle(agent.point(), self.now) if agent else None
        wait = period * self.random.uniform(0.9, 1.1)
        self.at(self.now + wait, partial(self._loop, name, oracle, period, found))
