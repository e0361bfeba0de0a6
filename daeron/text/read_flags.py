"""The flags that say how one site's file was saved."""

import argparse

from daeron_node.data.options import FORMATS, ReadOptions


def add_site_flags(parser: "argparse._ActionsContainer") -> None:
    """Add the flags to a parser or an argument group. Each is None unless it is given."""
    add = parser.add_argument
    add("--format", choices=FORMATS, help="the file's format (default: found from its content)")
    add("--encoding", metavar="NAME", help="its encoding (default: UTF-8, UTF-16 or Windows-1252, as found)")
    add("--sep", metavar="CHAR", help="its separator: a character, 'tab' or 'space' (default: found)")
    add("--decimal", choices=(".", ","), metavar="MARK", help="its decimal mark, '.' or ',' (default: found)")
    add("--header", choices=("yes", "no"), help="whether its first row names the columns (default: found)")
    add("--skip", type=int, metavar="N", help="pass over its first N lines")
    add("--names", type=name_list, metavar="A,B", help="names for all its columns, in order")
    add("--missing", action="append", metavar="TEXT", help="one more spelling of a missing cell; repeatable")
    add("--missing-in", action="append", metavar="COL=TEXT", help="the same for one column; repeatable")
    add(
        "--site",
        metavar="NAME",
        help="what `site` stands for in a formula (default: the file's or node's name)",
    )
    add("--sheet", metavar="NAME", help="a workbook's sheet (default: the first that holds anything)")
    add("--index-base", choices=("0", "1"), help="the first index of a LIBSVM file that has no index 0")
    add(
        "--not-missing", action="append", metavar="TEXT", help="keep TEXT, such as NA, as a level; repeatable"
    )


def name_list(text: str) -> tuple[str, ...]:
    """Names between commas. A name that holds a comma goes in double quotes, as in CSV."""
    import csv

    row = next(csv.reader([" ".join(text.splitlines())], skipinitialspace=True), [])
    return tuple(name.strip() for name in row if name.strip())


def site_options(namespace: argparse.Namespace) -> ReadOptions:
    """The parsed flags, with the job-wide fields left at their defaults."""
    given = vars(namespace)
    return ReadOptions(
        format=given.get("format") or "",
        encoding=given.get("encoding") or "",
        sep=given.get("sep") or "",
        decimal=given.get("decimal") or "",
        header=given.get("header") or "",
        skip=given.get("skip") or 0,
        names=tuple(given.get("names") or ()),
        missing=tuple(given.get("missing") or ()),
        missing_in=tuple(given.get("missing_in") or ()),
        not_missing=tuple(given.get("not_missing") or ()),
        site=given.get("site") or "",
        sheet=given.get("sheet") or "",
        index_base=given.get("index_base") or "",
    )
