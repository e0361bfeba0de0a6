"""Refuses a table that would not fit in memory, before it is built."""

import contextlib
import functools
import os

from daeron_node.errors import InputError
from daeron_node.limits import MAX_CELLS

_ALWAYS_FITS = 2**22  # cells


def check_cells(rows: int, features: int, cause: str = "") -> None:
    cells = rows * features
    if cells <= _ALWAYS_FITS:
        return
    if cells > MAX_CELLS:
        bound = f"the limit of {MAX_CELLS:,} cells on one node"
    elif 8 * cells > usable_memory() / 2:  # reading and fitting each need room for a second copy
        bound = f"half of the {usable_memory() / 2**30:.1f} GiB that this process may use"
    else:
        return
    raise InputError(
        f"{rows:,} rows of {features:,} features{cause} need {8 * cells / 2**30:.1f} GiB, past {bound}; "
        "use fewer columns (--columns, --drop) or spread the rows over more machines"
    )


@functools.cache
def usable_memory() -> int:
    """The least of the machine's memory, the container's and the process's own cap, in bytes."""
    bounds = [2**62]
    with contextlib.suppress(AttributeError, OSError, ValueError):
        bounds.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    with contextlib.suppress(OSError, ValueError), open("/sys/fs/cgroup/memory.max", "rb") as file:
        bounds.append(int(file.read()))
    with contextlib.suppress(ImportError):
        import resource

        bounds.append(resource.getrlimit(resource.RLIMIT_AS)[0])
    return min(bound for bound in bounds if bound > 0)
