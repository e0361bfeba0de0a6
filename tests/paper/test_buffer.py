"""A delay that outruns the buffer is seen, and never counts a subgradient twice."""

import numpy as np
import pytest

from daeron.lab.paper.schedule import Round, static_schedule
from daeron_node.errors import DaeronError
from daeron_node.gossip.buffer import Buffer
from daeron_node.protocol.codec import BadMessage
from daeron_node.protocol.settings import Settings
from tests.paper.networks import paper_gap, run_to_round, settle, start_world
from tests.paper.transcription import assert_same, core, small_shards


def buffers(count, length):
    return [Buffer(count, own, np.zeros(2), 0, length) for own in range(count)]


def work(buffer, rounds):
    """Round t adds 2 ** t, so a sum shows which rounds are in it."""
    for number in rounds:
        buffer.add(np.array([2.0**number, 1.0]), number)


def message(sender, held):
    return sender.own, sender.rounds.copy(), held.copy(), sender.entries_since(held)


def test_repeated_and_reordered_messages_count_once():
    writer, reader = buffers(2, 8)
    work(writer, [1, 2])
    early = message(writer, reader.rounds)
    work(writer, [3])
    late = message(writer, reader.rounds)
    assert [reader.merge(*sent) for sent in (late, early, late)] == [True, False, False]
    assert reader.total.tolist() == [2 + 4 + 8, 3] and not reader.outrun


def test_a_lost_message_is_not_an_outrun():
    writer, reader = buffers(2, 8)
    work(writer, [1])
    taken_as_sent = writer.rounds.copy()
    work(writer, [2])
    assert not reader.merge(*message(writer, taken_as_sent)) and not reader.outrun


def test_an_outrun_is_seen_and_a_peer_that_is_behind_can_mend_it():
    writer, relay, reader = buffers(3, 2)
    work(writer, [1, 2])
    relay.merge(*message(writer, relay.rounds))
    work(writer, [3])
    assert not reader.merge(*message(writer, reader.rounds))
    assert reader.outrun == {0} and not reader.total.any()
    for peer in (relay, writer):
        reader.merge(*message(peer, reader.rounds))
    assert reader.total.tolist() == writer.total.tolist() and not reader.outrun


@pytest.mark.parametrize("entry", [[2, 0, 1, 0, 0], [-1, 0, 1, 0, 0], [0, 1, 1, 0, 0], [0, 0, 1, 0]])
def test_an_entry_that_does_not_fit_is_refused(entry):
    reader = buffers(2, 4)[1]
    with pytest.raises(BadMessage):
        reader.merge(0, reader.rounds, reader.rounds, np.array([entry], dtype=float))


def test_lock_step_stops_at_an_outrun_and_names_a_length_that_is_enough():
    talking = static_schedule(3, agents=2, topology="line")
    shards, schedule = small_shards(2, 0), [*talking, *[Round((0, 1), [], {})] * 4, *talking]
    with pytest.raises(DaeronError, match=r"in round 8 a delay outran the buffer.*--buffer 5 "):
        core(shards, schedule, step=0.1, memory="buffer", buffer=4)
    assert_same(core(shards, schedule, step=0.1, memory="buffer", buffer=5), core(shards, schedule, step=0.1))


@pytest.mark.parametrize(("length", "outrun"), [(8, True), (2000, False)])
def test_a_node_that_was_cut_off_logs_the_outrun_and_the_fit_recovers(length, outrun):
    settings = Settings(method="plain", step=0.05, memory="buffer", buffer=length, tol=0, max_rounds=300)
    world = start_world(settings._replace(intercept=False, topology="complete"), 4)
    run_to_round(world, 20)
    world.network.cuts |= {(f"node-{other}", "node-3") for other in range(3)}
    leader = world.hosts["node-0"].node.learner.method
    assert world.run(1, lambda: leader.round > 60)
    world.network.cuts.clear()
    assert paper_gap(range(4), settle(world), intercept=False) < 0.02
    assert any(line.event == "buffer_outrun" for line in world.observer.events) == outrun
