"""Runs virtual nodes and their coordinator on one clock. A seed decides everything that happens."""

import heapq
import math
import random
from collections.abc import Callable
from functools import partial

import numpy as np

from coordinator.actions import Action, Publish, Reply, Store, Withdraw
from coordinator.custody import Custody
from coordinator.keeping import KeepingRegistry
from coordinator.registry import Registry
from daeron.lab.simulator.disk import Disk
from daeron.lab.simulator.host import Host, Observer
from daeron.lab.simulator.network import Network
from daeron_node.errors import DaeronError
from daeron_node.membership.timing import LONG_TASK, TASK_SLICE
from daeron_node.methods import public
from daeron_node.node.effects import COORDINATOR, Effect, Exit, FitEnded, Log, Save, Send
from daeron_node.node.node import Node, compute
from daeron_node.node.rows import SiteRows
from daeron_node.protocol.codec import decode, encode
from daeron_node.protocol.finished import FitOffer
from daeron_node.protocol.messages import NOBODY, Envelope
from daeron_node.protocol.settings import Settings
from daeron_node.protocol.state import Identity, Snapshot
from daeron_node.records.checkpoint import Checkpoint
from daeron_node.records.summaries import Kept
from daeron_node.runtime.objectives import make_objective
from daeron_node.shards.shard import Shard

_COSTS = {"step": 1.0, "evaluation": 3.0, "decision": 4.0}  # in steps
_CLOSING = 0.01  # until the coordinator hears of a closed connection
_DEAREST_TURN = 2e-3  # messages and decisions cost no more on a host with many rows


