"""Checks the published model while the faults go on: it must be fresh, and right for its members."""

import math
from collections.abc import Iterable

from daeron.lab.gap.judge import Judge
from daeron.lab.simulator import coupled
from daeron.lab.simulator.auditor import Violation
from daeron.lab.simulator.host import Host
from daeron.lab.simulator.objective import undisguised
from daeron.lab.simulator.world import World
from daeron_node.node.leader import Leader
from daeron_node.protocol.settings import Settings
from daeron_node.protocol.state import Snapshot

EXACT = 1e-8
_NEGLIGIBLE_LOSS = 1e-6  # a few rows may be fitted perfectly, and 0 has no share
_NEAR = 0.05
# In units of --timeout, and only while the network and the coordinator are sound:
_STALE = 2.5  # for this long, a model that misses a change may stand
_STALE_UNDER_LEADER = 0.9  # the same on quick links with the leader awake: less than a removal takes
_CATCH_UP = 1.5  # after this long with the same members, the model must be near their optimum


def gap_of(snapshot: Snapshot, hosts: Iterable[Host], settings: Settings) -> float:
    """The true relative gap over the hosts' rows."""
    shards = {host.name: host.shard for host in hosts}
    if settings.loss in coupled.LOSSES:
        return coupled.coupled_gap(snapshot.incumbent, list(shards.values()), settings)
    judge = Judge(shards, undisguised(settings), snapshot.schema)
    judge.choose(shards, snapshot.incumbent.tuned)
    model = judge.placed(snapshot.incumbent.best, snapshot.schema)
    least = judge.optimum(shards).loss
    return float((judge.losses(shards, model[None])[0] - least) / max(least, _NEGLIGIBLE_LOSS))


class TrackingAuditor:
    def __init__(self, world: World) -> None:
        self.world, self.checks = world, 0
        self.current_at = 0.0  # when there was last a new model, or an excuse for the old one
        self.led_since = math.inf
        self.registry, self.processes = world.registry, world.processes
        self.members: tuple[str, ...] = ()
        self.members_since = math.inf
        self.judged: Snapshot | None = None

    def published(self, snapshot: Snapshot) -> None:
        self.current_at = self.world.now
        if snapshot.members != self.members:
            self.members, self.members_since = snapshot.members, self.world.now
        if snapshot.incumbent.verdict == "converged":
            self._judge(snapshot, EXACT, "a converged model")

    def look(self) -> bool:
        """To be called every few milliseconds, as `World.run` calls its `until`."""
        world, snapshot, timeout = self.world, self.world.stored.snapshot, self.world.settings.timeout
        awake = [host for host in world.running() if host.paused_until <= world.now]
        # A new coordinator begins with what the disk had room for.
        has_restarted, self.registry = world.registry is not self.registry, world.registry
        if snapshot is None or has_restarted or not self._is_sound(awake):
            self.current_at = self.members_since = self.led_since = world.now
            return False
        if world.processes != self.processes:  # a name that restarts at once was away all the same
            self.processes, self.members_since = world.processes, world.now
        # A short pause need not be noticed.
        present = {host.name for host in world.running() if host.paused_until < host.paused_at + timeout}
        names = {host.name for host in awake}
        misses_a_change = not names <= set(snapshot.members) <= names | present
        if misses_a_change:
            self.members_since = world.now
        elif snapshot.incumbent.verdict or world.settings.method != "auto":
            self.current_at = world.now
        elif len(awake) < len(snapshot.members):
            self.members_since = world.now
        elif world.now > self.members_since + _CATCH_UP * timeout:
            self._judge(snapshot, _NEAR, "the model of members that hold still")
        self.led_since = min(self.led_since, world.now) if self._is_led(awake) else math.inf
        promptly = max(self.current_at, self.led_since) + _STALE_UNDER_LEADER * timeout
        if world.now > min(promptly, self.current_at + _STALE * timeout):
            hosts, age = [world.hosts[name] for name in snapshot.members], world.now - self.current_at
            if misses_a_change or not gap_of(snapshot, hosts, world.settings) < EXACT:
                raise Violation(f"at {world.now:.3f} s, the model is {age:.1f} s stale")
            self.current_at = world.now  # only its verdict is waiting
        return False

    def _is_sound(self, awake: list[Host]) -> bool:
        world, network = self.world, self.world.network
        if world.registry is None or network.cuts or network.loss > 0.1 or network.jitter > 0.1:
            return False
        hubs = [host.node.process for host in awake if host.node and not host.edge]
        return any(process.admitted and process.job == world.registry.job for process in hubs)

    def _is_led(self, awake: list[Host]) -> bool:
        """Edges are left out, since only their hub's full timeout tells of their silence."""
        world, network = self.world, self.world.network
        quick = network.delay + network.jitter < 0.03 and not network.loss
        leaders = [host for host in world.running() if host.node and isinstance(host.node.role, Leader)]
        led = (
            len(leaders) == 1 and leaders[0] in awake and not any(host.edge for host in world.hosts.values())
        )
        return quick and led and world.settings.method == "auto"

    def _judge(self, snapshot: Snapshot, most: float, what: str) -> None:
        world = self.world
        if snapshot is not self.judged and world.settings.method == "auto":
            self.judged, self.checks = snapshot, self.checks + 1
            hosts = [world.hosts[name] for name in snapshot.members]
            if not (gap := gap_of(snapshot, hosts, world.settings)) < most:
                raise Violation(f"at {world.now:.3f} s, {what} has the gap {gap:.1e}")
