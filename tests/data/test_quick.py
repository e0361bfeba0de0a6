"""The array parser agrees with float() and with the row-by-row parser."""

import random

import numpy as np
import pytest

from daeron_node.data.text import delimited, repeats, source
from daeron_node.data.text.bulk import plain_numbers
from daeron_node.errors import InputError
from daeron_node.protocol.schema import feature_names


def parse(cells):
    ends = np.cumsum([len(cell) + 1 for cell in cells]) - 1
    return plain_numbers("".join(cell + "\n" for cell in cells).encode(), ends)


@pytest.mark.parametrize("spell", [repr, "{:.18e}".format, "{:.6f}".format, "{:.0f}".format, "{:G}".format])
def test_numbers_as_programs_write_them_are_read_to_the_last_bit(spell):
    generator = np.random.default_rng(0)
    numbers = generator.standard_normal(50_000) * 10.0 ** generator.integers(-3, 6, 50_000)
    cells = list(map(spell, numbers.tolist()))
    assert parse(cells).tolist() == list(map(float, cells))


def test_halfway_cases_and_long_integers_are_rounded_once():
    integers = [str(2**53 + i) for i in range(9)]
    for cells in (
        integers,
        [*integers, "9" * 19, "-" + "9" * 30],
        [f"{2**52 + i}.5{tail}" for i in range(9) for tail in ("", "000000001")],
    ):
        assert parse(cells).tolist() == list(map(float, cells))


def test_whatever_is_not_declined_is_what_float_reads():
    chance = random.Random(0)
    cells = ["".join(chance.choices("0011599.e-+x/", k=chance.randrange(8))) for _ in range(4_000)]
    cells += ["".join(chance.choices("0000000123456789.", k=chance.randrange(30))) for _ in range(1_000)]
    read = {cell: values[-1] for cell in cells if (values := parse(["1"] * 9 + [cell])) is not None}
    assert len(read) > 500
    assert read == {cell: float(cell) for cell in read}


def messy_table(seed):
    chance = random.Random(seed)
    sep, mark = chance.choice([",.", ";,", "\t.", ";.", " ."])
    numbers = ["1", "-2.5", "+.5", "7.", "1e-05", "2E3", "0.12345678901234567891234", '"4.5"', "NA", '""']
    words = ["ab", "é", '"a,b;c"', '"say ""hi"""', "n.a.", "x.y", '" ab"']
    if sep != " ":
        numbers, words = [*numbers, "", " 3 ", "-", "2.50  ", '"1.25 "'], [*words, "", " ab "]
    rare = ['"two\nlines"', '5" pipe', ' "ab"', "inf", f"a{sep}b", '"open', "1_0"]
    lines = [sep.join("awuy")]
    for _ in range(60):
        a, y = (chance.choice(numbers).replace(".", mark) for _ in range(2))
        cells = [a, chance.choice(words), chance.choice(words + numbers), y]
        if chance.random() < 0.03:
            cells[chance.choice([0, 1, 1, 2, 2, 2])] = chance.choice(rare)
        lines.append(chance.choice(["", "# note", sep * 3]) if chance.random() < 0.03 else sep.join(cells))
    return "\n".join(lines), {"sep": sep, "drop": ("u",), "text": ("w",)}


def test_quick_and_careful_parsers_agree(load, notices, monkeypatch):
    def outcome(text, options):
        notices.clear()
        try:
            shard = load(text, **options)
        except InputError as error:
            return str(error)
        return shard.schema, shard.features.tolist(), shard.target.tolist(), list(notices)

    def counted(*arguments):
        blocks.append(original(*arguments))
        return blocks[-1]

    blocks, original = [], delimited.regular_block
    monkeypatch.setattr(source, "BLOCK_BYTES", 128)
    for seed in range(150):
        monkeypatch.setattr(delimited, "regular_block", counted)
        quick = outcome(*messy_table(seed))
        monkeypatch.setattr(delimited, "regular_block", lambda *arguments: None)
        assert quick == outcome(*messy_table(seed)), seed
    assert sum(map(bool, blocks)) > 300


@pytest.mark.parametrize("slot_bits", [1, 16])
def test_cells_that_nearly_repeat_keep_their_own_levels(load, monkeypatch, slot_bits):
    """With one bit, nearly all cells hash alike. The lengths lie around each multiple of eight bytes."""
    monkeypatch.setattr(repeats, "_SLOT_BITS", slot_bits)
    monkeypatch.setattr(source, "BLOCK_BYTES", 4096)
    chance = random.Random(0)
    levels = ["q" * length + last for length in (0, 6, 7, 8, 15, 29, 30, 31, 32, 40) for last in "abé"]
    rows = [(chance.choice(levels), chance.choice(levels[::-1]), chance.random()) for _ in range(2_000)]
    shard = load("u,v,y\n" + "".join(f"{u},{v},{y}\n" for u, v, y in rows))
    names = np.array(feature_names(shard.schema))
    assert [set(names[row == 1]) for row in shard.features] == [{f"u={u}", f"v={v}"} for u, v, _ in rows]


@pytest.mark.parametrize(
    "options",
    [
        {"text": ("x",), "where": "x > 0"},
        {"formula": "y ~ C(x) + z", "where": "x > 0"},
        {"formula": "y ~ C(x) + z:x", "where": "x != 0"},
    ],
)
def test_a_column_that_is_read_as_numbers_and_as_levels_gives_both(load, monkeypatch, options):
    monkeypatch.setattr(source, "BLOCK_BYTES", 256)
    chance = random.Random(0)
    rows = [(chance.choice([2, 1, 0, 3, ""]), chance.random(), chance.random()) for _ in range(500)]
    shard = load("x,z,y\n" + "".join(f"{x},{z},{y}\n" for x, z, y in rows), **options)
    kept = [row for row in rows if row[0]]
    assert shard.target.tolist() == [y for _, _, y in kept]
    assert shard.features[:, :3].tolist() == [[x == level for level in (1, 2, 3)] for x, _, _ in kept]
