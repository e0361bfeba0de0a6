"""The coordinator's agreement on knots, over links that lose messages and nodes that die."""

import random

import pytest

from coordinator.actions import Reply
from coordinator.registry import Registry
from daeron.api.inputs import list_sites, open_site
from daeron.api.options import read_keywords
from daeron_node.errors import InputError
from daeron_node.profiling.min_count import check_min_count
from daeron_node.protocol.codec import decode, encode
from daeron_node.protocol.messages import NOBODY, BasisRequest, Envelope, Refusal
from daeron_node.protocol.state import Identity
from daeron_node.runtime.agreeing import answered
from daeron_node.sums.samples import common_basis
from tests.formulas.tables import patients, shard_of
from tests.statistics.trials import unevenly


def agree(formula, seed, loss=0.0, dies_after=None):
    """What each node ends with, and their samples. The last may die in silence after some answers."""
    settings, chance = read_keywords({"formula": formula}, min_nodes=3)[0], random.Random(seed)
    samples = [open_site(site, settings).samples for site in list_sites(unevenly(patients(), "age"))]
    registry, requests, ended = Registry(settings, "job", 0.0), dict.fromkeys(range(4), BasisRequest()), {}
    for step in range(20_000):
        if dies_after is not None and 3 in requests and requests[3].number > dies_after:
            del requests[3]
        if not requests:
            return ended, samples
        sender = chance.choice(list(requests))
        envelope = Envelope("", Identity(f"node-{sender}", 0, sender + 1, ""), requests[sender])
        for action in registry.receive(bytes([sender]), decode(encode(envelope)), step * 0.01):
            if (
                isinstance(action, Reply)
                and (node := action.route[0]) in requests
                and chance.random() >= loss
            ):
                reply = decode(encode(Envelope("", NOBODY, action.body))).body
                if isinstance(reply, Refusal) or reply.basis:
                    ended[node] = reply[0]
                    del requests[node]
                else:
                    requests[node] = answered(reply, samples[node])
    raise TimeoutError


@pytest.mark.parametrize("seed", range(6))
def test_all_get_the_basis_of_exactly_the_nodes_that_stayed(seed):
    dies_after = [None, 0, 5, 17, 20, 21][seed]
    ended, samples = agree("cost ~ ns(age, 3) + poly(scale(dose), 2)", seed, 0.3, dies_after)
    stayed = 4 if dies_after is None else 3
    assert ended == dict.fromkeys(range(stayed), common_basis(samples[:stayed]))


def test_a_spline_that_the_rows_cant_give_is_refused_at_every_node():
    ended, _ = agree("cost ~ ns(sign(age), 3)", 0)
    assert len(ended) == 4 and all("same value" in reason for reason in ended.values())


def test_a_rare_cell_of_an_interaction_keeps_a_site_out():
    frame = patients()
    frame.loc[(frame.arm == "herb") & (frame.sex == "M"), "sex"] = "F"
    frame.loc[0, ["arm", "sex"]] = "herb", "M"
    check_min_count(shard_of(frame, formula="cost ~ arm + sex"), 3, "rows.csv")
    with pytest.raises(InputError, match="'arm=herb:sex=M' in 'arm:sex'"):
        check_min_count(shard_of(frame, formula="cost ~ arm * sex"), 3, "rows.csv")
