"""What the coordinator sees, and what it can't get by passing on other messages than it should."""

import hashlib
import struct
from collections import defaultdict
from itertools import combinations

import numpy as np
import pytest
from scipy.stats import chisquare

from daeron_node.consortium import attempt, site
from daeron_node.consortium.agreement import Refusal, parse_agreement
from daeron_node.consortium.messages import Letter, Order, Query, Reply, Request, Signed, decode
from daeron_node.consortium.party import Party
from daeron_node.protocol.codec import pack, unpack
from daeron_node.protocol.questions import Asked
from daeron_node.protocol.settings import Settings
from daeron_node.questions.held_out import Validate
from daeron_node.sums.masked import NARROW, fixed_point
from tests.consortium.studies import hospitals
from tests.consortium.world import World

FRAMES = hospitals({"a": 60, "b": 40, "c": 90, "d": 25})  # a runs the programs
ORDER = Order("fit", Settings(target="died", loss="logistic", columns=("age", "sex")))


def recorded_study(monkeypatch):
    """One analysis twice, with each party killed along the way. Also the truth behind each share."""
    truth, make_share = {}, attempt.make_share

    def noting(values, window, masks, noise):
        share = make_share(values, window, masks, noise)
        truth[share] = values.copy(), fixed_point(values, window)
        return share

    monkeypatch.setattr(attempt, "make_share", noting)
    world = World(FRAMES, delay=0.01)
    for at, name in enumerate(["b", "hub", "a", "statistics", "d"]):
        world.after(0.13 + 0.62 * at, world.start, name, ORDER if name == "statistics" else None)
    world.start("statistics", ORDER)
    world.run(5)
    model = world.ask(ORDER)
    return world, truth, model


def findings(world, truth, model):
    """What is wrong with all that the coordinator received and stored."""
    letters = [it for _, data in world.received if isinstance(it := decode(data), Letter) and it.share]
    found, reader, by_query, masks = set(), world.party("a"), defaultdict(list), []
    for letter in letters:
        by_query[letter.attempt, reader.open(letter).number].append(letter.share)
        if (plain := truth[letter.share][1]) is not None:
            mask = (int.from_bytes(letter.share, "little") - plain) % 256 ** len(letter.share)
            masks += np.frombuffer(mask.to_bytes(len(letter.share), "little"), "<u8").tolist()
    assert len({letter.attempt for letter in letters}) >= 5 and len(letters) > 60

    def is_uniform(shares):
        counts = np.bincount(np.frombuffer(b"".join(shares), np.uint8), minlength=256)
        return chisquare(counts).pvalue > 1e-6

    if not all(is_uniform([it.share for it in letters if it.sender == name]) for name in "bcd"):
        found.add("not uniform")
    if len(set(masks)) < len(masks):
        found.add("a mask is used twice")
    sums = []
    for shares in by_query.values():
        for subset in (it for size in (1, 2, 3) for it in combinations(shares, size)):
            length = len(subset[0])
            total = sum(int.from_bytes(share, "little") for share in subset)
            sums.append(total.to_bytes(length + 1, "little")[:length])
            # Any true total, of these sites or of all, leaves the lowest slot next to empty.
            if int.from_bytes(sums[-1][: NARROW.slot_bytes], "little") <= len(FRAMES):
                found.add("a subset adds up")
    if not is_uniform(sums):
        found.add("a subset adds up")
    everything = b"".join(data for _, data in world.received) + repr(world.logged).encode()
    secrets = {model["coef"]["age"], model["objective"], float(model["rows"])}
    secrets |= {value for values, _ in truth.values() for value in values.tolist() if value % 1 > 1e-3}
    spellings = [struct.pack(form, value) for value in secrets for form in ("<d", ">d")]
    if any(it in everything for it in (*spellings, repr(model["coef"]["age"]).encode())):
        found.add("a number is in the clear")
    return found


def test_the_coordinator_learns_nothing_across_kills(monkeypatch):
    assert findings(*recorded_study(monkeypatch)) == set()


def test_it_would_with_the_masks_off(monkeypatch):
    monkeypatch.setattr(Party, "masks", lambda *_: [])
    assert findings(*recorded_study(monkeypatch)) == {
        "not uniform",
        "a mask is used twice",
        "a subset adds up",
    }


def test_it_would_with_masks_that_a_restart_rewinds(monkeypatch):
    masks = Party.masks
    monkeypatch.setattr(Party, "masks", lambda party, _, query: masks(party, b"", query))
    assert "a mask is used twice" in findings(*recorded_study(monkeypatch))


def shares_from(world, name):
    messages = (decode(data) for sender, data in world.received if sender == name)
    return [it.share for it in messages if isinstance(it, Letter) and it.share]


def reasons(world, name):
    return [line["reason"] for line in world.events_at(name, "refused")]


