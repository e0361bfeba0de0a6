"""The live page's events, from looks that real processes can't be made to give at will."""

from types import SimpleNamespace

from daeron.dashboard.chronicle import Chronicle
from daeron_node.protocol.messages import NodeView, Overview
from daeron_node.protocol.settings import Settings
from daeron_node.protocol.state import Identity

LATER = 100.0


def node(name, process_id, state="live", role="member"):
    return NodeView(Identity(name, 1, process_id, ""), state, role, 7, 10, 0, 0, True, None, "")


def look(chronicle, *views, now=0.0, job="job", members=None):
    snapshot = members and SimpleNamespace(members=members)
    news = chronicle.look(Overview(Settings(), views, snapshot, False, ()), job, now)
    return [f"{each.node} {each.what}".strip() + " before" * each.unseen for each in news]


def states(chronicle):
    return {view.identity.name: view.state for view in chronicle.nodes()}


def watching(*views, **options):
    chronicle = Chronicle()
    look(chronicle, *views, **options)
    return chronicle


def test_the_first_look_lists_what_came_before_it():
    news = look(Chronicle(), node("a", 1, role="leader"), node("b", 2, "dead"), node("stored", 0, "left"))
    assert news == ["a joined before", "b joined before", "b dead before", "a leads before"]


def test_a_restart_between_two_looks_is_no_news_of_nodes_that_come_back():
    a, b = node("a", 1, role="leader"), node("b", 2)
    chronicle = watching(a, b, node("c", 3, "dead"))
    assert look(chronicle, job="") == []
    assert states(chronicle) == {"a": "unknown", "b": "unknown", "c": "dead"}
    assert look(chronicle, a, b, now=1) == look(chronicle, a, b, now=LATER) == []
    assert states(chronicle) == {"a": "live", "b": "live", "c": "dead"}


def test_deaths_during_an_outage_are_listed_once():
    chronicle = watching(node("restarted", 1), node("slow", 2), node("stored", 3))
    assert len(chronicle.fall_silent()) == 1 and chronicle.fall_silent() == []
    assert set(states(chronicle).values()) == {"unknown"}
    views = node("restarted", 4), node("stored", 0, "left")
    assert look(chronicle, now=LATER) == ["answers"]
    assert look(chronicle, *views, now=LATER + 1) == ["restarted dead before", "restarted joined"]
    assert look(chronicle, *views, now=2 * LATER) == ["slow lost before", "stored lost before"]
    assert look(chronicle, *views, node("slow", 2), now=3 * LATER) == ["slow live"]


def test_a_second_outage_is_not_held_against_a_node():
    chronicle = watching(node("a", 1))
    look(chronicle)
    chronicle.fall_silent()
    assert look(chronicle, now=LATER) == ["answers"]


def test_a_stall_shows_before_the_node_is_called_hung():
    a, b = node("a", 1), node("b", 2)
    chronicle = watching(a, b, members=("a", "b"))
    assert look(chronicle, a, b, members=("a",)) == ["b left out"]
    assert look(chronicle, a, b, members=("a", "b")) == ["b counts"]
    assert look(chronicle, a, node("b", 2, "dead"), members=("a",)) == ["b dead"]
    assert look(chronicle, a, node("b", 3), members=("a", "b")) == ["b joined"]


def test_a_job_that_ends_and_is_resumed_has_no_deaths():
    chronicle = watching(node("a", 1), node("b", 2))
    chronicle.end()
    assert look(chronicle, node("a", 3), now=LATER) == ["answers", "a joined before"]
    assert states(chronicle) == {"a": "live", "b": "ended"}
    assert look(chronicle, node("x", 4), job="another") == ["replaced", "x joined"]
    assert states(chronicle) == {"x": "live"}
