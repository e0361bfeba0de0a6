"""A table is no prose: a few signs among digits must be enough to tell its encoding."""

import random

import pytest

from daeron_node.decoding import decoded

WESTERN = ["Malmö", "µg/L", "°C", "€", "São Paulo", "±", "Größe", "é", "½", "“a”", "£", "Ã", "m²", "BMI"]
OTHERS = ["北京", "Москва", "😀", "Łódź"]


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "cp1252", "utf-16", "utf-16-le", "utf-16-be", "utf-32"]
)
def test_random_small_tables_come_back_as_they_were_written(encoding):
    chance = random.Random(encoding)
    for _ in range(100):
        words = chance.sample(WESTERN + OTHERS * (encoding != "cp1252"), 3)
        rows = [
            [chance.choice([*words, "7"]), f"{chance.gauss(0, 9):.2f}"] for _ in range(chance.randint(1, 30))
        ]
        separator, line_end = chance.choice(",;\t"), chance.choice(["\n", "\r\n"])
        text = "".join(separator.join(row) + line_end for row in [[words[0], "y"], *rows])
        assert decoded(text.encode(encoding)) == text


def test_random_bytes_are_no_text():
    assert decoded(random.Random(0).randbytes(300)) is None


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-32"])
def test_text_that_is_cut_within_a_character_is_refused_and_not_patched(encoding):
    assert decoded("target = 'Größe'\nevent = 'é".encode(encoding)[:-1]) is None
