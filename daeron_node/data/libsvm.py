"""Reads LIBSVM files: a label, then `index:value` pairs. Index i becomes the column `xi`."""

import math
import re
from typing import NamedTuple

import numpy as np

from daeron_node.arrays import Floats, Integers
from daeron_node.data.budget import check_cells
from daeron_node.data.fields import Field
from daeron_node.data.selection import Selection
from daeron_node.data.source import Source
from daeron_node.data.table import Table
from daeron_node.errors import InputError
from daeron_node.protocol.schema import check_feature_count, name_key, quoted

_PAIR = r"[0-9]{1,15}:[^\s:_,;]+"
_LINE = rf"\s*(?:([^\s:;,|]+)(?:\s+|$))?(?:qid:\d+(?:\s+|$))?((?:{_PAIR}(?:\s+|$))*+)"


class _Entries(NamedTuple):
    lines: list[int]
    labels: list[str]
    rows: Integers
    indices: Integers
    values: Floats


def looks_like_libsvm(head: list[str]) -> bool:
    lines = [text for line in head[:50] if (text := line.partition("#")[0].strip())]
    if not any(":" in line for line in lines) or not re.fullmatch(_LINE, lines[0]):
        return False
    # A first row of zeros is a bare label, which a one-word title is not.
    return ":" in lines[0] or re.fullmatch(r"[-+.\d]+", lines[0]) is not None


def read_libsvm(source: Source, selection: Selection) -> Table:
    options, model = selection.options, selection.model
    if options.text or (model and any(column.levels for column in model.columns)):
        raise InputError("a LIBSVM file holds only numbers, so it can't supply text columns")
    wanted = [column.name for column in model.columns] if model else options.columns
    chosen = [_index_of(name) for name in wanted] if wanted else None
    dropped = set() if model else {_index_of(name) for name in options.drop}
    blocks: list[_Entries] = []
    present: set[int] = set()
    rows = 0
    while text := source.take():
        lines = text.split("\n")[:-1]
        blocks.append(_parse(lines, source.line))
        source.line += len(lines)
        rows += len(blocks[-1].lines)
        present.update(blocks[-1].indices.tolist())
        width = len(present) - len(dropped & present) if chosen is None else len(chosen)
        check_feature_count(width)
        check_cells(rows, width, ", held dense,")
    indices = [index for index in dict.fromkeys(chosen or sorted(present)) if index not in dropped]
    if not indices:
        raise InputError("the file has no features")
    if model and (unknown := present.difference(indices)):
        selection.notify(f"passed over {len(unknown):,} indices that the model lacks, such as {min(unknown)}")
    fields = [Field(f"x{index}", place, "number") for place, index in enumerate(indices)]
    if selection.wants_target:
        fields.append(Field(options.target or "label", len(fields), options.target_kind, is_target=True))
    table = Table(fields, selection)
    table.sparse = True
    order = np.argsort(indices)
    ascending = np.array(indices)[order]
    for entries in blocks:
        block = np.zeros((len(entries.lines), len(fields)))
        nearest = np.minimum(np.searchsorted(ascending, entries.indices), len(indices) - 1)
        used = ascending[nearest] == entries.indices
        block[entries.rows[used], order[nearest[used]]] = entries.values[used]
        if fields[-1].coded:
            block[:, -1] = [fields[-1].code(label, table.missing) for label in entries.labels]
        elif fields[-1].is_target:
            block[:, -1] = table.numbers(fields[-1], entries.labels, entries.lines)
        table.add_block(block, entries.lines)
    return table


def _index_of(name: str) -> int:
    if not re.fullmatch(r"x[0-9]{1,15}", name_key(name)):
        raise InputError(f"a LIBSVM file has no column {quoted(name)}: its columns are x1, x2 and so on")
    return int(name_key(name)[1:])


def _parse(lines: list[str], first: int) -> _Entries:
    pattern = re.compile(_LINE)
    numbers, labels, pairs = [], [], []
    for number, line in enumerate(lines, first):
        if text := line.partition("#")[0].strip():
            match = pattern.fullmatch(text)
            if not match:
                words = text.split()
                wrong = next((word for word in words[1:] if not re.fullmatch(_PAIR, word)), words[0])
                raise InputError(
                    f"line {number}: {quoted(wrong)} is not LIBSVM's index:value; "
                    "correct it, or pass --format csv if the file is a table"
                )
            numbers.append(number)
            labels.append(match[1] or "")
            pairs.append(match[2])
    rows = np.repeat(np.arange(len(pairs)), np.array([text.count(":") for text in pairs], dtype=np.int64))
    words = " ".join(pairs).replace(":", " ").split()
    indices = np.array(list(map(int, words[0::2])), dtype=np.int64)
    try:
        values = list(map(float, words[1::2]))
    except ValueError:
        values = [_value(word, numbers[row]) for word, row in zip(words[1::2], rows, strict=True)]
    order = np.lexsort((indices, rows))
    if (repeated := order[1:][(np.diff(indices[order]) == 0) & (np.diff(rows[order]) == 0)]).size:
        raise InputError(f"line {numbers[rows[repeated[0]]]} has index {indices[repeated[0]]} twice")
    return _Entries(numbers, labels, rows, indices, np.array(values))


def _value(word: str, line: int) -> float:
    try:
        return math.nan if word in ("?", "NA") else float(word)
    except ValueError:
        raise InputError(f"line {line}: the value {quoted(word)} is not a number") from None
