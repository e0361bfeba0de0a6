"""daeron report"""

import argparse
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from daeron.cli.console import say, show
from daeron.cli.flags import bounded
from daeron.report.run import labels_for, load_run
from daeron_node.errors import InputError
from daeron_node.extras import require
from daeron_node.protocol.names import listed
from daeron_node.records import layout
from daeron_node.records.files import make_private_folder, write_atomically
from daeron_node.records.survival import FILE_NAME, read_curves


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "folders", nargs="+", type=Path, metavar="DIR", help="the --out of a run, a coordinator or a node"
    )
    parser.add_argument(
        "--html",
        type=Path,
        metavar="FILE",
        help="the page (default: report.html in DIR, or comparison.html in the first of several)",
    )
    parser.add_argument("--csv", type=Path, metavar="FOLDER", help="also write tidy CSV tables there")
    parser.add_argument("--png", type=Path, metavar="FOLDER", help="also write each plot there as a PNG")
    parser.add_argument(
        "--data",
        action="append",
        default=[],
        metavar="NODE=FILE",
        help="a node's rows, for the true gap, if the folder doesn't say where they are",
    )
    parser.add_argument(
        "--gap-seconds",
        type=bounded(float, 0),
        default=15.0,
        metavar="S",
        help="the time for each run's exact optima, after which a sample must do; 0 skips them (default: 15)",
    )


def main(args: argparse.Namespace) -> int:
    folders: list[Path] = args.folders
    page: Path = args.html or folders[0] / ("report.html" if len(folders) == 1 else "comparison.html")
    if page.suffix.lower() not in (".html", ".htm"):
        # Nor can a slip then write over a log or the data.
        raise InputError(f"--html needs a file name that ends in .html, not {page}")
    require("matplotlib", "report")
    from daeron.lab.gap.logged import add_true_gap
    from daeron.report.exports import (
        write_csv_tables,
        write_png_plots,
        write_survival_plots,
        write_survival_tables,
    )
    from daeron.report.page import render_page

    labelled = list(zip(folders, labels_for(folders), strict=True))
    curves = {label: read_curves(folder) for folder, label in labelled if (folder / FILE_NAME).exists()}
    jobs = [
        (folder, label)
        for folder, label in labelled
        if label not in curves or layout.model_file(folder).exists()
    ]
    runs = [load_run(folder, label, every_line=args.csv is not None) for folder, label in jobs]
    files = {name: path for name, _, path in (text.partition("=") for text in args.data)}
    for name, path in files.items():
        if not path or not any(name in run.spans for run in runs):
            raise InputError(
                f"--data needs NODE=FILE, where NODE is one of {listed(runs[0].spans if runs else (), 8)}"
            )
    for (folder, _), run in zip(jobs, runs, strict=True):
        if args.gap_seconds and not run.is_consortium:
            add_true_gap(folder, run, files, args.gap_seconds)
        for note in run.notes:
            say(f"{run.label}: {note}")
    with _writing(page, page.parent, "--html"):
        write_atomically(page, render_page(runs, curves).encode())
    for folder, flag, write, write_curves in (
        (args.csv, "--csv", write_csv_tables, write_survival_tables),
        (args.png, "--png", write_png_plots, write_survival_plots),
    ):
        if folder is not None:
            with _writing(folder, folder, flag):
                if runs:
                    write(runs, folder)
                write_curves(list(curves.values()), folder)
    return 0


@contextmanager
def _writing(target: Path, folder: Path, flag: str) -> Iterator[None]:
    try:
        make_private_folder(folder)
        yield
    except OSError as error:
        raise InputError(
            f"can't write {target}: {error.strerror}; choose another place with {flag}"
        ) from None
    show(str(target))
