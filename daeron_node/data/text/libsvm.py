"""Reads LIBSVM files: a label, then `index:value` pairs. Index i becomes the column `xi`."""

import math
import re
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from daeron_node.arrays import Floats, Integers
from daeron_node.data.budget import check_nonzeros, most_nonzeros
from daeron_node.data.numbered import attach_features, chosen_columns, column_number
from daeron_node.data.selection import Selection
from daeron_node.data.settle import table_of
from daeron_node.data.sparse import SparseRows
from daeron_node.data.table import Field, Table, TypedColumn
from daeron_node.data.text.bulk import plain_numbers
from daeron_node.data.text.source import Source
from daeron_node.errors import InputError
from daeron_node.limits import check_feature_count
from daeron_node.protocol.index_base import shift_to_model
from daeron_node.protocol.indices import distinct, locate
from daeron_node.protocol.names import quoted
from daeron_node.protocol.schema import Schema

_STATED_BASE = re.compile(r"# Column indices are (zero|one)-based")  # scikit-learn's comment
_PAIR = r"[0-9]{1,15}:[^\s:_,;]+"
LINE = re.compile(rf"\s*(?:([^\s:;,|]+)(?:\s+|$))?(?:qid:\d+(?:\s+|$))?((?:{_PAIR}(?:\s+|$))*+)")
MULTI_LABEL = re.compile(r"^-?\d+(?:\.\d+)?(?:, ?-?\d+(?:\.\d+)?)++(?=\s|$)")
_NUMERAL = b"0123456789+-.eE"


class Parsed(NamedTuple):
    labels: Integers  # as codes
    lines: Integers
    lengths: Integers  # each row's number of pairs
    indices: NDArray[Any]
    values: Floats


def looks_like_libsvm(head: list[str]) -> bool:
    lines = [text for line in head[:50] if (text := line.partition("#")[0].strip())]
    if not any(":" in line for line in lines):
        return False
    first = MULTI_LABEL.sub("0", lines[0]) if any(re.search(r"\s\d+:", line) for line in lines) else lines[0]
    # A first row of zeros is a bare label, which a one-word title is not.
    return bool(LINE.fullmatch(first) and (":" in first or re.fullmatch(r"[-+.\d]+", first)))


def read_libsvm(source: Source, selection: Selection) -> Table:
    options, model = selection.options, selection.model
    if options.text or (model and any(column.levels for column in model.columns)):
        raise InputError("a LIBSVM file holds only numbers, so it can't supply text columns")
    stated = next(filter(None, map(_STATED_BASE.match, source.head()[:10])), None)
    base = options.index_base or (str(int(stated[1] == "one")) if stated else "")
    rows, labels, lines, present = _read_rows(source, limited=not (model or options.columns))
    zero_based = bool(base) or 0 in present[:1]
    shift = -int(base or 0)
    if shift and 0 in present[:1]:
        shift = 0
        selection.notify("the file has index 0, so it counts from 0")
    if model:
        shift += shift_to_model(present + shift, zero_based, 0, model, options.index_base)
    numbers, schema = chosen_columns(
        present + shift, Schema("", (), sparse=True, zero_based=zero_based), selection
    )
    if model and len(unknown := present[locate(present + shift, numbers) < 0]) > len(selection.terms):
        selection.notify(f"passed over {len(unknown):,} indices that the model lacks, such as {unknown[0]}")
    terms = [
        selection.field(role, name, column_number(name) - shift) for role, name in selection.terms.items()
    ]
    columns: dict[Field, Any] = {field: rows.column(field.index) for field in terms}
    if selection.wants_target:
        columns[selection.field("target", options.target or "label", -1)] = labels
    table = table_of(columns, selection, lines, "line")
    return attach_features(table, rows.select(numbers - shift), numbers, schema, selection)


def _read_rows(source: Source, limited: bool) -> tuple[SparseRows, TypedColumn, Integers, Integers]:
    """Every row, the label and the line of each, and the indices that occur."""
    parts: list[Parsed] = []
    spellings: dict[str, int] = {}
    present, counted, uncounted, stored = np.zeros(0, dtype=np.int64), 0, 0, 0
    while text := source.take():
        check_nonzeros(source.count_ahead(b":\n", stored, most_nonzeros()))
        parts.append(part := _parse_lines(text, source.line, spellings))
        source.line += text.count("\n")
        check_nonzeros(stored := stored + len(part.values) + len(part.lines))
        if (uncounted := uncounted + len(part.values)) > max(len(present) // 2, 2**18):
            present = distinct(present, *(part.indices for part in parts[counted:]))
            counted, uncounted = len(parts), 0
            check_feature_count(len(present) * limited)
    if not spellings:
        raise InputError("there are no rows of data")
    present = distinct(present, *(part.indices for part in parts[counted:]))
    whole = Parsed(*map(np.concatenate, zip(*parts, strict=True)))
    rows = SparseRows(np.append(0, np.cumsum(whole.lengths)), whole.indices, whole.values)
    return rows, TypedColumn.of_codes(whole.labels, list(spellings), untyped=True), whole.lines, present


def _parse_lines(text: str, first: int, spellings: dict[str, int]) -> Parsed:
    """A new label is added to `spellings`, with its code."""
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
    codes = np.array([spellings.setdefault(label, len(spellings)) for label in labels], dtype=np.int64)
    return Parsed(codes, np.array(list(lines), dtype=np.int64), lengths, indices, numbers[1::2].copy())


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
