"""How a delimited file or a sheet is laid out, as its first lines and the flags show."""

import re
from typing import NamedTuple

from daeron_node.data.cells import clean_text
from daeron_node.data.naming import distinct_names, names_by_place
from daeron_node.data.selection import Selection
from daeron_node.data.text.header import HeaderFinder
from daeron_node.data.text.separator import Row, find_separator, first_rows
from daeron_node.errors import InputError
from daeron_node.protocol.names import listed, name_key, quoted

_SEPARATOR_NAMES = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";", "pipe": "|"}


class Layout(NamedTuple):
    sep: str  # " " stands for any run of spaces and tabs
    names: list[str]  # empty for a column that isn't read
    unused: list[int]  # columns with neither a name nor values, as trailing separators leave
    header: list[str]  # as written; empty if there is none
    lines_before_data: int
    numeric: list[int]  # columns that hold numbers in the first rows
    naming_advice: str  # for a message about a column that is not found


def find_layout(lines: list[str], first_line: int, selection: Selection, sep: str = "") -> Layout:
    options = selection.options
    sep = sep or _SEPARATOR_NAMES.get(options.sep.lower(), options.sep)
    if len(sep) > 1 or sep in ('"', "\n", "\r", "\0"):
        raise InputError(f"--sep takes one character, 'tab' or 'space', not {quoted(options.sep)}")
    if lines and (hint := re.fullmatch(r'"?sep=([^"\w])"?[,;\t ]*', lines[0])):  # Excel's first line
        sep, lines = sep or hint[1], ["", *lines[1:]]
    sep = sep or find_separator(lines)
    rows = list(first_rows(lines, sep, first_line))
    if not rows:
        raise InputError("the file is empty")
    finder = HeaderFinder(rows, first_line, selection)
    top, has_header = finder.find(sep, lines)
    row, below = rows[top], [row for row in rows[top + has_header :] if not finder.is_aside(row)]
    if passed := [above for above in rows[:top] if not above.is_comment]:
        selection.notify(
            f"the table starts on line {first_line + row.start}, "
            f"below {quoted(lines[passed[0].start].strip(sep))}; --skip sets another start"
        )
    header = row.cells if has_header else []
    names, unused = _name_columns(header, below, finder.width, selection)
    advice = "" if header or options.names else "; name them in order with --names"
    return Layout(sep, names, unused, header, row.end if has_header else row.start, finder.numeric, advice)


def _name_columns(
    header: list[str], below: list[Row], width: int, selection: Selection
) -> tuple[list[str], list[int]]:
    width = len(header) or width
    if not header:
        width = min(width, max(_last_filled(row.cells) for row in below)) if below else width
    if given := selection.options.names:
        if not (_last_filled(header) or width) <= len(given) <= max(width, *(len(r.cells) for r in below), 0):
            raise InputError(f"--names gives {len(given):,} names, but the file has {width:,} columns")
        return distinct_names(given, selection), []
    if not header:
        names = names_by_place(width, selection)
        selection.notify(
            f"the file has no header, so its columns are called {listed(names, 6)}; --names gives others"
        )
        return names, []
    names, unused = list(map(clean_text, header)), []
    if _is_comment_mark(names, selection):
        names[0] = names[0].removeprefix("# ")
    for place in (place for place, name in enumerate(header) if not name):
        if not any(place < len(row.cells) and row.cells[place] for row in below):
            unused.append(place)
        elif place == 0:
            selection.notify("the first column has no name, so it is left out as an index; --names names it")
        else:
            names[place] = f"x{place}"
            selection.notify(f"column {place + 1} has no name, so it is called {quoted(names[place])}")
    return distinct_names(names, selection), unused


def _is_comment_mark(names: list[str], selection: Selection) -> bool:
    """numpy.savetxt starts a header with "# ", which in other files stands for "number"."""
    options = selection.options
    asked = selection.expected_names | set(map(name_key, (*options.drop, *options.text)))
    whole = name_key(names[0])
    if whole in asked or whole.removeprefix("# ") in asked:
        return whole not in asked
    return not whole.startswith("# of ") and not any(name.startswith("#") for name in names[1:])


def _last_filled(cells: list[str]) -> int:
    return next((place + 1 for place in reversed(range(len(cells))) if cells[place]), 0)
