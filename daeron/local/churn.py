"""Makes a trace's changes to real processes, and writes down every change as the run's own trace."""

import math
import time
from collections.abc import Callable, Collection, Iterable, Iterator

from daeron.churn.trace import COLUMNS, STATE_AFTER, Change, Cuts, cuts_after, may_follow, trace_line
from daeron.local.cluster import COORDINATOR, LocalCluster
from daeron.results.sources import note, trace_file
from daeron_node.protocol.messages import Overview
from daeron_node.records.files import WriteGuard


class Churn:
    def __init__(self, cluster: LocalCluster, start: Callable[[str], object]) -> None:
        """`start` starts a node that has never run."""
        self.cluster, self.start = cluster, start
        self.absent: list[str] = []  # when the job began
        self.changes: Iterator[Change] = iter(())
        self.next: Change | None = None
        self.began: float | None = None  # when the job did
        self.offset = 0.0  # from then to the start of the trace that is being played
        self.states: dict[str, str] = {}  # as the run's own trace has them
        self.made: list[Change] = []
        self.cuts: Cuts = frozenset()
        self.down: set[str] = set()  # by our doing, as are these
        self.frozen: set[str] = set()
        self.victims: set[int] = set()  # process ids, as are these
        self.ever_frozen: set[int] = set()
        self.guard = WriteGuard(trace_file(cluster.out), cluster.warn)

    @property
    def now(self) -> float:
        return 0.0 if self.began is None else time.monotonic() - self.began

    @property
    def due_in(self) -> float:
        """The seconds until there is something to do: at first, to look whether the job has begun."""
        if self.next is None:
            return math.inf
        return 0.02 if self.began is None else self.offset + self.next.time - self.now

    def play(self, changes: Iterable[Change]) -> None:
        """Their times count from now, or from the job's beginning if that is yet to come."""
        self.changes, self.offset = iter(changes), self.now
        self.next = next(self.changes, None)

    def note_absent(self, name: str) -> None:
        """Of a node that is known, and will only be started later."""
        self.states[name] = "down"
        if self.began is None:
            self.absent.append(name)

    def state_of(self, name: str) -> str:
        process = self.cluster.processes.get(name)
        return "down" if process is None or not process.running else "frozen" if name in self.frozen else "up"

    def look(self, overview: Overview) -> None:
        """The job has begun once it has a model, and no node that runs here is still on its way in."""
        if self.began is None and any(view.in_model for view in overview.nodes):
            joined = {COORDINATOR, *(view.identity.name for view in overview.nodes)}
            if all(name in joined or not process.running for name, process in self.cluster.processes.items()):
                self.begin()

    def begin(self) -> None:
        self.began = time.monotonic()
        note(self.cluster.out, "began", [{}], self.cluster.warn)
        early = [Change(0.0, name, "leave") for name in self.absent] + self.made
        self._write("w", ",".join(COLUMNS) + "\n" + "".join(map(trace_line, early)))

    def advance(self, by_hand: Collection[str] = ()) -> Iterator[Change]:
        """Makes the changes that are due, and tells of those of nodes. The user's own nodes are left."""
        while self.next and self.began is not None and self.due_in <= 0:
            change, self.next = self.next, next(self.changes, None)
            ours = change.node in self.down or change.node not in self.cluster.processes
            if change.is_of_link:
                self._change_link(change)
            elif change.node in by_hand:
                self.down.discard(change.node)
            elif (ours or change.event != "join") and self.make(change.node, change.event):
                yield change

    def _change_link(self, change: Change) -> None:
        if (cuts := cuts_after(self.cuts, change)) != self.cuts:
            self.cuts = cuts
            self.cluster.cut_links(cuts)
            self.made.append(change._replace(time=self.now))
            self._write("a", trace_line(self.made[-1]))

    def make(self, name: str, event: str) -> bool:
        """False if the node is in no state for it."""
        cluster, process = self.cluster, self.cluster.processes.get(name)
        cluster.pump(0.0)
        if not may_follow(self.state_of(name), event):
            return False
        if process is not None and not process.running:
            self.record(name, "kill")  # if it died unseen
        self.record(name, event)
        self.frozen.discard(name)
        if event == "join":
            self.down.discard(name)
            (cluster.restart if process else self.start)(name)
        elif event == "freeze":
            self.frozen.add(name)
            self.ever_frozen.add(cluster.pid(name))
            cluster.freeze(name)
        elif event == "thaw":
            cluster.thaw(name)
        else:
            self.down.add(name)
            self.victims.add(cluster.pid(name))
            (cluster.kill if event == "kill" else cluster.stop)(name)
        return True

    def record(self, name: str, event: str) -> None:
        """Adds a change to the run's trace, if it is news. One that somebody else made counts too."""
        state = self.states.get(name, "up" if name in self.cluster.processes else "down")
        if may_follow(state, event):
            self.states[name] = STATE_AFTER[event]
            self.made.append(Change(max(self.now, 0.001), name, event))  # time 0 is for how the job starts
            if self.began is not None:
                self._write("a", trace_line(self.made[-1]))

    def _write(self, mode: str, text: str) -> None:
        with self.guard, open(trace_file(self.cluster.out), mode, encoding="utf-8", newline="") as file:
            file.write(text)

    def is_settled(self, overview: Overview, lost: Collection[str] = ()) -> bool:
        """Whether the fit has ended on the nodes that run, without those that are frozen or `lost`."""
        if not (lost or self.frozen):
            return self.cluster.is_settled(overview)
        in_model = self.cluster.counted(overview)
        return overview.settled and all(
            (process.pid in in_model) == (process.running and name not in self.frozen)
            for name, process in self.cluster.processes.items()
            if name not in (COORDINATOR, *lost)
        )
