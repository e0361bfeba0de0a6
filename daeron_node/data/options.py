"""How to read a table. This module imports no NumPy, so that parsing a command line stays quick."""

from collections.abc import Callable
from typing import NamedTuple

Notify = Callable[[str], None]

FORMATS = ("csv", "libsvm", "npz")


class ReadOptions(NamedTuple):
    # The same for every node of a job.
    target: str = ""  # empty: the last column
    target_kind: str = "number"  # "number", "label", or "none" to make every column a feature
    columns: tuple[str, ...] = ()  # the only features to use
    drop: tuple[str, ...] = ()
    text: tuple[str, ...] = ()  # columns to read as levels, whatever they look like

    # Each site's own. Empty means: find out from the file.
    format: str = ""
    encoding: str = ""
    sep: str = ""
    decimal: str = ""
    header: str = ""  # "yes" or "no"
    skip: int = 0  # lines to pass over at the top
    names: tuple[str, ...] = ()  # the columns' names, in the file's order
    missing: tuple[str, ...] = ()  # spellings of a missing cell, besides the usual ones
    not_missing: tuple[str, ...] = ()  # usual spellings that are values here, such as NA for Namibia
