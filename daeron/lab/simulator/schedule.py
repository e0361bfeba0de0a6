"""One seeded story: a job, a few seconds of faults, and then calm, in which it must reach the optimum."""

import random
from collections.abc import Callable
from functools import partial
from hashlib import blake2b
from typing import Any, NamedTuple

import numpy as np

from daeron.lab.simulator import coupled
from daeron.lab.simulator.auditor import Auditor, Violation, check_agreement
from daeron.lab.simulator.host import Host
from daeron.lab.simulator.network import Network
from daeron.lab.simulator.objective import REFERENCE
from daeron.lab.simulator.storage_auditor import StorageAuditor
from daeron.lab.simulator.tracking import EXACT, TrackingAuditor, gap_of
from daeron.lab.simulator.world import World
from daeron_node.node.effects import COORDINATOR, Log
from daeron_node.node.node import Node
from daeron_node.protocol.messages import Body
from daeron_node.protocol.settings import TOPOLOGIES, Settings
from daeron_node.protocol.state import Snapshot
from daeron_node.shards.shard import Shard
from daeron_node.shards.synthetic import paper_shard

_CHURN = ("kill", "leave", "restart", "restart", "restart", "lose checkpoint", "pause", "stutter", "join")
_OUTAGES = ("weather", "partition", "one-way", "heal", "kill coordinator", "coordinator", "blackout")
_STORMY_SECONDS = 6.0
_CALM_SECONDS = 120.0


class Verdict(NamedTuple):
    gap: float
    faults: int
    checks: int
    folds: int
    calm_seconds: float  # virtual, from the last fault to the end of the fit
    digest: str  # of all that happened, so that a replay can be seen to be exact


class Chronicle(Auditor):
    def __init__(self, tell: Callable[[str], None]) -> None:
        super().__init__()
        self.tell, self.digest = tell, blake2b(digest_size=8)
        self.on_published: Callable[[Snapshot], None] = lambda _: None
        self.storage: StorageAuditor  # set once there is a world

    def published(self, snapshot: Snapshot, now: float) -> None:
        self.storage.published(snapshot)
        self.on_published(snapshot)

    def fit_ended(self, node: Node, snapshot: Snapshot) -> None:
        self.storage.fit_ended(node, snapshot)

    def replied(self, body: Body) -> None:
        self.storage.replied(body)

    def note(self, now: float, text: str) -> None:
        line = f"{now:8.3f}  {text}"
        self.digest.update(line.encode())
        self.tell(line)

    def logged(self, host: Host, line: Log, now: float) -> None:
        self.note(
            now,
            f"{host.name}: {line.event} " + " ".join(f"{key}={value}" for key, value in line.fields.items()),
        )


def for_loss(shard: Shard, loss: str) -> Shard:
    """The paper's rows, with a target of the kind that the loss takes."""
    if loss == "multinomial":
        classes, target = np.unique(np.digitize(shard.target, (-6, 0, 6)), return_inverse=True)
        schema = shard.schema._replace(labels=tuple(map(str, classes)), multiclass=True)
        return shard._replace(target=target.astype(float), schema=schema)
    if loss == "cox":
        died = np.arange(len(shard.target)) % 4 != 0
        schema = shard.schema._replace(labels=("0", "1"))
        return shard._replace(target=died.astype(float), schema=schema, time=np.floor(shard.target))
    if loss == "negbin":
        return shard._replace(target=np.floor(np.exp(shard.target / 8) * (np.arange(len(shard.target)) % 7)))
    if loss in ("poisson", "gamma"):
        return shard._replace(target=np.floor(np.exp(shard.target / 8)) + (loss == "gamma"))
    return shard


