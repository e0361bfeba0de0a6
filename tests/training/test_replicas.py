"""No change is lost or counted twice. Each test adds up by itself the changes that were written."""

from collections import defaultdict
from functools import partial

import numpy as np
import pytest

from daeron_node.protocol.codec import BadMessage
from daeron_node.training import replica
from daeron_node.training.messages import Change, Digest, Update, Want, from_bytes
from daeron_node.training.selection import allowance, take_largest
from daeron_node.training.worker import Terms
from tests.training.network import Network

TERMS = Terms("a vector", False, (1,))
RATES = ((1.0,),)


class Crowd:
    """Workers that move at random, every 10 ms."""

    def __init__(self, network, size, names="abcd"):
        self.network, self.size, self.is_stepping = network, size, True
        self.noise = np.random.default_rng(0).standard_normal(2 * size, dtype=np.float32)
        self.written = defaultdict(list)  # by writer
        for name in names:
            self.start(name)
            assert network.run(until=lambda name=name: network.workers[name].is_ready)

    def start(self, name):
        worker = self.network.add(name, np.full(self.size, ord(name), np.float32), TERMS)
        write = worker.spread.write

        def record(*arguments):
            change = write(*arguments)
            self.written[change.writer].append(change)
            return change

        worker.spread.write = record
        self.network.at(self.network.now, partial(self.step, worker))

    def step(self, worker):
        if not (self.is_stepping and self.network.is_up(worker)):
            return
        if worker.anchor:
            start = self.network.chance.randrange(self.size)
            worker.step(self.noise[start : start + self.size].copy(), 1, RATES, self.network.now)
            worker.renew_point()
        elif worker.is_ready:
            worker.take_model(self.network.now)
        self.network.at(self.network.now + 0.01, partial(self.step, worker))

    def settle(self):
        """Checks that all have the sum of what they claim to hold. Counts the changes that this lacks."""
        self.is_stepping = False
        workers = list(self.network.workers.values())
        for worker in workers:
            worker.send_all()
        self.network.run(8)
        numbers = workers[0].spread.replica.numbers
        expected = np.full(self.size, float(ord("a")))
        for writer, number in numbers.items():
            for change in self.written[writer][:number]:
                places = np.frombuffer(change.places, "<u4") if change.places else slice(None)
                expected[places] += np.frombuffer(change.values, "<f4") if change.values else 0
        for worker in workers:
            assert worker.spread.replica.numbers == numbers and not worker.unsent.any()
            assert np.abs(worker.spread.replica.total - expected).max() < 1e-3
        lacking = {writer: len(changes) - numbers.get(writer, 0) for writer, changes in self.written.items()}
        return {writer: count for writer, count in lacking.items() if count}


@pytest.mark.parametrize("seed, size", [(0, 50), (1, 50), (2, 50), (3, 70_000)])
def test_kills_losses_repeats_and_rejoining(seed, size):
    network = Network(seed, delay=0.005, loss=0.2, jitter=0.03)
    crowd, killed = Crowd(network, size), set()
    for name in network.chance.sample("abcd", 3):
        network.run(0.3)
        killed.add(network.workers[name].spread.writer)
        network.kill(name)
        network.run(0.1)
        crowd.start(name)
        assert network.run(until=lambda name=name: network.workers[name].is_ready)
    lacking = crowd.settle()
    # A change that has reached nobody dies with its writer, and so do those of the round trip after it.
    assert lacking.keys() <= killed and max(lacking.values(), default=0) <= 10


@pytest.mark.parametrize("apart", ["a", "ab"])
def test_both_sides_of_a_split_keep_all_their_work(apart):
    network = Network()
    crowd = Crowd(network, 50)
    network.run(0.2)
    network.cut_off = set(apart)
    network.run(4)
    network.cut_off = set()
    assert crowd.settle() == {}


