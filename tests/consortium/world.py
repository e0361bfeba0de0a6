"""A whole consortium in one process: the real parties on a virtual clock, over connections that can break."""

import heapq
import itertools
import json
import random
from dataclasses import dataclass

from coordinator.switchboard import Switchboard
from daeron_node.consortium.agreement import parse_agreement
from daeron_node.consortium.analyst import Analyst, progress_text
from daeron_node.consortium.keys import PrivateKey
from daeron_node.consortium.ledger import Ledger
from daeron_node.consortium.messages import HELLO_EVERY, Order, decode, encode
from daeron_node.consortium.party import Party
from daeron_node.consortium.rows import SiteRows, how_to_read
from daeron_node.consortium.site import Site
from daeron_node.data.frames import read_memory
from daeron_node.data.options import ReadOptions
from daeron_node.data.selection import Selection
from daeron_node.errors import DaeronError
from daeron_node.protocol.formula_settings import with_formula
from daeron_node.protocol.settings import Settings
from tests.consortium.studies import COLUMNS, document


@dataclass
class Connection:
    route: bytes
    name: str
    is_open: bool = True  # at the party's end
    is_known_closed: bool = False  # at the coordinator's
    up_at: float = 0.0  # when the last message arrives, so that none overtakes it
    down_at: float = 0.0


class World:
    def __init__(self, frames, columns=COLUMNS, rules=None, seed=0, analysts=("statistics",), delay=0.0):
        self.random = random.Random(seed)
        self.keys = {name: PrivateKey(name.encode()) for name in ("hub", *frames, *analysts)}
        public = {name: key.public for name, key in self.keys.items()}
        self.document = document(public, frames, columns, rules, analysts)
        self.agreement = parse_agreement(self.document)
        self.delay = lambda: delay
        self.now, self.events, self.counter = 0.0, [], itertools.count()
        self.rows, self.parties, self.connections, self.routes = {}, {}, {}, {}
        self.stores = {name: {} for name in frames}  # these two outlast a kill
        self.audits = {name: [] for name in frames}
        self.outcomes = {}  # by analyst: the result or the error
        self.received, self.logged = [], []  # all that the coordinator gets, and all that it stores
        self.alter = lambda name, message: [message]  # what the coordinator sends in place of a message
        self.hub = None
        self.start("hub")
        for name, frame in frames.items():
            self.set_rows(name, frame)
            self.start(name)

    def set_rows(self, name, frame):
        options, schema = how_to_read(self.agreement, ReadOptions())
        self.rows[name] = SiteRows(self.agreement, read_memory(frame, Selection(options, [].append, schema)))

    def party(self, name, agreement=None):
        role = "site" if name in self.stores else "analyst"
        return Party(agreement or self.agreement, self.keys[name], role, self.random.randbytes)

    def after(self, seconds, action, *arguments):
        self.at(self.now + seconds, action, *arguments)

    def at(self, time, action, *arguments):
        heapq.heappush(self.events, (time, next(self.counter), action, arguments))

    def run(self, seconds, until=lambda: False):
        end = self.now + seconds
        while self.events and self.events[0][0] <= end and not until():
            self.now, _, action, arguments = heapq.heappop(self.events)
            action(*arguments)

    # Processes

    def start(self, name, order=None, agreement=None):
        self.kill(name)
        if name == "hub":
            self.hub = Switchboard(self.agreement, self._deliver, lambda *line: self.logged.append(line))
            self._tick(self.hub)
            return

        def send(message):
            self._send(name, message)

        def audit(event, fields):
            self.audits[name].append(json.loads(json.dumps({"event": event, **fields})))

        party = self.party(name, agreement)
        if order is None:
            self.parties[name] = Site(party, lambda: self.rows[name], Ledger(self.stores[name]), audit, send)
        else:
            self.outcomes.pop(name, None)
            self.parties[name] = Analyst(party, order, send)
        self._beat(name, self.parties[name])

    def kill(self, name):
        if name == "hub":
            self.hub = None
            for each in list(self.connections):
                self.cut(each)
        else:
            self.parties.pop(name, None)
            self.cut(name)

    def cut(self, name):
        """What is on its way to the party is lost. The coordinator finds out later."""
        if connection := self.connections.pop(name, None):
            connection.is_open = False
            self.after(3 * self.delay(), setattr, connection, "is_known_closed", True)

    def _tick(self, hub):
        if hub is self.hub:
            hub.tick(self.now)
            self.after(HELLO_EVERY / 2, self._tick, hub)

    def _beat(self, name, party):
        if self.parties.get(name) is not party:
            return
        if name not in self.connections and self.hub is not None:
            route = b"%d" % next(self.counter)
            self.connections[name] = self.routes[route] = Connection(route, name)
        party.hello()
        self.after(HELLO_EVERY, self._beat, name, party)

    # Messages

    def _send(self, name, message):
        if connection := self.connections.get(name):
            connection.up_at = max(connection.up_at, self.now + self.delay())
            self.at(connection.up_at, self._reach_hub, self.hub, connection, encode(message))

    def _reach_hub(self, hub, connection, data):
        if not connection.is_open and self.random.random() < 0.5:
            connection.name = ""  # it and all after it are lost
        if hub is self.hub and connection.name:
            self.received.append((connection.name, data))
            hub.receive(connection.route, connection.name, decode(data), self.now)

    def _deliver(self, route, message):
        connection = self.routes[route]
        for sent in self.alter(connection.name, message):
            connection.down_at = max(connection.down_at, self.now + self.delay())
            self.at(connection.down_at, self._reach_party, connection, encode(sent))
        return not connection.is_known_closed

    def _reach_party(self, connection, data):
        if not connection.is_open:
            return
        name, party = connection.name, self.parties[connection.name]
        if isinstance(party, Site):
            party.receive(decode(data))
            return
        try:
            party.receive(decode(data))
        except DaeronError as error:
            self.outcomes[name] = error
        if party.result is not None:
            self.outcomes[name] = json.loads(party.result)
        if name in self.outcomes:
            self.kill(name)

    # As an analyst

    def says(self, name="statistics"):
        progress = self.parties[name].progress
        return progress_text(progress) if progress and name in self.connections else "no coordinator"

    def ask(self, order, name="statistics", seconds=600):
        """The parsed result. It raises what the analyst would, or TimeoutError with what it says."""
        self.start(name, order)
        self.run(seconds, lambda: name in self.outcomes)
        if name not in self.outcomes:
            raise TimeoutError(self.says(name))
        self.run(1.0)
        if isinstance(self.outcomes[name], Exception):
            raise self.outcomes[name]
        return self.outcomes[name]

    def fit(self, **settings):
        return self.ask(Order("fit", Settings(**with_formula(settings))))

    def events_at(self, name, event):
        return [line for line in self.audits[name] if line["event"] == event]
