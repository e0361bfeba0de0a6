"""The report as files for other tools: tidy CSV tables and PNG plots."""

from collections.abc import Iterator, Sized
from pathlib import Path

from daeron.report import tables
from daeron.report.canvas import NARROW, WIDE, to_png
from daeron.report.comparison_plots import comparison_plots
from daeron.report.effect_plots import effect_plots
from daeron.report.lines import FIELDS
from daeron.report.run import Run, Standing
from daeron.report.run_plots import RunPlots
from daeron.report.survival_plot import survival_plot
from daeron.report.validation_plots import validation_plots
from daeron.results.survival import survival_tables
from daeron.results.tidy import TABLES
from daeron.text.spreadsheet import Row, write_csv
from daeron_node.protocol.curves import Curves
from daeron_node.records.files import write_atomically


def write_csv_tables(runs: list[Run], folder: Path) -> None:
    """One observation in each row. `seconds` counts from the run's first line, and `time` is Unix time."""
    write_csv(folder / "losses.csv", ("run", "node", "seconds", *FIELDS), _losses(runs))
    write_csv(
        folder / "events.csv",
        ("run", "seconds", "time", "event", "node", "detail"),
        ((run.label, _seconds(run, row[0]), *row) for run in runs for row in tables.event_rows(run)),
    )
    write_csv(
        folder / "best.csv",
        ("run", "seconds", *Standing._fields),
        (_standing(run, best) for run in runs for best in run.standings),
    )
    write_csv(
        folder / "coefficients.csv",
        ("run", "feature", "coefficient"),
        ((run.label, *row) for run in runs for row in tables.coefficients(run)),
    )
    for place, run in enumerate(runs, 1):
        for name, make in TABLES.items():
            if run.model is not None and (tidy := make(run.model)).rows:
                tidy.to_csv(folder / f"{_prefix(place, runs)}{name}.csv")
    if any(run.gap for run in runs):
        write_csv(folder / "gaps.csv", ("run", "node", "seconds", "time", "true_gap", "optimum"), _gaps(runs))
        write_csv(
            folder / "running_loss.csv",
            ("run", "seconds", "time", "running_loss"),
            ((run.label, _seconds(run, row[0]), *row) for run in runs for row in run.running_losses),
        )


def _prefix(place: int, among: Sized) -> str:
    """With several runs, a file's name starts with its run's place on the command line."""
    return f"{place}-" * (len(among) > 1)


def write_survival_tables(curves: list[Curves], folder: Path) -> None:
    for place, own in enumerate(curves, 1):
        for name, tidy in survival_tables(own).items():
            tidy.to_csv(folder / f"{_prefix(place, curves)}survival_{name}.csv")


def write_survival_plots(curves: list[Curves], folder: Path) -> None:
    for place, own in enumerate(curves, 1):
        write_atomically(
            folder / f"{_prefix(place, curves)}survival.png", to_png([survival_plot(own)], NARROW)
        )


def _standing(run: Run, best: Standing) -> Row:
    proven = {True: "true", False: "false", None: ""}[best.gap_proven]
    return [run.label, _seconds(run, best.time), *(best._asdict() | {"gap_proven": proven}).values()]


def _gaps(runs: list[Run]) -> Iterator[Row]:
    """The published model's rows have no node."""
    for run in runs:
        for period in run.gap.periods if run.gap else ():
            for node, gaps in {"": period.published, **period.nodes}.items():
                for time, gap in zip(period.times.tolist(), gaps.tolist(), strict=True):
                    yield [run.label, node, _seconds(run, time), time, gap, period.least]


def _seconds(run: Run, time: float) -> float:
    return round(time - run.began, 6)


def _losses(runs: list[Run]) -> Iterator[Row]:
    for run in runs:
        for node, lines in run.lines.items():
            for row in lines.table.tolist():
                yield [run.label, node, _seconds(run, row[0]), *row]


def write_png_plots(runs: list[Run], folder: Path) -> None:
    for place, run in enumerate(runs, 1):
        prefix = _prefix(place, runs)
        for plot in effect_plots(run.model) + validation_plots(run.model) if run.model else ():
            write_atomically(folder / f"{prefix}{plot.key}.png", to_png([plot], NARROW))
        if run.is_consortium:
            continue
        plots = RunPlots(run).plots(run.gap is not None)
        write_atomically(folder / f"{prefix}overview.png", to_png(plots[:2], WIDE))
        for plot in plots:
            write_atomically(folder / f"{prefix}{plot.key}.png", to_png([plot], WIDE))
    for plot in comparison_plots(runs) if len(runs) > 1 else []:
        write_atomically(folder / f"{plot.key}.png", to_png([plot], NARROW))