def test_replays_get_no_share_before_or_after_a_restart():
    world, seen = World(FRAMES), []

    def twice(name, message):
        is_work = name == "b" and isinstance(message, Signed | Letter)
        seen.extend([message] * is_work)
        return [message] * (2 if is_work and isinstance(message, Letter) else 1)

    world.alter = twice
    assert world.ask(ORDER)["converged"]
    sent = len(shares_from(world, "b"))
    assert sent == len(seen) - 1 and reasons(world, "b") == ["a letter is a replay, or is out of turn"] * (
        sent - 1
    )
    for _ in range(2):
        for message in list(seen):
            world.parties["b"].receive(message)
        world.start("b")
        world.run(1)
    assert len(shares_from(world, "b")) == sent and len(world.events_at("b", "asked")) == 1
    assert sum("a request is a replay" in reason for reason in reasons(world, "b")) == 2


@pytest.mark.parametrize("kept_back", [Signed, Letter])
def test_a_question_that_only_some_sites_get_has_no_result(kept_back):
    world = World(FRAMES)
    world.alter = lambda name, message: [] if name == "c" and isinstance(message, kept_back) else [message]
    with pytest.raises(TimeoutError, match=r"waiting for c$"):
        world.ask(ORDER, seconds=20)
    assert not any(world.stores.values()) and not world.events_at("a", "released")


def test_a_runner_that_asks_the_sites_different_questions_gets_noise():
    world, runner = World(FRAMES), World(FRAMES).party("a")

    def vary(name, message):
        if (
            name == "c"
            and isinstance(message, Letter)
            and type(note := world.party("c").open(message)) is Query
        ):
            return [runner.seal(message.attempt, "c", note._replace(is_cleared=True))]
        return [message]

    world.alter = vary
    with pytest.raises(Exception, match="masks don't cancel"):
        world.ask(ORDER)


@pytest.mark.parametrize(
    ("change", "signer", "words"),
    [
        (lambda it: it._replace(tickets=it.tickets[:3]), "statistics", "only some of the sites"),
        (lambda it: it._replace(agreement=bytes(32)), "statistics", "another consortium file"),
        (lambda it: it._replace(order=Order("fit", Settings())), "hub", "not signed by an analyst"),
        (lambda it: it._replace(analyst="a"), "a", "not signed by an analyst"),
    ],
)
def test_a_site_takes_only_an_analysts_request_to_the_whole_cohort(change, signer, words):
    world = World(FRAMES)

    def resign(_, message):
        if not isinstance(message, Signed):
            return [message]
        request = pack(change(unpack(Request, message.request)))
        return [Signed(request, world.keys[signer].signing.sign(request))]

    world.alter = resign
    with pytest.raises(TimeoutError):
        world.ask(ORDER, seconds=2)
    assert all(words in reasons(world, name)[0] and not shares_from(world, name) for name in FRAMES)


def test_an_altered_share_or_one_from_an_analyst_is_not_added():
    world = World(FRAMES)

    def alter(name, message):
        if name != "a" or not isinstance(message, Letter) or message.sender != "b":
            return [message]
        posed = world.party("statistics").seal(message.attempt, "a", Reply(0, b""), message.share)
        return [message._replace(share=message.share[::-1]), posed, posed._replace(sender="b")]

    world.alter = alter
    with pytest.raises(TimeoutError):
        world.ask(ORDER, seconds=2)
    assert ["forged or altered" in reason for reason in reasons(world, "a")] == [True, False, True]


def test_a_coordinator_that_passes_over_a_different_file_gets_nothing():
    world = World(FRAMES)
    lax = parse_agreement(world.document | {"rules": {"min-count": 1}})
    world.start("b", agreement=lax)
    with pytest.raises(TimeoutError, match=r"waiting for b \(its consortium file differs\)"):
        world.ask(ORDER, seconds=2)
    query = hashlib.sha256().digest()
    assert not {it.key for it in world.party("b", lax).masks(b"", query)} & {
        it.key for it in world.party("a").masks(b"", query)
    }


@pytest.mark.parametrize(
    ("holdout", "words"), [(0.0, "calls for no such question"), (0.2, "by-site: a question asks for numbers")]
)
def test_a_site_checks_each_question_against_the_signed_analysis(monkeypatch, holdout, words):
    conduct = site.Runner.conduct

    def prying(runner, first):
        query = next(conduct(runner, first))
        by_site = Validate(np.zeros(4), ("b",), 0.0)
        kinds = [*runner.analysis.questions, Validate]
        yield query._replace(asked=(Asked(kinds.index(Validate), pack(by_site)),), stop=1)

    monkeypatch.setattr(site.Runner, "conduct", prying)
    world = World(FRAMES)
    with pytest.raises(Refusal, match=words):
        world.ask(ORDER._replace(settings=ORDER.settings._replace(holdout=holdout)))
    assert words in reasons(world, "b")[0] and len(shares_from(world, "b")) == 1


def test_the_coordinator_cant_tell_which_site_holds_back():
    frames = FRAMES | {"b": FRAMES["b"][:5], "c": FRAMES["c"].assign(died=7.5)}
    world = World(frames)
    with pytest.raises(Refusal):
        world.ask(ORDER)
    assert (
        len({len(data) for name, data in world.received if name in "bcd" and type(decode(data)) is Letter})
        == 1
    )
