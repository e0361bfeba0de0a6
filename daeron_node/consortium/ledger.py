"""The rows behind a site's earlier results, so that no later one differs from them by just a few.

An entry holds a hash of each row, over the columns that its result used. To compare, today's rows under
today's filter are hashed over those same columns. So a filter and a changed file count alike, and neither
the rows' order nor a column that the result never used counts at all.
"""

import hashlib
import json
from collections.abc import Iterator, Sequence
from functools import cache
from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from daeron_node.arrays import Floats
from daeron_node.consortium.rows import Choice, SiteRows
from daeron_node.data.table import TypedColumn
from daeron_node.errors import InputError

FORMAT = 1
# The chosen rows; those of them that are complete; and the latter with what is held out of each.
COMPARISONS = 3
Hashes = NDArray[np.uint64]


class Store(Protocol):
    def __iter__(self) -> Iterator[str]: ...
    def __getitem__(self, name: str) -> bytes: ...
    def __setitem__(self, name: str, content: bytes) -> None:
        """It outlasts a crash, whole or not at all."""


class Entry(NamedTuple):
    columns: Sequence[str]
    source: str  # a digest of the file and the choice of rows, which spares most comparisons
    rows: Sequence[str]  # where the hashes are stored, for each of the comparisons that applies


class Ledger:
    """The sites number their entries alike. One that was stopped before it wrote an entry has a gap."""

    def __init__(self, store: Store) -> None:
        """Raises InputError if it is damaged."""
        self.store = store
        self.entries = {
            int(it[:-5]): self._read(it) for it in store if it.endswith(".json") and it[:-5].isdecimal()
        }

    def __len__(self) -> int:
        return max(self.entries, default=-1) + 1

    def _read(self, name: str) -> Entry:
        try:
            record = json.loads(self.store[name])
            if record["format"] > FORMAT:
                raise InputError(f"the ledger's {name} has format {record['format']}; upgrade daeron")
            entry = Entry._make(record[field] for field in Entry._fields)
        except InputError:
            raise
        except (ValueError, KeyError, TypeError):
            raise _damaged(name) from None
        return entry

    def _hashes(self, name: str) -> Hashes:
        try:
            content = self.store[name]
        except KeyError:
            raise _damaged(name) from None
        if _name_of(content) != name:
            raise _damaged(name)
        return np.frombuffer(content, "<u8")

    def add(self, number: int, rows: SiteRows, columns: Sequence[str], choice: Choice) -> None:
        def stored(hashes: Hashes) -> str:
            content = hashes.astype("<u8", copy=False).tobytes()
            self.store[name := _name_of(content)] = content
            return name

        columns, source = sorted(columns), _source(rows, choice)
        entry = next(
            (it for it in self.entries.values() if (it.columns, it.source) == (columns, source)), None
        )
        if entry is None:
            entry = Entry(columns, source, list(map(stored, row_hashes(rows, columns, choice))))
        self.store[f"{number:06}.json"] = json.dumps({"format": FORMAT, **entry._asdict()}).encode() + b"\n"
        self.entries[number] = entry

    def differences(self, count: int, rows: SiteRows, choice: Choice) -> Floats:
        """For each of `count` entries and each comparison, the rows that differ."""

        @cache
        def differing(names: tuple[str, ...], columns: tuple[str, ...]) -> list[int]:
            return list(map(_rows_apart, map(self._hashes, names), row_hashes(rows, columns, choice)))

        found, source = np.zeros((count, COMPARISONS)), _source(rows, choice)
        for number, entry in self.entries.items():
            if entry.source != source and rows.fields.keys() >= set(entry.columns):
                apart = differing(tuple(entry.rows), tuple(entry.columns))
                found[number, : len(apart)] = apart
        return found.ravel()


def _damaged(name: str) -> InputError:
    return InputError(f"the ledger's {name} is damaged or gone; restore the folder from a backup")


def _name_of(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:32] + ".rows"


def _source(rows: SiteRows, choice: Choice) -> str:
    held = b"" if choice.held is None else choice.held.tobytes()
    return hashlib.sha256(rows.digest + choice.chosen.tobytes() + held).hexdigest()


def row_hashes(rows: SiteRows, columns: Sequence[str], choice: Choice) -> list[Hashes]:
    """For each comparison that applies, sorted. They never leave the site."""
    hashes = np.zeros(len(rows), dtype=np.uint64)
    for name in columns:
        _absorb(hashes, _bits(rows[name]))
    used = choice.chosen & rows.complete(columns)
    found = [np.sort(hashes[choice.chosen]), np.sort(hashes[used])]
    if choice.held is not None:
        _absorb(hashes, (choice.held + 0.0).view(np.uint64))
        found.append(np.sort(hashes[used]))
    return found


def _bits(column: TypedColumn) -> Hashes:
    if column.levels is None:
        bits: Hashes = (column.values + 0.0).view(np.uint64)  # adding 0 makes one number of -0 and 0
    else:
        digests = b"".join(hashlib.sha256(level.encode()).digest()[:8] for level in column.levels)
        bits = np.frombuffer(digests, "<u8").take(column.values)
    bits[column.missing] = 1
    return bits


def _absorb(hashes: Hashes, bits: Hashes) -> None:
    hashes ^= bits
    hashes ^= hashes >> np.uint64(32)
    hashes *= np.uint64(0x9E3779B97F4A7C15)
    hashes ^= hashes >> np.uint64(29)


def _rows_apart(before: Hashes, after: Hashes) -> int:
    """A corrected row is one that left and one that came, and counts once."""
    values, counts = np.unique(before, return_counts=True)
    still = np.searchsorted(after, values, "right") - np.searchsorted(after, values, "left")
    return max(len(before), len(after)) - int(np.minimum(counts, still).sum())
