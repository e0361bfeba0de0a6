"""The names by which the flags refer to a table's columns."""

import itertools
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from daeron_node.data.cells import clean_text
from daeron_node.data.selection import Selection
from daeron_node.errors import InputError
from daeron_node.limits import check_column_count
from daeron_node.protocol.index_base import shift_to_model
from daeron_node.protocol.names import listed, name_key, quoted
from daeron_node.protocol.schema import column_count, column_numbers


def column_names(keys: Sequence[Any], selection: Selection) -> list[str]:
    """Of a frame's keys, among which None is a column that is left out."""
    width, model = len(keys), None if selection.formula else selection.model
    check_column_count(width // 2)
    # A frame made from an array has the keys 0, 1, 2 and so on.
    if not selection.options.names and list(keys) != list(range(width)):
        return distinct_names(["" if key is None else str(key) for key in keys], selection)
    is_unnamed_for_model = model and not (model.sparse or selection.terms or selection.options.names)
    if model and is_unnamed_for_model and width != len(selection.model_columns) > 0:
        expected = model.width or column_count(model)
        raise InputError(f"the model takes {expected:,} columns, but X has {width:,}")
    return names_by_place(width, selection)


def names_by_place(width: int, selection: Selection) -> list[str]:
    """For columns that have none of their own: --names, the model's, or x0, x1 and so on."""
    options, model, first = selection.options, selection.model, 0
    if options.names:
        if len(options.names) != width:
            raise InputError(f"there are {len(options.names):,} names for {width:,} columns")
        return distinct_names(options.names, selection)
    if model and not selection.formula:
        if width == column_count(model) and not selection.terms and model.width in (0, width):
            return [column.name for column in selection.model_columns]
        if model.width and width != model.width and not selection.terms:
            raise InputError(f"the model takes {model.width:,} columns, but the data has {width:,}")
        if model.sparse and (numbers := column_numbers(model)) is not None and numbers.max() <= width:
            first = shift_to_model(np.arange(width), True, width, model, options.index_base)
    names = [f"x{index}" for index in range(first, first + width)]
    if names and selection.wants_target and name_key(options.target) in ("", "y"):
        names[-1] = "y"
    return names


def distinct_names(written: Sequence[str], selection: Selection) -> list[str]:
    """The names without padding, and with repeats numbered: a, a.1, a.2."""
    names = list(map(clean_text, written))
    taken, renamed = set(names), []
    numbers: dict[str, Iterator[int]] = {}
    for place, name in enumerate(names):
        if not name or name not in numbers:
            numbers[name] = itertools.count(1)
        elif selection.wants_target and name_key(name) == name_key(selection.options.target):
            raise InputError(f"two columns have the target's name, {quoted(name)}; rename one")
        else:
            names[place] = next(new for number in numbers[name] if (new := f"{name}.{number}") not in taken)
            renamed.append(names[place])
    if renamed:
        selection.notify(f"columns that repeat an earlier name are called {listed(renamed, 6)}")
    return names
