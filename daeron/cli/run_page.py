"""The live page of `daeron run`, whose buttons act on the run's own nodes."""

import argparse
import contextlib
from collections.abc import Callable, Iterator

from daeron.churn.trace import Change
from daeron.cli.console import say
from daeron.cli.run_watch import Watcher
from daeron.dashboard.chronicle import Happening
from daeron.dashboard.feed import Feed
from daeron.dashboard.orders import Orders
from daeron.dashboard.server import Dashboard
from daeron.lab.gap.live import LiveGap
from daeron.report.words import file_title
from daeron_node.errors import InputError
from daeron_node.protocol.names import quoted

_EVENTS = {
    "kill": ["kill"],
    "freeze": ["freeze"],
    "thaw": ["thaw"],
    "restart": ["kill", "join"],
    "add": ["join"],
}
_FREEZES = {"freeze": "frozen", "thaw": "thawed"}


@contextlib.contextmanager
def serve_page(args: argparse.Namespace, watcher: Watcher) -> Iterator[Callable[[], None]]:
    """Gives what the watcher must call now and then, for the buttons to work."""
    nodes, churn, orders = watcher.nodes, watcher.churn, Orders()
    feed = Feed(nodes.cluster.join, nodes.cluster.secret_file, LiveGap(nodes.shards, churn.frozen))
    told = 0  # of the changes that the run has made

    def strangers() -> set[str]:
        """Nodes that the user has started again by hand, which makes them the user's."""
        views = watcher.overview.nodes if watcher.overview else ()
        running = (view for view in views if view.state in ("live", "hung") and view.pid not in churn.victims)
        return {view.identity.name for view in running if churn.state_of(view.identity.name) == "down"}

    def obey(action: str, subject: str) -> None:
        if action not in _EVENTS:
            raise InputError(f"the action is one of {', '.join(_EVENTS)}, not {quoted(action)}")
        name = nodes.prepare(nodes.free_name(), subject).name if action == "add" else subject
        if name not in nodes.sites or name in strangers():
            raise InputError(f"this run has no node {quoted(name)} of its own")
        done = False
        for event in _EVENTS[action]:
            if done := churn.make(name, event):
                watcher.tell(Change(churn.now, name, event))
        if not done:
            raise InputError(f"can't {action} {name}, which is {churn.state_of(name)}")

    def tell_freezes() -> None:
        """The coordinator never learns of a freeze that is shorter than --timeout."""
        nonlocal told
        feed.tell(
            Happening(change.node, _FREEZES[change.event])
            for change in churn.made[told:]
            if change.event in _FREEZES and nodes.cluster.pid(change.node) in churn.ever_frozen
        )
        told = len(churn.made)

    def attend() -> None:
        orders.carry_out(obey)
        tell_freezes()
        others = strangers()
        states = {name: churn.state_of(name) for name in nodes.sites if name not in others}
        orders.controls = {"states": states, "needs_file": bool(args.files)}
        feed.files = {name: file_title(nodes.sites[name].source._asdict()) for name in states}

    with Dashboard(args.dashboard_port) as dashboard:
        dashboard.serve(feed, orders)
        say(f"live page: {dashboard.url}")
        try:
            yield attend
        finally:
            feed.end()
