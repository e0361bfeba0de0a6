"""The rows of a small text file, such as a graph or a trace, however an editor or a spreadsheet saved it."""

import csv
from typing import NamedTuple

from daeron_node.data.text.source import Source
from daeron_node.errors import InputError

MAX_CHARACTERS = 32 * 2**20
_SEPARATORS = ";,|\t"


class Row(NamedTuple):
    line: int
    cells: list[str]
    separator: str


def read_rows(path: str) -> list[Row]:
    """Without blank lines, comments from # on, and empty cells at the ends. Errors start with the path."""
    rows, size, line = [], 0, 0
    try:
        with open(path, "rb") as file:
            source = Source(file, "", lambda _: None)
            while block := source.take():
                if (size := size + len(block)) > MAX_CHARACTERS:
                    raise InputError(f"the file is past the limit of {MAX_CHARACTERS // 2**20} MiB")
                for text in block.split("\n")[:-1]:
                    line += 1
                    if (row := _split(line, text.partition("#")[0].strip())).cells:
                        rows.append(row)
                source.line = line + 1
    except OSError as error:
        raise InputError(f"can't read {path}: {error.strerror}") from None
    except InputError as error:
        # The data reader's advice after the semicolon is about flags that these files don't have.
        raise InputError(f"{path}: {str(error).partition(';')[0]}") from None
    return rows


def _split(line: int, text: str) -> Row:
    if text.strip('"').lower().startswith("sep="):  # Excel's hint
        return Row(line, [], "")
    unquoted = "".join(text.split('"')[::2])
    found = [each for each in _SEPARATORS if each in unquoted]
    # Beside another separator, a comma is a decimal mark.
    separator = next((each for each in found if each != "," and unquoted.count(each) > 1), "".join(found[:1]))
    try:
        words = text if separator else " ".join(text.split())
        cells = next(csv.reader([words], delimiter=separator or " ", skipinitialspace=True), [])
    except csv.Error as error:
        raise InputError(f"line {line}: {error}") from None
    cells = [cell.strip().strip("'") for cell in cells]
    filled = [place for place, cell in enumerate(cells) if cell]
    return Row(line, cells[filled[0] : filled[-1] + 1] if filled else [], separator or " ")
