"""A program that reads a workbook on its input, and writes the sheets' names and one sheet's rows."""

import contextlib
import json
import sys
from collections import defaultdict
from collections.abc import Iterator
from typing import Any


def open_sheet(wanted: str) -> tuple[list[str], Any]:
    """The sheets' names, and the wanted one, or else the first that is visible and holds anything."""
    import python_calamine as calamine

    book = calamine.CalamineWorkbook.from_filelike(sys.stdin.buffer)
    sheets = [sheet for sheet in book.sheets_metadata if sheet.typ == calamine.SheetTypeEnum.WorkSheet]
    for sheet in sheets:
        is_named = sheet.name.strip().casefold() == wanted.strip().casefold()
        if is_named if wanted else sheet.visible == calamine.SheetVisibleEnum.Visible:
            content = book.get_sheet_by_name(sheet.name)
            if wanted or content.height:
                return book.sheet_names, content
    return book.sheet_names, None


def rows_of(sheet: Any) -> Iterator[list[Any]]:
    """From the sheet's first row and the first column in use. A merged cell holds for all its rows."""
    margin = sheet.start[1]
    last_rows: dict[int, dict[int, int]] = defaultdict(dict)  # by a merged cell's first row and its column
    for (top, left), (bottom, _) in sheet.merged_cell_ranges or ():
        if 0 <= left - margin < sheet.width:
            last_rows[top][left - margin] = bottom
    merged: dict[int, tuple[int, Any]] = {}
    for number, row in enumerate(sheet.iter_rows()):
        row = row[-sheet.width :]
        merged = {place: cell for place, cell in merged.items() if cell[0] >= number}
        merged |= {place: (bottom, row[place]) for place, bottom in last_rows.get(number, {}).items()}
        for place, (_, value) in merged.items():
            row[place] = value
        yield row


def main(request: dict[str, Any]) -> None:
    sys.path[:] = request["path"]
    import msgpack

    with contextlib.suppress(ImportError, ValueError, OSError):
        import resource

        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
        resource.setrlimit(resource.RLIMIT_AS, (request["memory"], request["memory"]))
    pack = msgpack.Packer(default=str, unicode_errors="replace").pack  # dates and times go as text
    with open(sys.stdout.fileno(), "wb") as out:
        try:
            names, sheet = open_sheet(request["sheet"])
        except MemoryError:
            return
        except BaseException as error:  # a panic in Rust is no Exception
            out.write(pack({"error": str(error)}))
            return
        has_cells = sheet and sheet.height
        out.write(pack({"sheets": names, "sheet": sheet and sheet.name, "start": has_cells and sheet.start}))
        if has_cells:
            out.writelines(map(pack, rows_of(sheet)))


if __name__ == "__main__":
    main(json.loads(sys.argv[1]))
