"""Reads a sheet of an Excel or OpenDocument workbook. Its cells keep their types."""

import contextlib
import csv
import io
import itertools
import json
import os
import re
import subprocess
import sys
import zipfile
import zlib
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import msgpack
import numpy as np

from daeron_node.data.budget import check_cells, check_unpacked_size, memory_in_words, usable_memory
from daeron_node.data.columns import from_objects
from daeron_node.data.numerals import NumberReader
from daeron_node.data.selection import Selection
from daeron_node.data.settle import settle
from daeron_node.data.table import Field, Table
from daeron_node.data.text.body import Body
from daeron_node.data.text.layout import find_layout
from daeron_node.errors import InputError
from daeron_node.extras import require
from daeron_node.protocol.names import listed, quoted

_EXPORTER = os.path.join(os.path.dirname(__file__), "sheet_export.py")
_NO_ARCHIVE = (zipfile.BadZipFile, zlib.error, ValueError, RuntimeError, EOFError)
_HEAD_ROWS = 200
_OBJECT_WORDS = 8  # of memory, for a cell while it is a Python object
# A formula with no stored result, or with the 0 that some programs store in its place.
_UNCOMPUTED = re.compile(
    rb'<c r="([A-Z]+)(\d+)"(?![^>]*t="str")[^>]*><f(?:[^>]*/>|[^>]*>[^<]*</f>)(?:<v ?/>|<v>0?</v>)?</c>'
)


def read_workbook(file: io.BufferedReader, selection: Selection) -> Table:
    require("python_calamine", "excel", "a workbook")
    size = os.fstat(file.fileno()).st_size
    with contextlib.suppress(*_NO_ARCHIVE), zipfile.ZipFile(file) as archive:
        size = sum(member.file_size for member in archive.infolist())
    check_unpacked_size(size)
    # calamine aborts its process when it runs out of memory, as one cell in a sheet's far corner makes it.
    request = {"sheet": selection.options.sheet, "memory": usable_memory() // 2}
    with (
        open(file.name, "rb") as content,
        subprocess.Popen(
            [sys.executable, "-P", _EXPORTER, json.dumps(request | {"path": list(map(str, sys.path))})],
            stdin=content,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
        ) as exporter,
    ):
        try:
            messages = msgpack.Unpacker(exporter.stdout)
            margin = _first_column(next(messages, None), selection)
            stored = _read_rows(messages, selection)
            if exporter.wait():
                raise InputError("the sheet can't be read to its end; save it as CSV")
        finally:
            exporter.kill()
    _check_formulas(file, stored, margin)
    return settle(stored, NumberReader(selection))


def _first_column(answer: dict[str, Any] | None, selection: Selection) -> int:
    """Of the sheet's cells in use. Raises InputError if the exporter has no rows to give."""
    if answer is None or answer.get("error", "").startswith("Cell limit exceeded"):
        raise InputError(
            f"the sheet spans too many cells for half of {memory_in_words()}; "
            "clear any stray cell far from the table, or save it as CSV"
        )
    if "error" in answer:
        raise InputError(
            f"the file is no readable workbook ({answer['error'][:200]!r}); save the table as CSV"
        )
    wanted = selection.options.sheet
    if wanted and answer["sheet"] is None:
        raise InputError(f"--sheet names {quoted(wanted)}, but the sheets are {listed(answer['sheets'])}")
    if not answer["start"]:
        raise InputError(f"the {'sheet' if wanted else 'workbook'} is empty")
    if not wanted and (others := [name for name in answer["sheets"] if name != answer["sheet"]]):
        selection.notify(
            f"read the sheet {quoted(answer['sheet'])}, not {listed(others, 6)}; --sheet names another"
        )
    return int(answer["start"][1])


def _shown(row: list[Any]) -> list[str]:
    """The cells as text, which serves only to find the header and the notes."""
    return [
        repr(it).removesuffix(".0") if type(it) is float else " ".join(str(it).splitlines()) for it in row
    ]


def _read_rows(rows: Iterator[list[Any]], selection: Selection) -> Table:
    first = selection.options.skip + 1
    rows = itertools.islice(rows, first - 1, None)
    head: list[list[Any]] = []
    filled = 0
    while filled < _HEAD_ROWS and (row := next(rows, None)) is not None:
        head.append(row)
        filled += any(row)
        check_cells(len(head), len(row) * _OBJECT_WORDS)
    csv.writer(text := io.StringIO(), lineterminator="\n").writerows(map(_shown, head))
    layout = find_layout(text.getvalue().split("\n")[:-1], first, selection, sep=",")
    cells: dict[Field, list[Any]] = {
        field: [] for field in selection.pick(layout.names, layout.naming_advice)
    }
    body = Body(layout, selection)
    lines: list[int] = []
    waiting: dict[int, list[Any]] = {}
    below_header = itertools.chain(head[layout.lines_before_data :], rows)
    for line, row in enumerate(below_header, first + layout.lines_before_data):
        if any(value != "" for value in row):
            waiting[line] = row
        for shown, number in zip(*body.rows([(line, _shown(row))]), strict=True):
            values = waiting.pop(number, shown)
            for field, column in cells.items():
                column.append(values[field.index] if shown[field.index] else None)
            lines.append(number)
        check_cells(len(lines), len(cells) * _OBJECT_WORDS)
    columns = {field: replace(from_objects(column, field), untyped=True) for field, column in cells.items()}
    return body.table(columns, np.array(lines, dtype=np.int64), "row")


def _check_formulas(file: io.BufferedReader, table: Table, margin: int) -> None:
    """A program that writes formulas leaves it to a spreadsheet to compute them."""
    suspects = {
        _letters(margin + field.index): (field, column.missing | all_zero)
        for field, column in table.columns.items()
        if (all_zero := column.levels is None and not column.values.any()) or column.missing.any()
    }
    if not suspects:
        return
    found = []
    with contextlib.suppress(*_NO_ARCHIVE), zipfile.ZipFile(file) as archive:
        for name in archive.namelist():
            if name.startswith("xl/worksheets/"):
                found += _UNCOMPUTED.findall(archive.read(name))
    rows = {line: row for row, line in enumerate(table.lines)}
    for letters, line in found:
        if letters in suspects and int(line) in rows:
            field, is_blank = suspects[letters]
            if is_blank[row := rows[int(line)]]:
                raise InputError(
                    f"{table.at(row, field)} holds a formula with no stored value; open the workbook in a "
                    "spreadsheet and save it, so that its formulas are computed"
                )


def _letters(place: int) -> bytes:
    """A column's name in a sheet: A, B, ..., Z, AA."""
    return (_letters(place // 26 - 1) if place >= 26 else b"") + bytes([ord("A") + place % 26])
