"""Each method's best choice over the seeds, as a table, as JSON and as tidy CSV."""

import math
import statistics
from collections.abc import Iterable
from typing import Any, NamedTuple

from daeron.lab.study.store import FORMAT, Store
from daeron.lab.study.trial import CURVES, MEASURES, Result, Trial
from daeron.text.spreadsheet import Row, write_csv
from daeron.text.table import table

_TITLES = ("instantaneous gap", "running loss", "published gap", "subgradients", "sent bytes")


class Entry(NamedTuple):
    """One method with one choice from its lists, in one case."""

    trial: Trial  # of the first seed
    results: list[Result]

    def spread(self, measure: str) -> tuple[float, float, float]:
        """The median, least and greatest over the seeds. A trial without a value counts as infinite."""
        values = [math.inf if result[measure] is None else result[measure] for result in self.results]
        return statistics.median(values), min(values), max(values)

    @property
    def diverged(self) -> int:
        return sum(result["diverged"] for result in self.results)

    @property
    def title(self) -> str:
        return self.trial.method + (f" ({self.trial.choice})" if self.trial.choice else "")


Cases = dict[str, dict[str, list[Entry]]]  # by case and method, in the file's order


def gather(done: Iterable[tuple[Trial, Result]]) -> Cases:
    cases: Cases = {}
    for trial, result in done:
        entries = cases.setdefault(trial.case, {}).setdefault(trial.method, [])
        if not entries or entries[-1].trial.choice != trial.choice:
            entries.append(Entry(trial, []))
        entries[-1].results.append(result)
    return cases


def best(entries: list[Entry]) -> Entry:
    return min(entries, key=lambda entry: (entry.diverged, entry.spread("instant_gap")))


def as_json(cases: Cases) -> dict[str, Any]:
    """`methods` are those of the first case."""

    def measures(entry: Entry) -> dict[str, Any]:
        found: dict[str, Any] = {"choice": entry.trial.choice, "step": entry.trial.flags.get("step")}
        for name in MEASURES:
            values = (value if math.isfinite(value) else None for value in entry.spread(name))
            found[name] = dict(zip(("median", "low", "high"), values, strict=True))
        return found | {"diverged": entry.diverged}

    by_case = {
        case: {name: measures(best(entries)) for name, entries in methods.items()}
        for case, methods in cases.items()
    }
    return {"format": FORMAT, "methods": next(iter(by_case.values())), "cases": by_case}


def describe(cases: Cases) -> str:
    blocks = []
    for case, methods in cases.items():
        rows = [["method", _TITLES[0], "over the seeds", *_TITLES[1:]]]
        for entry in sorted(map(best, methods.values()), key=lambda entry: entry.spread("instant_gap")):
            medians = [_figure(entry.spread(name)[0]) for name in MEASURES]
            spread = " to ".join(map(_figure, entry.spread("instant_gap")[1:]))
            rows.append(
                [
                    entry.title,
                    medians[0],
                    f"{entry.diverged} diverged" if entry.diverged else spread,
                    *medians[1:],
                ]
            )
        blocks.append(f"{case}\n" * bool(case) + table(rows, right=range(1, len(rows[0]))))
    return "\n\n".join(blocks)


def _figure(value: float) -> str:
    return f"{value:.3g}" if math.isfinite(value) else "none"


def untuned(cases: Cases) -> list[str]:
    """Notes on methods whose best step is at an end of their list, so that a better may lie beyond."""
    notes = []
    for case, methods in cases.items():
        for name, entries in methods.items():
            steps = sorted({float(entry.trial.flags.get("step", 0)) for entry in entries})
            if len(steps) > 1 and (step := float(best(entries).trial.flags["step"])) in (steps[0], steps[-1]):
                end = "least" if step == steps[0] else "greatest"
                notes.append(
                    f"note: the best step of {name}{f' at {case}' * bool(case)} is the {end} of its list"
                )
    return notes


def write_tables(done: list[tuple[Trial, Result]], cases: Cases, store: Store) -> None:
    chosen = {best(entries).trial[:3] for methods in cases.values() for entries in methods.values()}
    keys = ("case", "method", "choice", "seed", "best")

    def start(trial: Trial) -> Row:
        return [*trial[:4], int(trial[:3] in chosen)]

    def cells(values: Iterable[float | None]) -> list[float]:
        return [math.nan if value is None else value for value in values]

    write_csv(
        store.out / "trials.csv",
        (*keys, *MEASURES, "diverged", "trial"),
        (
            [
                *start(trial),
                *cells(result[name] for name in MEASURES),
                int(result["diverged"]),
                store.key(trial),
            ]
            for trial, result in done
        ),
    )
    write_csv(
        store.out / "curves.csv",
        (*keys, *CURVES),
        (
            [*start(trial), *cells(point)]
            for trial, result in done
            for point in zip(*(result["curves"][name] for name in CURVES), strict=True)
        ),
    )
