"""Lays typed columns out as a design matrix, for a fit and for a prediction alike."""

import importlib.util
from collections.abc import Sequence

import numpy as np

from daeron_node.arrays import Floats
from daeron_node.data.budget import check_cells
from daeron_node.data.cells import loose_key
from daeron_node.data.sparse import SparseRows
from daeron_node.data.table import Mask, TypedColumn
from daeron_node.errors import InputError
from daeron_node.extras import how_to_install
from daeron_node.model.design import Design
from daeron_node.protocol.names import level_key

# Cells of one-hot blocks. Between these, they are written out unless that would double the table.
_SMALL_ONE_HOT, _LARGE_ONE_HOT = 2**20, 2**24
_SMALL_SPARSE = 2**18  # cells that aren't worth SciPy's import
_BLOCK_CELLS = 2**15  # a block that fits the processor's cache is filled column by column much sooner


def with_levels(column: TypedColumn, levels: Sequence[str]) -> TypedColumn:
    """The column with a schema's levels. A row is missing if its level is not one of them, or nearly one."""
    exact = {level: place for place, level in enumerate(levels)}
    near: dict[str, int] = {}
    if not exact.keys() >= set(column.levels or ()):
        for place, level in enumerate(levels):
            key = level_key(loose_key(level))
            near[key] = -1 if key in near else place
    places = (
        exact[level] if level in exact else near.get(level_key(loose_key(level)), -1)
        for level in column.levels or ()
    )
    return column.recoded(places, levels)


def design_matrix(columns: Sequence[TypedColumn], rows: Mask) -> Floats | Design:
    """The marked rows, which must be complete, with a feature for each numeric column and for each level."""
    widths = [1 if column.levels is None else len(column.levels) for column in columns]
    starts = np.cumsum([0, *widths])
    numeric = [place for place, column in enumerate(columns) if column.levels is None]
    text = [place for place, column in enumerate(columns) if column.levels is not None]
    count, width = int(np.count_nonzero(rows)), int(starts[-1])
    most_one_hot = _SMALL_ONE_HOT if width > 2 * len(columns) else _LARGE_ONE_HOT
    if count * (width - len(numeric)) <= most_one_hot:
        return _written_out(columns, rows, starts.tolist())
    from daeron_node.model.coded_design import CodedDesign

    numbers = _written_out([columns[place] for place in numeric], rows, range(len(numeric) + 1))
    codes = np.array([starts[place] + columns[place].values[rows] for place in text], dtype=np.int64)
    return CodedDesign(numbers, starts[numeric], codes, width)


def _written_out(columns: Sequence[TypedColumn], rows: Mask, starts: Sequence[int]) -> Floats:
    matrix = np.empty((np.count_nonzero(rows), starts[-1]))
    step, done = max(_BLOCK_CELLS // max(starts[-1], 1), 1024), 0
    for first in range(0, len(rows), step):
        span = slice(first, first + step)
        kept = slice(None) if rows[span].all() else rows[span]
        block = matrix[done : (done := done + int(np.count_nonzero(rows[span])))]
        for column, start in zip(columns, starts, strict=False):
            values = column.values[span][kept]
            if column.levels is None:
                block[:, start] = values
            else:
                block[:, start : start + len(column.levels)] = 0.0
                block[np.arange(len(block)), start + values] = 1.0
    return matrix


def sparse_design(rows: SparseRows, width: int) -> Floats | Design:
    """An array where that is small or mostly filled, or where SciPy is missing."""
    if rows.rows * width <= max(_SMALL_SPARSE, 2 * len(rows.values)):
        return rows.dense(width)
    if importlib.util.find_spec("scipy") is None:
        try:
            check_cells(rows.rows, width, ", held dense,")
        except InputError as error:
            raise InputError(f"{error}. With SciPy they stay sparse: {how_to_install('sparse')}") from None
        return rows.dense(width)
    from daeron_node.model.sparse_design import SparseDesign

    return SparseDesign(*rows, width)
