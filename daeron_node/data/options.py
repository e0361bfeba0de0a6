"""How to read a table. This module imports no NumPy, so that parsing a command line stays quick."""

from collections.abc import Callable
from typing import NamedTuple

Notify = Callable[[str], None]

FORMATS = ("csv", "libsvm", "npz", "parquet", "arrow", "excel", "stata")
TARGET_KINDS = ("number", "count", "positive", "label", "classes", "status", "none")
# The columns that are neither features nor the target. Those of groups only say which rows belong together.
GROUP_TERMS = ("strata", "cluster")
ROW_TERMS = ("weights", "offset", "exposure", "time", "entry", *GROUP_TERMS)


class ReadOptions(NamedTuple):
    # The same for every node of a job.
    target: str = ""  # empty: the last column
    # "count" is not negative, "label" has two labels, "classes" may have more, and "none" has no target.
    # A "status" is a label that says whether the row's time ended in an event.
    target_kind: str = "number"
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
    missing_in: tuple[str, ...] = ()  # the same for one column, as COLUMN=TEXT
    not_missing: tuple[str, ...] = ()  # usual spellings that are values here, such as NA for Namibia
    sheet: str = ""  # of a workbook
    index_base: str = ""  # "0" or "1": the first index of a LIBSVM file that has no index 0

    # The same for every node of a job.
    weights: str = ""
    offset: str = ""
    exposure: str = ""
    every_column: bool = False  # keep the empty columns of sparse rows
    event: str = ""  # the label whose odds are modelled
    numbers: tuple[str, ...] = ()  # columns to read as numbers, whatever labels their values have
    time: str = ""
    entry: str = ""
    strata: str = ""
    cluster: str = ""
    formula: str = ""
    where: str = ""
    by: str = ""  # the column whose groups are described

    site: str = ""  # each site's own: the level of the column `site`, where the table has no such column
