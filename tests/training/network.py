"""Workers on a simulated clock, over links that delay, lose, repeat and reorder their encoded messages."""

import heapq
import itertools
import random
from functools import partial

from daeron_node.training.messages import from_bytes, to_bytes
from daeron_node.training.worker import Worker


class Network:
    def __init__(self, seed=0, delay=0.0005, loss=0.0, jitter=0.0):
        self.chance = random.Random(seed)
        self.delay, self.loss, self.jitter = delay, loss, jitter
        self.now, self.events, self.order = 0.0, [], itertools.count()
        self.workers = {}
        self.cut_off = set()  # these reach only each other
        self.sent_bytes = 0

    def at(self, time, action):
        heapq.heappush(self.events, (time, next(self.order), action))

    def run(self, seconds=60.0, until=lambda: False):
        end = self.now + seconds
        while self.events and self.events[0][0] <= end and not until():
            time, _, action = heapq.heappop(self.events)
            self.now = max(self.now, time)
            action()
        if not until():
            self.now = end
        return until()

    def add(self, name, start, terms):
        worker = Worker(name, start, terms, partial(self.send, name), lambda: self.chance.getrandbits(56) + 1)
        self.workers[name] = worker
        self.at(self.now, partial(self.tick, worker))
        return worker

    def kill(self, name):
        del self.workers[name]

    def is_up(self, worker):
        return self.workers.get(worker.name) is worker

    def reached_from(self, name):
        return {other for other in self.workers if (other in self.cut_off) == (name in self.cut_off)}

    def tick(self, worker):
        if self.is_up(worker):
            worker.tick(self.reached_from(worker.name), self.now)
            self.at(self.now + 0.01, partial(self.tick, worker))

    def send(self, sender, names, message):
        data = to_bytes(message)
        for name in sorted(set(names) & self.reached_from(sender)):
            self.sent_bytes += len(data)
            for _ in range(1 + (self.chance.random() < self.loss)):
                if self.chance.random() >= self.loss:
                    arrival = self.now + self.delay + self.jitter * self.chance.random()
                    self.at(arrival, partial(self.deliver, sender, name, data))

    def deliver(self, sender, name, data):
        if name in self.workers:
            self.workers[name].receive(sender, from_bytes(data), self.now)


class SimulatedSession:
    """In place of an optimiser's thread and sockets."""

    def __init__(self, network, name, terms, start):
        self.network, self.worker = network, network.add(name, start, terms)
        self.is_running = True
        assert network.run(until=lambda: self.worker.is_ready)

    def clock(self):
        return self.network.now

    def hand_in(self):
        self.worker.send_all()
        self.network.run(0.5)

    def close(self):
        self.is_running = False

    def check(self):
        pass

    def wait_for_model(self):
        pass

    def after_step(self, loss):
        pass
