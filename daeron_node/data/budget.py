"""Refuses a table that would not fit in memory, before it is built."""

import functools

from daeron_node.errors import InputError
from daeron_node.limits import MAX_CELLS, MAX_NONZEROS
from daeron_node.system import memory_limits

_ALWAYS_FITS = 2**22  # cells, or half as many non-zeros
_PEAK_BYTES = 48  # for each non-zero, while the rows are read and dealt out
_SPREAD = "spread the rows over more machines"


@functools.cache
def usable_memory() -> int:
    """The least of the machine's memory and of every cap on this process, in bytes."""
    return min((limit for limit in memory_limits() if limit > 0), default=2**62)


def memory_in_words() -> str:
    return f"the {usable_memory() / 2**30:.1f} GiB that this process may use"


def most_cells() -> int:
    """Half of the memory, since reading and fitting each need room for a second copy."""
    return max(min(MAX_CELLS, usable_memory() // 16), _ALWAYS_FITS)


def check_cells(rows: int, features: int, cause: str = "") -> None:
    if (cells := rows * features) > _ALWAYS_FITS and cells > most_cells():
        limit = f"the limit of {MAX_CELLS:,} cells on one node"
        raise InputError(
            f"{rows:,} rows of {features:,} features{cause} need {8 * cells / 2**30:.1f} GiB, "
            f"past {limit if cells > MAX_CELLS else 'half of ' + memory_in_words()}; "
            f"use fewer columns (--columns, --drop) or {_SPREAD}"
        )


def most_nonzeros() -> int:
    return max(min(MAX_NONZEROS, usable_memory() // _PEAK_BYTES), _ALWAYS_FITS // 2)


def check_nonzeros(count: int) -> None:
    """A row's label counts as one of its non-zeros."""
    if count > (most := most_nonzeros()):
        where = "on one node" if most == MAX_NONZEROS else f"that fit in {memory_in_words()}"
        raise InputError(
            f"the data has {count:,} non-zeros or more, past the limit of {most:,} {where}; {_SPREAD}"
        )


def most_unpacked_bytes() -> int:
    return usable_memory() // 4


def check_unpacked_size(size: int) -> None:
    """For what a library unpacks at once, before its cells can be counted."""
    if size > most_unpacked_bytes():
        raise InputError(
            f"the file's content takes {size / 2**30:.1f} GiB, past the limit of a quarter of "
            f"{memory_in_words()}; {_SPREAD}"
        )
