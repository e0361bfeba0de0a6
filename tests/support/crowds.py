"""A simulated crowd whose leader's traffic is counted."""

from daeron.lab.simulator.world import World
from daeron_node.protocol.codec import encode
from daeron_node.protocol.settings import Settings
from daeron_node.shards.synthetic import paper_shard


class MeteredCrowd(World):
    """`received_in_finish` has the bytes that reached a leader from the first question of its last finish."""

    def __init__(self, nodes, rows=20, features=2, **settings):
        super().__init__(Settings(min_nodes=nodes, **settings), 0, wire=False)
        self.shape = rows, features
        self.finish, self.received_in_finish = None, 0
        self.start_coordinator(grace=0)
        for _ in range(nodes):
            self.add_one()

    def add_one(self):
        number = len(self.hosts)
        self.add(f"node-{number}", paper_shard(number, 0, *self.shape), step_time=1e-3)

    def _reach_node(self, address, from_coordinator, envelope):
        host = self.at_address.get(address)
        finish = getattr(host.node.role, "finish", None) if host else None
        if finish and finish.run and finish.run.request is not None:
            if finish is not self.finish:
                self.finish, self.received_in_finish = finish, 0
            self.received_in_finish += len(encode(envelope))
        super()._reach_node(address, from_coordinator, envelope)
