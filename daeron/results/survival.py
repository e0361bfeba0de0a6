"""Kaplan-Meier curves from their counts: as numbers, as tables and in words."""

import math
from typing import NamedTuple

import numpy as np

from daeron.results.distributions import chi_squared_tail, critical_value
from daeron.results.model_text import Cells, tail_text
from daeron.results.tidy import Tidy
from daeron.text.table import table
from daeron_node.arrays import Floats
from daeron_node.protocol.curves import Curves

_MOST_TIMES_SHOWN = 8


class Estimate(NamedTuple):
    """Each has a line for a group and a column for a time. What doesn't exist is NaN."""

    survival: Floats
    std_error: Floats  # Greenwood's
    lower: Floats  # of an interval of 95% on the log scale, as in R
    upper: Floats


class Group(NamedTuple):
    group: str
    rows: float
    events: float
    expected: float  # if all groups had one hazard
    median: float
    median_lower: float
    median_upper: float


def kaplan_meier(curves: Curves) -> Estimate:
    events, exposed = curves.events, np.where(curves.events > 0, curves.exposed, 1.0)
    survival = np.cumprod(1 - events / exposed, axis=1, dtype=np.float64)
    if not curves.is_exact:  # nothing is known of a time that the last rows were censored before
        is_unknown = (curves.censored > 0) & (np.cumsum(curves.at_risk[:, ::-1], axis=1)[:, ::-1] == 0)
        survival[np.logical_or.accumulate(is_unknown, axis=1)] = math.nan
    survivors = np.where(exposed > events, exposed - events, math.nan)
    spread = np.sqrt(np.cumsum(events / exposed / survivors, axis=1))
    factor = np.exp(critical_value(0.05) * spread)
    return Estimate(survival, survival * spread, survival / factor, np.minimum(survival * factor, 1.0))


def _median(curves: Curves, survival: Floats) -> float:
    """Where a curve rests on one half, it is the middle of that stretch. On a grid it is interpolated."""
    times = curves.times
    reached, passed = times[survival <= 0.5 + 1e-9], times[survival < 0.5 - 1e-9]
    if not len(reached):
        return math.nan
    if not curves.is_exact and (at := int(np.searchsorted(times, reached[0]))):
        return float(f"{np.interp(0.5, survival[[at, at - 1]], times[[at, at - 1]]):.4g}")
    return float(reached[0] + passed[0]) / 2 if len(passed) else float(reached[0])


def groups_of(curves: Curves) -> list[Group]:
    found = kaplan_meier(curves)
    return [
        Group(
            name,
            float(curves.rows[at]),
            float(curves.events[at].sum()),
            float(curves.expected[at]),
            *(_median(curves, line[at]) for line in (found.survival, found.lower, found.upper)),
        )
        for at, name in enumerate(curves.groups)
    ]


def log_rank_tail(curves: Curves) -> float:
    return chi_squared_tail(curves.log_rank, curves.freedom) if curves.freedom else math.nan


def survival_tables(curves: Curves) -> dict[str, Tidy]:
    numbers = np.array([curves.at_risk, curves.events, curves.censored, *kaplan_meier(curves)])
    steps = [
        [name, time, *values]
        for at, name in enumerate(curves.groups)
        for time, values in zip(curves.times.tolist(), numbers[:, at].T.tolist(), strict=True)
        if values[1] or values[2]
    ]
    test = [[curves.log_rank, curves.freedom, log_rank_tail(curves)]] * bool(curves.freedom)
    return {
        "curves": Tidy(("group", "time", "at_risk", "events", "censored", *Estimate._fields), steps),
        "groups": Tidy(Group._fields, groups_of(curves)),
        "log_rank": Tidy(("statistic", "df", "p_value"), test),
    }


def round_times(curves: Curves) -> Floats:
    """A few round times, or on a grid the nearest at which the numbers at risk are known."""
    times = curves.times
    first = min(float(times[0]), 0.0) if times[0] < (times[-1] - times[0]) * 2 else float(times[0])
    rough = (times[-1] - first) / _MOST_TIMES_SHOWN or 1.0
    step = next(it for it in 10.0 ** math.floor(math.log10(rough)) * np.array([1, 2, 5, 10]) if it > rough)
    targets = np.asarray(step * np.arange(math.ceil(first / step), math.floor(times[-1] / step) + 1))
    return targets if curves.is_exact else np.unique(times[np.abs(times - targets[:, None]).argmin(axis=1)])


def at_risk_at(curves: Curves, times: Floats) -> Floats:
    """A column for each time. Between two of the curves' own, nobody enters or leaves."""
    return np.pad(curves.at_risk, ((0, 0), (0, 1)))[:, np.searchsorted(curves.times, times)]


def _number(value: float, form: str = ",.8g") -> str:
    return "-" if math.isnan(value) else format(value, form)


def group_cells(curves: Curves) -> Cells:
    head = ("", "rows", "events", "expected", "median", "2.5%", "97.5%")
    return [
        head,
        *(
            (
                it.group,
                *(_number(count) for count in (it.rows, it.events)),
                _number(it.expected, ",.1f"),
                *(_number(time) for time in (it.median, it.median_lower, it.median_upper)),
            )
            for it in groups_of(curves)
        ),
    ]


def time_cells(curves: Curves) -> Cells:
    times, found = round_times(curves), kaplan_meier(curves)
    latest = np.searchsorted(curves.times, times, side="right")
    lines = np.array([found.survival, found.lower, found.upper])
    chances = np.pad(lines, ((0, 0), (0, 0), (1, 0)), constant_values=1.0)[:, :, latest]
    at_risk = at_risk_at(curves, times)
    cells: Cells = [("", "time", "at risk", "survival", "2.5%", "97.5%")]
    for at, name in enumerate(curves.groups):
        for shown, place in enumerate(np.flatnonzero(at_risk[at])):
            counts = (_number(times[place]), _number(at_risk[at, place]))
            cells.append((name * (not shown), *counts, *(_number(it, ".3f") for it in chances[:, at, place])))
    return cells


def survival_sentences(curves: Curves) -> list[str]:
    found = [f"an event is {curves.event}"]
    if not curves.is_exact:
        found.append("the times are on a grid, and a row that is censored between two of them counts half")
    if curves.freedom:
        tail = tail_text(log_rank_tail(curves))
        found.append(f"log-rank test: chi-squared {curves.log_rank:.4g} on {curves.freedom} df, p {tail}")
    return found


def survival_text(curves: Curves) -> str:
    tables = (table(cells, range(1, len(cells[0]))) for cells in (group_cells(curves), time_cells(curves)))
    return "\n\n".join(["\n".join(survival_sentences(curves)), *tables])
