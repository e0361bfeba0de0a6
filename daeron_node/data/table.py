"""Named, typed columns: what every file and every frame is read as."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from daeron_node.arrays import Floats, Integers
from daeron_node.data.cells import Missing
from daeron_node.data.options import Notify, ReadOptions
from daeron_node.data.sparse import SparseRows
from daeron_node.errors import InputError
from daeron_node.protocol.names import quoted
from daeron_node.protocol.schema import Schema

Mask = NDArray[np.bool_]


@dataclass(frozen=True, eq=False)
class Field:
    """A column that is asked for, and as what."""

    name: str
    index: int  # its place in the file
    # "feature", "target", or one of ROW_TERMS. A formula or a filter reads each "input". What a formula makes
    # of them may also be a "shift", which is its offset, or a "factor", which is only in interactions.
    role: str
    kind: str  # "number", "text", "label", or "" for whatever the file holds
    missing: Missing
    unlabelled: bool = False  # the codes are meant, and not their labels
    known_levels: tuple[str, ...] = ()  # those of the model that is to be applied
    use: str | None = None  # the kind that a formula or a filter asks for, if one reads or made the column
    takes_dates: bool = False  # as text, though it isn't asked for as levels

    @classmethod
    def of_term(cls, name: str, role: str, kind: str) -> "Field":
        return cls(name, -1, role, kind, Missing(ReadOptions()), use=kind)

    @property
    def wants_levels(self) -> bool:
        return self.kind in ("text", "label")

    @property
    def way_out(self) -> str:
        if self.use is not None:
            return "leave it out of the formula or the filter"
        if self.role == "feature":
            return f"leave it out with --drop {quoted(self.name)}"
        return f"choose another --{self.role}"

    def unusable(self, content: str) -> InputError:
        return InputError(
            f"column {quoted(self.name)} holds {content}; turn them into numbers, or {self.way_out}"
        )


@dataclass(frozen=True, eq=False)
class TypedColumn:
    """Numbers, or codes that are indices into `levels`. A missing cell's code is -1.

    As a reader gives it, the numbers have their stored type and the levels are any values. In a `Table`, the
    numbers are float64 with NaN where they are missing, and the levels are distinct texts that all occur.
    """

    values: NDArray[Any]
    missing: Mask
    levels: Sequence[Any] | None = None
    order: Sequence[Any] = ()  # the file's own order of the levels, those that no row has included
    labels: Mapping[float, str] = field(default_factory=dict)  # of numbers, as in Stata
    categorical: bool = False  # the file says that these are levels, whatever they look like
    untyped: bool = False  # its text was typed in or printed, so NA stands for a missing cell

    @classmethod
    def of_codes(cls, codes: NDArray[Any], levels: Sequence[Any], **traits: Any) -> "TypedColumn":
        return cls(codes, codes < 0, levels, **traits)

    def recoded(self, places: Iterable[int], levels: Sequence[Any]) -> "TypedColumn":
        """`places` has the index among the new levels of each old one, or -1 to make it missing."""
        codes = np.array([*places, -1], dtype=np.int32)[self.values]
        return replace(self, values=codes, missing=codes < 0, levels=levels)

    def keeping(self, kept: Sequence[bool] | Mask) -> "TypedColumn":
        """With only the marked levels. The rows of the others become missing."""
        if all(kept):
            return self
        levels = [level for level, stays in zip(self.levels or (), kept, strict=True) if stays]
        return self.recoded(np.where(kept, np.cumsum(kept) - 1, -1).tolist(), levels)

    def take(self, rows: Mask | slice) -> "TypedColumn":
        """Some rows, with only the levels that they have."""
        part = replace(self, values=self.values[rows], missing=self.missing[rows])
        if self.levels is None:
            return part
        return part.keeping(np.bincount(part.values + 1, minlength=len(self.levels) + 1)[1:] > 0)

    def first_row(self, level: Any) -> int:
        return int(np.argmax(self.values == list(self.levels or ()).index(level)))


@dataclass(frozen=True, eq=False)
class Table:
    """The features come first, then the row terms, then the target."""

    columns: dict[Field, TypedColumn]
    lines: Integers | range  # what messages call each row
    notify: Notify
    unit: str = "row"  # or "line"
    units: tuple[tuple[str, str], ...] = ()  # a column's name, and the currency sign that its cells carried
    sparse: tuple[SparseRows, Schema] | None = None  # features that are held apart, and their names
    array: Floats | None = None  # the features x0, x1 and so on, if they need no closer look
    total_labels: Mapping[int, str] = field(default_factory=dict)  # by line: a cell such as "East Total"
    is_array: bool = False  # its columns had places and no names
    interactions: tuple[tuple[Field, ...], ...] = ()
    undecided_rows: int = 0  # left out since a cell that the filter needs is missing

    @property
    def rows(self) -> int:
        return len(self.lines)

    def with_role(self, role: str) -> dict[Field, TypedColumn]:
        return {field: column for field, column in self.columns.items() if field.role == role}

    def at(self, row: int, field: Field) -> str:
        return f"{self.unit} {self.lines[row]}, column {quoted(field.name)}"

    def incomplete(self) -> Mask:
        gaps = np.zeros(self.rows, dtype=np.bool_)
        for column in self.columns.values():
            gaps |= column.missing
        if self.sparse:
            features, _ = self.sparse
            gaps[features.row_of(np.flatnonzero(np.isnan(features.values)))] = True
        return gaps

    def take(self, rows: Mask) -> "Table":
        return replace(
            self,
            columns={field: column.take(rows) for field, column in self.columns.items()},
            lines=np.asarray(self.lines)[rows],
            array=None if self.array is None else self.array[rows],
            sparse=self.sparse and (self.sparse[0].keep(rows), self.sparse[1]),
        )