class World:
    def __init__(
        self, settings: Settings, seed: int, observer: Observer | None = None, wire: bool = True
    ) -> None:
        """Without `wire`, envelopes are handed over as they are, which is quicker for a large network."""
        self.settings, self.wire, self.observer = settings, wire, observer or Observer()
        self.random, self.network = random.Random(seed), Network()
        self.meter = False  # counts the bytes sent even without `wire`
        self.own_method: type[public.Method] | None = None
        self.now = 0.0
        self.queue: list[tuple[float, int, Callable[[], None]]] = []
        self.scheduled = self.processes = 0
        self.hosts: dict[str, Host] = {}
        self.at_address: dict[str, Host] = {}
        self.registry: Registry | None = None
        self.registry_wake = math.inf
        self.disk = Disk(settings)
        self.custody = self._new_custody()
        # What the disk holds once it has room:
        self.stored = self.disk.checkpoint
        self.summaries: dict[str, Kept] = {}

    def _new_custody(self) -> Custody:
        return Custody(self.settings, self.disk, self.disk, lambda _: None, self.now)

    def at(self, time: float, action: Callable[[], None]) -> None:
        self.scheduled += 1
        heapq.heappush(self.queue, (time, self.scheduled, action))

    def run(self, seconds: float, until: Callable[[], bool] = lambda: False) -> bool:
        """Advances the clock, and says whether `until` came true. It is asked every few milliseconds."""
        end, next_look = self.now + seconds, self.now
        with np.errstate(all="ignore"):
            while self.queue and self.queue[0][0] <= end:
                self.now, _, action = heapq.heappop(self.queue)
                action()
                if self.now >= next_look:
                    next_look = self.now + 0.005
                    if until():
                        return True
        self.now = end
        return until()

    def running(self) -> list[Host]:
        return [host for host in self.hosts.values() if host.node is not None]

    def is_settled(self) -> bool:
        """Whether the coordinator shows an ended fit of exactly the nodes that run."""
        if self.registry is None or not self.registry.is_settled():
            return False
        views = self.registry.overview().nodes
        counted = {(view.identity.process_id, view.revision) for view in views if view.is_counted_live}
        sites = (host.node.process.site for host in self.hosts.values() if host.node)
        return counted == {(site.process_id, site.revision) for site in sites}

    # Processes

    def add(
        self, name: str, shard: Shard, step_time: float = 5e-5, edge: bool = False, objective: str = ""
    ) -> None:
        self.hosts[name] = Host(name, shard, step_time, edge, objective)
        self.start(name)

    def start(self, name: str) -> None:
        host = self.hosts[name]
        self.kill(name)
        self.processes += 1
        stored = host.checkpoint or Checkpoint("", self.settings, None)
        process_id = self.random.getrandbits(56) + 1
        identity = Identity(name, stored.incarnation + 1, process_id, f"{name}:{self.processes}")
        host.node = self._make_node(host, identity, stored)
        host.exit, host.busy_until, host.paused_until = None, self.now, self.now
        self.at_address[identity.address] = host
        self.observer.started(host, host.node)
        self._wake(host, self.now)

    def _make_node(self, host: Host, identity: Identity, stored: Checkpoint) -> Node:
        objective, schema = make_objective(host.shard, self.settings, host.objective)
        return Node(
            identity,
            self.settings,
            objective,
            schema,
            stored.job,
            stored.snapshot,
            0,
            host.edge,
            host.revision,
            self.own_method,
        )

    def kill(self, name: str) -> None:
        host = self.hosts[name]
        if host.node is not None:
            del self.at_address[host.node.process.identity.address]
            self.at(self.now + _CLOSING + self.network.delay, partial(self._note_closing, host.name))
        host.node, host.task, host.inbox, host.wake = None, None, [], math.inf

    def crash(self, name: str) -> None:
        """As a killed process on a machine that stays up: the coordinator sees its connection close."""
        node = self.hosts[name].node
        self.kill(name)
        if node is not None and (registry := self.registry) is not None:
            self._carry_out_actions(
                registry, registry.connection_closed(node.process.identity.address.encode())
            )

    def stop(self, name: str) -> None:
        host = self.hosts[name]
        if host.node is not None:
            self._carry_out(host, host.node, host.node.leave())

    def replace_rows(self, name: str, shard: Shard) -> bool:
        """False if the node can't take them yet."""
        host, node = self.hosts[name], self.hosts[name].node
        if node is not None:
            if not node.takes_rows:
                return False
            rows = SiteRows(*make_objective(shard, self.settings, host.objective), host.revision + 1)
            self._carry_out(host, node, node.replace_rows(rows, self.now))
            self._wake(host, self.now)
        host.shard, host.revision = shard, host.revision + 1
        return True

    def pause(self, name: str, seconds: float) -> None:
        host = self.hosts[name]
        host.paused_at = self.now
        host.busy_until = host.paused_until = max(host.busy_until, self.now + seconds)

    def start_coordinator(self, keep_folder: bool = True, grace: float = 0.8) -> None:
        if not keep_folder:
            self.disk = Disk(self.settings)
        self.stored = self.disk.checkpoint
        self.summaries = dict(self.disk.summaries)
        self.custody = self._new_custody()
        keeping = partial(KeepingRegistry, self.summaries.values(), lambda: self.now)
        make: Callable[..., Registry] = keeping if self.settings.keep_departed else Registry
        job = f"{self.random.getrandbits(64):x}"
        self.registry = make(self.settings, job, self.now, self.stored.job, self.stored.snapshot, grace=grace)
        self.registry_wake = math.inf
        self._wake_registry(self.now)

    def ask_coordinator(self, envelope: Envelope) -> None:
        self._reach_registry(self.registry, envelope)

    def kill_coordinator(self) -> None:
        self.registry = None

    def _wake(self, host: Host, time: float) -> None:
        time = max(time, host.busy_until)
        if time < host.wake:
            host.wake = time
            self.at(time, partial(self._act, host, time))

    def _act(self, host: Host, time: float) -> None:
        node = host.node
        if node is None or time != host.wake:
            return
        host.wake = math.inf
        if self.now < host.busy_until:
            self._wake(host, self.now)
            return
        envelopes, host.inbox = host.inbox, []
        host.busy_until = self.now + self._duration(host, 0.2 + 0.5 * min(len(envelopes), 8), _DEAREST_TURN)
        for from_coordinator, envelope in envelopes:
            if host.node is node:
                receive = node.receive_from_coordinator if from_coordinator else node.receive
                self._carry_out(host, node, receive(envelope, self.now))
        if host.node is node:
            self._carry_out(host, node, node.tick(self.now))
        try:
            self._work(host, node)
        except DaeronError as error:
            self._carry_out(host, node, node.fail(error))
        self.observer.acted(host, node, self.now)
        if host.node is node:
            self._wake(host, min(node.wake, host.task[1] if host.task else math.inf))

    def _duration(self, host: Host, steps: float, dearest_step: float = math.inf) -> float:
        return min(host.step_time, dearest_step) * steps * self.random.uniform(0.7, 1.3)

    def _work(self, host: Host, node: Node) -> None:
        """As the real loop does. During a long task the node goes on turning, and takes no other."""
        until, worked = host.busy_until + TASK_SLICE, False
        while host.node is node:
            if host.task is not None:
                task, ends = host.task
                if self.now < ends:
                    break
                host.task = None
            elif (taken := node.take_task(host.busy_until)) is None:
                break
            else:
                task, reads_rows = taken, taken.kind != "decision"
                seconds = self._duration(host, _COSTS[task.kind], math.inf if reads_rows else _DEAREST_TURN)
                if seconds > LONG_TASK:
                    host.task = task, host.busy_until + seconds
                    break
                host.busy_until += seconds
            worked, objective = True, node.learner.rows.objective
            passes, result = objective.passes, compute(task)
            if task.kind == "step" and (more := round(objective.passes - passes) - 1) > 0:
                host.busy_until += self._duration(host, more)  # a user's step may take many subgradients
            self._carry_out(host, node, node.finish_task(task, result, host.busy_until))
            if host.busy_until >= until or task.kind != "step":
                break
        if worked and host.node is node:
            self._carry_out(host, node, node.tick(host.busy_until))

    def _carry_out(self, host: Host, node: Node, effects: list[Effect]) -> None:
        process, time = node.process, max(self.now, host.busy_until)
        for effect in effects:
            if isinstance(effect, Send):
                self._send(host, effect.address, Envelope(process.job, process.identity, effect.body), time)
            elif isinstance(effect, Save):
                host.checkpoint = Checkpoint(
                    process.job, self.settings, effect.snapshot, process.identity.incarnation
                )
            elif isinstance(effect, FitEnded):
                self.observer.fit_ended(node, effect.snapshot)
            elif isinstance(effect, Log):
                self.observer.logged(host, effect, self.now)
            elif isinstance(effect, Exit):
                host.exit = effect
                self.kill(host.name)

    # The network

    def _arrivals(self, source: str, target: str, time: float) -> list[float]:
        return self.network.arrivals(source, target, time, self.random.random)

    def _send(self, host: Host, address: str, envelope: Envelope, time: float) -> None:
        if self.wire:
            data = encode(envelope)
            host.sent_bytes += len(data)
            envelope = decode(data)
        elif self.meter:
            host.sent_bytes += len(encode(envelope))
        if address == COORDINATOR:
            for arrival in self._arrivals(host.name, COORDINATOR, time):
                self.at(arrival, partial(self._reach_registry, self.registry, envelope))
        elif address in self.at_address:
            for arrival in self._arrivals(host.name, self.at_address[address].name, time):
                self.at(arrival, partial(self._reach_node, address, False, envelope))

    def _reach_node(self, address: str, from_coordinator: bool, envelope: Envelope) -> None:
        host = self.at_address.get(address)
        if host is not None and len(host.inbox) < 4096:
            host.inbox.append((from_coordinator, envelope))
            self._wake(host, self.now)

    def _reach_registry(self, addressee: Registry | None, envelope: Envelope) -> None:
        if addressee is None or addressee is not self.registry:
            return
        route = envelope.sender.address.encode()
        if not isinstance(envelope.body, FitOffer):
            self._carry_out_actions(addressee, addressee.receive(route, envelope, self.now))
        elif envelope.job == addressee.job:
            for reply in self.custody.answer(route, envelope.body, False, self.now):
                self._reply(addressee, reply)
        self._wake_registry(self.now + 1e-3)

    def _note_closing(self, name: str) -> None:
        if self.registry is not None and (name, COORDINATOR) not in self.network.cuts:
            self._carry_out_actions(self.registry, self.registry.check_connections())
            self._wake_registry(self.now + 1e-3)

    def _wake_registry(self, time: float) -> None:
        if time < self.registry_wake:
            self.registry_wake = time
            self.at(time, partial(self._tick_registry, time))

    def _tick_registry(self, time: float) -> None:
        if self.registry is not None and time == self.registry_wake:
            self.registry_wake = math.inf
            self._carry_out_actions(self.registry, self.registry.tick(self.now))
            for reply in self.custody.retry(self.now):
                self._reply(self.registry, reply)
            self._wake_registry(max(min(self.registry.wake, self.custody.due), self.now + 1e-4))

    def _carry_out_actions(self, registry: Registry, actions: list[Action]) -> None:
        for asked in actions:
            action = self.custody.take(asked, self.now)
            if isinstance(action, Publish):
                self._store(registry, action.snapshot)
                self.observer.published(action.snapshot, self.now)
            elif isinstance(action, Withdraw):
                self._store(registry, None)
            elif isinstance(action, Store):
                self.summaries.pop(action.name, None)
                self.summaries |= {action.name: action.kept} if action.kept else {}
            elif isinstance(action, Reply):
                self._reply(registry, action)

    def _store(self, registry: Registry, snapshot: Snapshot | None) -> None:
        self.stored = Checkpoint(registry.job, self.settings, snapshot)
        self.custody.store("checkpoint", partial(self.disk.save_checkpoint, self.stored), self.now)

    def _reply(self, registry: Registry, reply: Reply) -> None:
        self.observer.replied(reply.body)
        address, envelope = reply.route.decode(), Envelope(registry.job, NOBODY, reply.body)
        name = address.rpartition(":")[0]
        if address in self.at_address:
            envelope = decode(encode(envelope)) if self.wire else envelope
            for arrival in self._arrivals(COORDINATOR, name, self.now):
                self.at(arrival, partial(self._reach_node, address, True, envelope))
        elif (name, COORDINATOR) not in self.network.cuts:
            self._carry_out_actions(registry, registry.connection_closed(reply.route))
