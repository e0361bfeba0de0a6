"""Well-formed envelopes that contradict the protocol."""

import pytest

from daeron_node.protocol import messages as m
from daeron_node.protocol.codec import BadMessage
from daeron_node.protocol.shapes import check_members
from tests.simulator.worlds import fitted, regression, sorted_world


@pytest.fixture
def world():
    world = sorted_world(*regression(60, 2), nodes=3, loss="squared")
    fitted(world)
    return world


@pytest.mark.parametrize("key", ["name", "process_id"])
def test_a_view_with_twins_is_refused(world, key):
    view = world.running()[0].node.learner.view
    check_members(view.members, view.leader)
    leader, first, second = sorted(view.members, key=lambda member: member.identity.process_id != view.leader)
    twin = second._replace(identity=second.identity._replace(**{key: getattr(first.identity, key)}))
    with pytest.raises(BadMessage, match="don't add up"):
        check_members((leader, first, twin), view.leader)


def test_a_farewell_in_the_leaders_own_name_does_not_remove_it(world):
    leader = next(host.node for host in world.running() if host.node.role.group.leads)
    leader.receive(m.Envelope(leader.process.job, leader.process.identity, m.Farewell("")), world.now)
    world.run(3)
    assert world.is_settled() and len(leader.learner.view.members) == 3


def test_an_applicant_with_a_members_process_id_is_dropped(world):
    leader = next(host.node for host in world.running() if host.node.role.group.leads)
    member = next(
        member for member in leader.learner.view.members if member.identity != leader.process.identity
    )
    twin = member._replace(
        identity=member.identity._replace(name="twin"), sites=(member.sites[0]._replace(name="twin"),)
    )
    leader.receive(
        m.Envelope(leader.process.job, twin.identity, m.JoinRequest(twin, leader.learner.view.schema, 0)),
        world.now,
    )
    world.run(3)
    assert leader.process.dropped == 1
    assert world.is_settled() and len(leader.learner.view.members) == 3