def test_a_lone_worker_that_is_behind_every_log_takes_the_model_and_adds_its_own_work(monkeypatch):
    monkeypatch.setattr(replica, "_LEAST_LOG_BYTES", 60_000)
    network = Network()
    crowd = Crowd(network, 50)
    network.cut_off = {"a"}
    network.run(4)
    network.cut_off = set()
    assert not network.workers["a"].spread.has_downloaded
    assert crowd.settle() == {} and network.workers["a"].spread.has_downloaded


def test_after_a_split_that_outlasts_both_logs_the_side_with_more_steps_wins(monkeypatch):
    monkeypatch.setattr(replica, "_LEAST_LOG_BYTES", 60_000)
    network = Network()
    crowd = Crowd(network, 50, "abcde")
    network.cut_off = set("ab")
    losers = {network.workers[name].spread.writer for name in "ab"}
    network.run(4)
    network.cut_off = set()
    network.run(1)
    assert crowd.settle().keys() == losers
    assert [worker.spread.losses for worker in network.workers.values()] == [1, 1, 0, 0, 0]


def test_a_download_goes_on_from_another_peer_when_its_source_is_killed():
    network = Network(delay=0.02)
    crowd = Crowd(network, 600_000, "ab")
    crowd.is_stepping = False
    crowd.start("c")
    newcomer = network.workers["c"].spread
    assert network.run(until=lambda: newcomer.download and newcomer.download.outline)
    network.kill(newcomer.download.source)
    assert network.run(until=lambda: newcomer.replica is not None)
    crowd.settle()


def test_workers_that_start_together_agree_on_one_anchor():
    network = Network()
    workers = [network.add(name, np.full(3, ord(name), np.float32), TERMS) for name in "cab"]
    assert network.run(until=lambda: all(worker.is_ready for worker in workers))
    assert [worker.spread.replica.total[0] for worker in workers] == [ord("a")] * 3


@pytest.mark.parametrize("kind", ["spread out", "ties", "few", "periodic", "zeros"])
def test_the_largest_values_are_taken_and_the_rest_is_kept(kind):
    size = 200_000
    values = np.random.default_rng(0).standard_normal(size, dtype=np.float32)
    before = {
        "spread out": values,
        "ties": np.sign(values),
        "few": values * (values > 3),
        "periodic": values * np.where(np.arange(size) % 13, 1, 100).astype(np.float32),
        "zeros": 0 * values,
    }[kind]
    rest, count = before.copy(), allowance(size, 1)
    places, taken = map(np.frombuffer, take_largest(rest, count), ("<u4", "<f4"))
    assert min(count // 2, np.count_nonzero(before)) <= len(taken) <= count
    assert np.abs(taken).min(initial=np.inf) >= np.abs(rest).max()
    rest[places] += taken
    assert np.array_equal(rest, before)


def test_a_message_that_does_not_fit_changes_nothing():
    network = Network()
    Crowd(network, 4, "a").is_stepping = False
    worker = network.workers["a"]
    anchor, before = worker.spread.replica.anchor, worker.spread.replica.total.copy()

    def update(places, values, rates=RATES, squares=b""):
        change = Change(7, 1, 1, np.array(places, "<u4").tobytes(), np.array(values, "<f4").tobytes())
        return Update(anchor, change, 0.01, 1, rates, 0, squares)

    no_rows = np.zeros((0, 0), np.int64)
    for message in (
        update([], [1, 2, 3]),
        update([4], [1]),
        update([1, 1], [1, 1]),
        update([0], [np.nan]),
        update([0], [1], rates=()),
        update([0], [1], squares=b"\0\0"),
        Digest(anchor, 1, no_rows, 0.0),
        Want(anchor, no_rows),
    ):
        with pytest.raises(BadMessage):
            worker.receive("b", message, network.now)
    for data in (b"", b"\xff", b"\x00\x01"):
        with pytest.raises(BadMessage):
            from_bytes(data)
    assert np.array_equal(worker.spread.replica.total, before)