class Story:
    def __init__(self, seed: int, tell: Callable[[str], None] = lambda _: None, **overrides: Any) -> None:
        self.seed, self.chance = seed, random.Random(seed)
        chance = self.chance
        self.count = chance.randint(2, 7)
        self.hubs = chance.randint(1, self.count) if chance.random() < 0.25 else self.count
        settings = Settings(
            loss=chance.choice(("lad", "lad", "squared")),
            topology=chance.choice(TOPOLOGIES),
            min_nodes=chance.randint(1, self.count),
            timeout=1.0,
        )
        if seed % 5 == 3 and "method" not in overrides:
            losses = ("poisson", "gamma", "multinomial")[: 2 if "keep_departed" in overrides else 3]
            settings = settings._replace(loss=losses[seed % len(losses)], l2=0.01)
        elif seed % 10 == 6 and not overrides:
            settings = settings._replace(loss="custom")
        elif seed % 10 == 4 and not overrides:
            loss = coupled.LOSSES[seed // 20 % 2]
            settings = settings._replace(loss=loss, l2=0.01, time="time" * (loss == "cox"))
        self.chronicle = Chronicle(tell)
        self.world = World(settings._replace(**overrides), seed, self.chronicle)
        self.storage = self.chronicle.storage = StorageAuditor(self.world)
        self.tracking = TrackingAuditor(self.world)
        self.chronicle.on_published = self.tracking.published
        # Outages excuse a stale model, so some stories have none.
        self.kinds = _CHURN + _OUTAGES * (seed % 4 != 0)
        self.faults = 0

    def _note(self, text: str) -> None:
        self.chronicle.note(self.world.now, text)

    def _look(self) -> bool:
        self.storage.look()
        return self.tracking.look()

    def _plan_full_disks(self, seconds: float) -> None:
        """They come on top of the other faults, and have ended after `seconds`."""
        chance = random.Random(f"disk {self.seed}")
        times = sorted(chance.uniform(0, seconds) for _ in range(2 * chance.randint(0, 2)))
        for turn, time in enumerate(times):
            self.world.at(time, partial(self._set_disk, full=turn % 2 == 0))

    def _set_disk(self, full: bool) -> None:
        self.storage.look()
        self.world.disk.full = full
        self.faults += full
        self._note("DISK FULL" if full else "DISK HAS ROOM")

    def _add_node(self) -> None:
        number, chance = len(self.world.hosts), self.chance
        shard = paper_shard(number, self.seed, samples=chance.choice((8, 20, 60)), dimension=3)
        # Steps are slow enough that many faults strike a job that is still at work, and some a long task.
        step_time = 2e-3 * chance.choice((1, 1, 1, 1, 5, 10))
        self.world.add(
            f"node-{number}",
            for_loss(shard, self.world.settings.loss),
            step_time,
            edge=self.hubs <= number < self.count,
            objective=REFERENCE if self.world.settings.loss == "custom" else "",
        )

    def _strike(self) -> None:
        world, chance, network = self.world, self.chance, self.world.network
        name, everyone = chance.choice(list(world.hosts)), [*world.hosts, COORDINATOR]
        kind = chance.choice(self.kinds)
        self.faults += 1
        detail = name
        if kind == "kill":
            world.kill(name)
        elif kind == "leave":
            world.stop(name)
        elif kind in ("restart", "lose checkpoint"):
            detail = chance.choice([host.name for host in world.hosts.values() if not host.node] or [name])
            if kind == "lose checkpoint":
                world.hosts[detail].checkpoint = None
            world.start(detail)
        elif kind == "pause":
            world.pause(name, chance.choice((0.05, 0.5, 2.0)))
        elif kind == "stutter":
            detail = self._stutter()
        elif kind == "join":
            detail = f"node-{len(world.hosts)}"
            self._add_node()
        elif kind == "weather":
            network.delay, network.jitter = (
                chance.choice((2e-4, 0.005, 0.05)),
                chance.choice((2e-4, 0.02, 0.2)),
            )
            network.loss, network.duplication = chance.choice((0, 0.05, 0.3)), chance.choice((0, 0.2))
            detail = f"delay={network.delay} jitter={network.jitter} "
            detail += f"loss={network.loss} twice={network.duplication}"
        elif kind in ("partition", "one-way"):
            side = chance.sample(everyone, chance.randint(1, len(everyone) - 1))
            cut = {(inside, outside) for inside in side for outside in everyone if outside not in side}
            network.cuts |= cut | ({(to, source) for source, to in cut} if kind == "partition" else set())
            detail = " ".join(side)
        else:
            detail = self._strike_everyone(kind)
        self._note(f"{kind.upper()} {detail}")

    def _stutter(self) -> str:
        """For some seconds somebody is always silent, though nobody for long enough to be removed."""
        world, names = self.world, [host.name for host in self.world.running()]
        for turn in range(12 if len(names) > 3 else 0):
            world.at(world.now + 0.3 * turn, partial(world.pause, names[-1 - turn % 3], 0.55))
        return " ".join(names[-3:])

    def _strike_everyone(self, kind: str) -> str:
        world = self.world
        if kind == "heal":
            world.network.cuts.clear()
        elif kind == "coordinator":
            keep = self.chance.random() < 0.7 or not self._job_can_be_learned()
            world.start_coordinator(keep_folder=keep)
            return "with its folder" if keep else "with an empty folder"
        else:
            world.kill_coordinator()
            for name in world.hosts if kind == "blackout" else ():
                world.kill(name)
        return ""

    def _job_can_be_learned(self) -> bool:
        """A coordinator without its folder that first meets only new nodes rightly begins a new job."""
        return all(
            host.node and host.node.process.job and host.checkpoint for host in self.world.hosts.values()
        )

    def _calm(self) -> None:
        world = self.world
        world.network = Network()
        self._note("CALM")
        if world.registry is None:
            world.start_coordinator()
        world.run(4.0, self._look)
        for host in world.hosts.values():
            other_job = host.exit is not None and "another job" in host.exit.message
            if other_job or (
                host.node and world.registry and host.node.process.job not in ("", world.registry.job)
            ):
                # As the refusal tells a user to: start it again with another folder.
                world.kill(host.name)
                host.checkpoint = None
            elif host.exit is not None and host.exit.status:
                raise Violation(f"{host.name} failed: {host.exit.message}")
        is_gathering = world.registry is None or not world.registry.quorum.begun
        for number, host in enumerate(world.hosts.values()):
            needed = number == 0 or (number < world.settings.min_nodes and is_gathering)
            if host.node is None and (needed or self.chance.random() < 0.7):
                world.start(host.name)

    def _storm(self, seconds: float) -> None:
        """Starts the job, and strikes it with faults at random times."""
        world = self.world
        world.start_coordinator(grace=0.0)
        for _ in range(self.count):
            self._add_node()
        self._plan_full_disks(seconds)
        while world.now < seconds:
            world.run(self.chance.expovariate(2.5), self._look)
            self._strike()

    def play(self) -> Verdict:
        """Raises Violation if an invariant breaks, or if the job doesn't end at the optimum."""
        world = self.world
        self._note(
            f"{self.count} nodes, {self.hubs} of them hubs, {world.settings.loss}, {world.settings.topology}"
        )
        self._storm(_STORMY_SECONDS)
        calm_from = world.now
        self._calm()
        if not world.run(_CALM_SECONDS, world.is_settled):
            raise Violation(f"the job had not ended {_CALM_SECONDS:.0f} s after the last fault")
        calm_seconds = world.now - calm_from
        world.run(3.0)
        check_agreement(world)
        self.storage.check_at_rest()
        gap = true_gap(world)
        if world.settings.method == "auto" and not gap < EXACT:
            raise Violation(f"the final gap is {gap:.1e}")
        return self._verdict(gap, calm_seconds)

    def _verdict(self, gap: float, calm_seconds: float) -> Verdict:
        self._note(f"gap {gap!r}")
        chronicle = self.chronicle
        return Verdict(
            gap, self.faults, chronicle.checks, chronicle.folds, calm_seconds, chronicle.digest.hexdigest()
        )


def true_gap(world: World) -> float:
    """Of the coordinator's model, over the rows of the nodes that run."""
    if world.stored.snapshot is None:
        raise Violation("the coordinator has no model")
    return gap_of(world.stored.snapshot, world.running(), world.settings)
