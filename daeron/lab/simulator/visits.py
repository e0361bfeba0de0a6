"""A seeded story for --keep-departed: a storm, and then sites that visit one at a time."""

from collections.abc import Callable
from functools import partial

from daeron.lab.simulator.auditor import Violation
from daeron.lab.simulator.host import Host
from daeron.lab.simulator.network import Network
from daeron.lab.simulator.schedule import Story, Verdict, for_loss
from daeron.lab.simulator.tracking import EXACT, gap_of
from daeron_node.protocol.messages import NOBODY, Envelope, Forget
from daeron_node.protocol.state import Snapshot
from daeron_node.shards.shard import Shard
from daeron_node.shards.synthetic import paper_shard

_STORMY_SECONDS = 8.0
_LAPS = 6
_NEAR = 1e-3
_LONGEST_VISIT = 60.0


class VisitStory(Story):
    def __init__(self, seed: int, tell: Callable[[str], None] = lambda _: None) -> None:
        super().__init__(seed, tell, keep_departed=True, min_nodes=1)
        self.hubs = self.count  # a visitor that is alone has no hub
        self.chronicle.on_published = self._check
        self.past_rows: dict[tuple[str, int], Shard] = {}  # by site and number of rows, which never repeats

    def _check(self, snapshot: Snapshot) -> None:
        """Squared errors are summarised exactly, so there a site that counts twice, or not at all, shows."""
        world, incumbent = self.world, snapshot.incumbent
        if snapshot.members != tuple(sorted(world.summaries)) or snapshot.process_count != len(
            world.summaries
        ):
            raise Violation(f"at {world.now:.3f} s, the model is not of the sites that have left a summary")
        if not incumbent.verdict:
            return
        hosts = [
            Host(name, self.past_rows.get((name, kept.summary.rows), world.hosts[name].shard), 0.0, False, "")
            for name, kept in world.summaries.items()
        ]
        if snapshot.rows != sum(len(host.shard.target) for host in hosts):
            raise Violation(f"at {world.now:.3f} s, some rows are counted twice, or not at all")
        if incumbent.verdict == "converged" and not incumbent.proven:
            raise Violation(f"at {world.now:.3f} s, a model is called converged, and is not proven")
        if incumbent.proven:
            gap = gap_of(snapshot, hosts, world.settings)
            if not gap < min(incumbent.gap or 0.0, _NEAR) + EXACT:
                raise Violation(f"at {world.now:.3f} s, a {incumbent.verdict} model has the gap {gap:.1e}")

    def _look(self) -> bool:
        self.storage.look()
        return False

    def _strike(self) -> None:
        world, chance = self.world, self.chance
        name, kind = (
            chance.choice(list(world.hosts)),
            chance.choice(("go home", "forget", "new rows", "", "", "")),
        )
        if not kind:
            super()._strike()
            return
        self.faults += 1
        self._note(f"{kind.upper()} {name}")
        if kind == "new rows":
            rows = len(world.hosts[name].shard.target)
            self.past_rows[name, rows] = world.hosts[name].shard
            shard = paper_shard(self.faults + 100, self.seed, samples=rows + 7, dimension=3)
            world.replace_rows(name, for_loss(shard, world.settings.loss))
        else:
            world.stop(name)
        if kind == "forget":
            world.at(world.now + 0.1, partial(world.ask_coordinator, Envelope("", NOBODY, Forget(name))))

    def _job_can_be_learned(self) -> bool:
        return False  # without its folder, a coordinator has no summaries

    def _visit(self, name: str) -> None:
        world = self.world
        if self.chance.random() < 0.2:
            world.start_coordinator()
        world.start(name)
        if not world.run(_LONGEST_VISIT, world.is_settled):
            raise Violation(f"the visit of {name} had not ended after {_LONGEST_VISIT:.0f} s")
        self.chance.choice((world.stop, world.kill))(name)

    def play(self) -> Verdict:
        """Raises Violation if an invariant breaks, or if the visits don't lead to the pooled optimum."""
        world = self.world
        self._note(f"{self.count} sites, {world.settings.loss}")
        self._storm(_STORMY_SECONDS)
        world.network, calm_from = Network(), world.now
        world.run(0.2)
        self._note("CALM")
        for name in world.hosts:
            world.kill(name)
        world.start_coordinator()
        for _ in range(_LAPS):
            for name in self.chance.sample(list(world.hosts), len(world.hosts)):
                self._visit(name)
        assert world.stored.snapshot is not None
        gap = gap_of(world.stored.snapshot, world.hosts.values(), world.settings)
        if not gap < _NEAR:
            raise Violation(f"after {_LAPS} visits of each site, the gap is {gap:.1e}")
        return self._verdict(gap, world.now - calm_from)
