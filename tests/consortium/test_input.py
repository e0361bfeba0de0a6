"""Mistakes in the consortium file, in keys and in a site's data; odd orders; damaged messages."""

import contextlib
import random
import stat

import pytest

from daeron.cli import run_command
from daeron.remote.asking import read_agreement
from daeron_node.consortium.agreement import Refusal, parse_agreement
from daeron_node.consortium.keys import PrivateKey
from daeron_node.consortium.messages import Order, decode, encode
from daeron_node.errors import DaeronError, InputError
from daeron_node.model.families import FAMILIES
from daeron_node.protocol.codec import BadMessage
from daeron_node.protocol.settings import Settings
from tests.consortium.studies import COLUMNS, as_toml, document, hospitals
from tests.consortium.world import World

KEYS = {name: PrivateKey(name.encode()).public for name in ("hub", "a", "b", "c", "statistics")}
GOOD = document(KEYS, "abc", COLUMNS)
FRAMES = hospitals({"a": 60, "b": 40, "c": 90})


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"rule": {}}, "did you mean 'rules'"),
        ({"rules": {"min_count": 5}}, "did you mean 'min-count'"),
        ({"rules": {"min-count": 0}}, "at least 1"),
        ({"rules": {"min-rows": True}}, "whole number"),
        ({"rules": {"by-site": "no"}}, "true or false"),
        ({"coordinator": "daeron-private-key-1 " + "0" * 64}, "needs a public key"),
        ({"coordinator": "A" * 86}, "needs a public key"),
        ({"coordinator": str(KEYS["a"])}, "have the same key"),
        ({"analysts": {"a": str(KEYS["statistics"])}}, "both a site and an analyst"),
        ({"analysts": {"../x": str(KEYS["statistics"])}}, "a name has"),
        ({"analysts": {}}, r"\[analysts\]"),
        ({"runner": "statistics"}, "one of the sites"),
        ({"columns": {"age": {"range": [110, 18]}}}, "LOWEST, HIGHEST"),
        ({"columns": {"age": {"range": ["18", "110"]}}}, "LOWEST, HIGHEST"),
        ({"columns": {"age": "number"}}, "must be a table"),
        ({"columns": {"age": {}, "Age": {}}}, "twice"),
        ({"columns": {"sex": {"levels": "FM"}}}, "must be a list"),
        ({"columns": {"sex": {"levels": ["F", "F"]}}}, "twice"),
        ({"columns": {"sex": {"levels": ["F"], "range": [0, 1]}}}, "both levels and a range"),
    ],
)
def test_a_mistake_in_the_file_is_named(change, words):
    with pytest.raises(InputError, match=words):
        parse_agreement(GOOD | change)


def test_only_what_the_file_says_counts(tmp_path):
    other = GOOD | {"sites": dict(reversed(GOOD["sites"].items())), "rules": {"min-count": 3}, "runner": "a"}
    (tmp_path / "c.toml").write_text("# agreed\n" + as_toml(other), encoding="utf-16", newline="\r\n")
    assert read_agreement(tmp_path / "c.toml").digest == parse_agreement(GOOD).digest
    for change in ({"runner": "b"}, {"columns": COLUMNS | {"sex": {"levels": ["M", "F"]}}}):
        assert parse_agreement(GOOD | change).digest != parse_agreement(GOOD).digest


def test_a_key_is_private_and_never_overwritten(tmp_path, capsys):
    path = str(tmp_path / "north.key")
    assert run_command(["key", path]) == 0 and stat.S_IMODE((tmp_path / "north.key").stat().st_mode) == 0o600
    public = capsys.readouterr().out
    assert run_command(["key", path]) == 2 and run_command(["key", "--public", path]) == 0
    assert capsys.readouterr().out == public and len(public) == 87
    (tmp_path / "north.key").write_text(public)
    assert run_command(["key", "--public", path]) == 2 and "holds no private key" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("change", "status", "words"),
    [
        (lambda rows: rows.rename(columns=str.upper).iloc[:, ::-1], 0, "with 40 rows"),
        (lambda rows: rows.assign(age=-99, patient="?"), 0, "age 40"),
        (lambda rows: rows.assign(kg=rows.kg.mask(rows.index == 3, 220)), 2, "line 5, column 'kg': 220 is"),
        (lambda rows: rows.assign(sex=1), 2, "'1' is not one of the levels"),
        (lambda rows: rows.drop(columns="kg"), 2, "the consortium file declares 'kg'"),
    ],
)
def test_a_site_checks_its_file_at_home(tmp_path, capsys, change, status, words):
    (tmp_path / "c.toml").write_text(as_toml(GOOD))
    change(FRAMES["b"]).to_csv(tmp_path / "rows.csv", sep=";", decimal=",", index=False)
    flags = ["--consortium", str(tmp_path / "c.toml"), "--data", str(tmp_path / "rows.csv")]
    assert run_command(["site", "--check", *flags]) == status
    assert words in " ".join("".join(capsys.readouterr()).split())


def test_any_order_gets_a_model_or_a_refusal():
    world, chance, models = World(FRAMES), random.Random(0), 0
    for _ in range(80):
        names = iter(chance.choices([*COLUMNS, "years", "times", "share", "AGE"], k=12))
        choices = {
            "text": (next(names),),
            "numbers": (next(names),),
            "drop": (next(names),),
            "reference": (next(names) + "=M",),
            "event": chance.choice(["0", "F", "x"]),
            "intercept": False,
            "holdout": 0.3,
            "l1": 0.01,
            "where": f"{next(names)} > 1",
            "weight_type": "frequency",
            **{role: next(names) for role in ("weights", "offset", "exposure")},
        }
        settings = dict(chance.sample(sorted(choices.items()), 2))
        settings |= {"target": next(names), "columns": (next(names), next(names))}
        with contextlib.suppress(Refusal):
            models += world.fit(loss=chance.choice(list(FAMILIES)), **settings)["converged"]
    assert models >= 10


def test_no_damaged_message_upsets_a_party_or_changes_a_result():
    order = Order("fit", Settings(target="cost", loss="squared", columns=("age",)))
    expected, damaged = World(FRAMES).ask(order), 0
    for seed in range(25):
        world = World(FRAMES, seed=seed)

        def with_a_damaged_copy(_, message, chance=world.random):
            nonlocal damaged
            data = bytearray(encode(message))
            data[chance.randrange(min(len(data), chance.choice([20, 200, 10**6])))] ^= 1 << chance.randrange(
                8
            )
            with contextlib.suppress(BadMessage):
                copy = decode(bytes(data))
                damaged += 1
                return [copy, message] if chance.random() < 0.2 else [message, copy]
            return [message]

        world.alter = with_a_damaged_copy
        with contextlib.suppress(DaeronError, TimeoutError):
            assert world.ask(order, seconds=3) == expected
    assert damaged > 200
