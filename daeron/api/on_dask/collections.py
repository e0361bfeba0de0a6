"""Tells Dask's collections from other tables, and applies a function to their partitions."""

import sys
from collections.abc import Callable
from typing import Any

import numpy as np

from daeron_node.errors import InputError


def is_lazy(data: Any) -> bool:
    """Whether it is a Dask array, frame or series."""
    return "dask" in sys.modules and hasattr(data, "__dask_graph__") and hasattr(data, "npartitions")


def client_for(data: Any) -> Any:
    """The running `distributed` client if the data is Dask's, or else None."""
    if not is_lazy(data) or "distributed" not in sys.modules:
        return None
    try:
        return sys.modules["distributed"].get_client()
    except ValueError:
        return None


def in_whole_rows(data: Any) -> Any:
    """So that each of an array's blocks has all its columns."""
    is_cut_across = hasattr(data, "numblocks") and data.ndim == 2 and data.numblocks[1] > 1
    return data.rechunk({1: -1}) if is_cut_across else data


def aligned(values: Any, data: Any, role: str) -> Any:
    """One value for each row of `data`, as a collection whose partitions go with those of `data`."""
    import dask.array

    chunks = data.chunks[0] if hasattr(data, "chunks") else (np.nan,)
    if not np.isnan(chunks).any() and not hasattr(values, "map_partitions"):
        array = dask.array.asarray(values if is_lazy(values) else np.asarray(values))
        if array.shape == (sum(chunks),):
            return array.rechunk((chunks,))
    if not is_lazy(values) or values.ndim != 1 or values.npartitions != data.npartitions:
        raise InputError(f"{role} must have one value for each row, in the same partitions as the data")
    return values


def for_each_partition(
    function: Callable[..., Any], data: Any, dtype: Any, width: int = 0, **terms: Any
) -> Any:
    """A lazy array of the function's values, or for a frame a series or a frame with its index.

    The function gives a number for each row, or `width` of them. `terms` hold a value for each row.
    """
    data = in_whole_rows(data)
    given = {role: aligned(values, data, role) for role, values in terms.items() if values is not None}
    roles = tuple(given)

    def apply(part: Any, *values: Any) -> Any:
        if not len(part):
            return np.zeros((0, width) if width else 0, dtype)
        return function(part, **dict(zip(roles, values, strict=True)))

    if hasattr(data, "map_partitions"):
        import dask.dataframe.utils
        import pandas as pd

        def labelled(part: Any, *values: Any) -> Any:
            found = apply(part, *values)
            return pd.DataFrame(found, part.index) if width else pd.Series(found, part.index, found.dtype)

        nothing = dask.dataframe.utils.make_meta(data)
        return data.map_partitions(labelled, *given.values(), meta=labelled(nothing))
    import dask.array

    terms_by_row = [item for values in given.values() for item in (values, "i")]
    return dask.array.blockwise(
        apply,
        "ik" if width else "i",
        data,
        "ij",
        *terms_by_row,
        new_axes={"k": width} if width else None,
        concatenate=True,
        meta=np.zeros((0, 0) if width else 0, dtype),
    )


def as_array(data: Any) -> Any:
    """A Dask array of whole rows, whose blocks' lengths are known."""
    if hasattr(data, "to_dask_array"):
        return data.to_dask_array(lengths=True)
    return in_whole_rows(data.compute_chunk_sizes() if np.isnan(data.shape[0]) else data)


def by_value(function: Callable[[Any], Any], values: Any, dtype: Any) -> Any:
    """An elementwise function of a NumPy array, or lazily of a Dask array."""
    return values.map_blocks(function, meta=np.zeros(0, dtype)) if is_lazy(values) else function(values)
