"""Parses the lines of a LIBSVM file."""

import math
import re
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from daeron_node.arrays import Floats, Integers
from daeron_node.data.bulk import plain_numbers
from daeron_node.errors import InputError
from daeron_node.protocol.schema import quoted

_PAIR = r"[0-9]{1,15}:[^\s:_,;]+"
LINE = re.compile(rf"\s*(?:([^\s:;,|]+)(?:\s+|$))?(?:qid:\d+(?:\s+|$))?((?:{_PAIR}(?:\s+|$))*+)")
MULTI_LABEL = re.compile(r"^-?\d+(?:\.\d+)?(?:, ?-?\d+(?:\.\d+)?)++(?=\s|$)")
_NUMERAL = b"0123456789+-.eE"


class Parsed(NamedTuple):
    labels: list[str]
    lines: Integers
    lengths: Integers  # each row's number of pairs
    indices: NDArray[Any]
    values: Floats


def parse_lines(text: str, first: int) -> Parsed:
    lines = {
        number: content
        for number, line in enumerate(text.split("\n")[:-1], first)
        if (content := line.partition("#")[0].strip())
    }
    labels, pairs, numbers = _parse_regular(lines) or _parse_singly(lines)
    lengths = np.array([row.count(":") for row in pairs], dtype=np.int64)
    indices = numbers[0::2].astype(np.int32 if numbers[0::2].max(initial=0) < 2**31 else np.int64)
    owners = np.repeat(list(lines), lengths)
    if ((np.diff(indices) <= 0) & (np.diff(owners) == 0)).any():
        order = np.lexsort((indices, owners))
        if (repeated := order[1:][(np.diff(indices[order]) == 0) & (np.diff(owners[order]) == 0)]).size:
            raise InputError(f"line {owners[repeated[0]]} has index {indices[repeated[0]]} twice")
    return Parsed(labels, np.array(list(lines), dtype=np.int64), lengths, indices, numbers[1::2].copy())


def _parse_regular(lines: dict[int, str]) -> tuple[list[str], list[str], Floats] | None:
    """What `_parse_singly` gives, if each line is a label and numeric pairs with single spaces between."""
    split = [line.partition(" ") for line in lines.values()]
    labels, pairs = [label for label, _, _ in split], [rest for _, _, rest in split]
    joined = "".join(row + " " for row in pairs if row).encode()
    is_alternating = joined.translate(None, _NUMERAL) == b": " * joined.count(b":")
    if not is_alternating or "".join(labels).encode().translate(None, _NUMERAL):
        return None
    numerals = joined.translate(bytes.maketrans(b": ", b"\n\n"))
    numbers = plain_numbers(numerals, np.flatnonzero(np.frombuffer(numerals, np.uint8) == ord("\n")))
    if numbers is None:
        return None
    indices = numbers[0::2]
    return (labels, pairs, numbers) if (np.floor(indices.clip(0, 1e15)) == indices).all() else None


def _parse_singly(lines: dict[int, str]) -> tuple[list[str], list[str], Floats]:
    """Each line's label and pairs, and all indices and values in turn."""
    labels, pairs, numbers = [], [], []
    for number, line in lines.items():
        if not (match := LINE.fullmatch(line)):
            raise InputError(f"line {number}: {_fault(line)}")
        labels.append(match[1] or "")
        pairs.append(match[2])
        numbers += [_value(word, number) for word in match[2].replace(":", " ").split()]
    return labels, pairs, np.array(numbers)


def _fault(line: str) -> str:
    if labels := MULTI_LABEL.match(line):
        return (
            f"the row has several labels, {quoted(labels[0])}, as in a multi-label LIBSVM file, but a model "
            "has one target; save one file for each label"
        )
    words = line.split()
    wrong = next((word for word in words[1:] if not re.fullmatch(_PAIR, word)), words[0])
    return f"{quoted(wrong)} is not LIBSVM's index:value; correct it, or pass --format csv for a table"


def _value(word: str, line: int) -> float:
    try:
        return math.nan if word in ("?", "NA") else float(word)
    except ValueError:
        raise InputError(f"line {line}: the value {quoted(word)} is not a number") from None
