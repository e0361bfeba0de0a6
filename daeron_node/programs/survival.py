"""Kaplan and Meier's counts and the log-rank test, from sums on a grid of times.

They are exact if the grid has every row's time and entry. On a coarser one they are a life table's.
"""

import itertools
import math
from collections.abc import Sequence

import numpy as np

from daeron_node.arrays import Floats
from daeron_node.errors import InputError
from daeron_node.formula.terms import parse_formula
from daeron_node.model.objective import Objective
from daeron_node.programs.base import Program, ask
from daeron_node.protocol.curves import Curves
from daeron_node.protocol.names import listed
from daeron_node.protocol.schema import Schema, feature_count
from daeron_node.protocol.settings import Settings
from daeron_node.questions.life_table import (
    MOST_CELLS,
    MOST_GROUPS,
    CountEvents,
    LifeTable,
    LocateTimes,
    TimeMoments,
    follow_up_of,
)

_EVEN_STEPS = 50
_DOUBLING_STEPS = 12  # for a long tail
MOST_ROUND_TIMES = _EVEN_STEPS + _DOUBLING_STEPS
SETTINGS_TAKEN = ("formula", "where", "event", "weights")


def with_groups(settings: Settings) -> Settings:
    """For reading the rows: each column on the formula's right side has levels, though they be numbers."""
    formula = parse_formula(settings.formula) if settings.formula else None
    if formula is None or formula.survival is None or formula.has_dot or formula.offsets:
        raise InputError(
            "survival needs a --formula such as 'Surv(time, status) ~ arm', or ~ 1 for one curve"
        )
    return settings._replace(text=tuple(it.value for it in formula.variables if it.kind == "name"))


def every_time(objectives: Sequence[Objective]) -> Floats:
    """The grid that gives exact curves. It is for one owner's rows, since it holds their times."""
    follow_ups = list(map(follow_up_of, objectives))
    entries = [it.entry for it in follow_ups if it.entry is not None]
    return np.unique(np.concatenate([*(it.time for it in follow_ups), *entries]))


def life_tables(schema: Schema, times: Sequence[float] | Floats = (), least: int = 1) -> Program[Curves]:
    """Each combination of the columns' levels is a group. Without `times`, round ones are chosen.

    Intervals are joined until no count in the result is above 0 and under `least`. Raises InputError.
    """
    names, codes = group_codes(schema)
    moments = yield from ask(LocateTimes())
    if moments.fractional_sites:
        raise InputError("survival curves take only weights that count rows, which are whole numbers")
    if moments.stratified_sites:
        raise InputError("survival curves take no strata(); name the column as a group, or use --loss cox")
    grid = np.unique(times) if len(times) else _round_times(moments)
    if len(grid) * len(names) > MOST_CELLS:
        raise InputError(
            f"the groups times the distinct times are past the limit of {MOST_CELLS:,}; give --times"
        )
    question = CountEvents(np.asarray(grid, dtype=float), codes, len(names))
    table = yield from ask(question)
    expected, log_rank, freedom = _log_rank(table)
    if least > 1:
        question = question._replace(times=question.times[_safe_ends(table, least)])
        if not len(question.times):
            raise InputError(f"min-count: some group has fewer than {least} events or censored rows")
        table = _from_counts_alone((yield from ask(question)))
    used = table.rows > 0
    span = slice(max(len(np.trim_zeros((table.events + table.censored).sum(axis=0), "b")), 1))
    return Curves(
        groups=tuple(itertools.compress(names, used)),
        times=question.times[span],
        rows=table.rows[used],
        expected=expected[used],
        at_risk=table.at_risk[used, span],
        events=table.events[used, span],
        censored=table.censored[used, span],
        exposed=np.maximum(table.exposed, table.events)[used, span],
        log_rank=log_rank,
        freedom=freedom,
        event=f"{schema.target}={schema.labels[-1]}",
        is_exact=False,
    )


def group_codes(schema: Schema) -> tuple[list[str], Floats]:
    """Their names, and what each feature adds to the number of a row's group."""
    numeric = [column.name for column in schema.columns if not column.levels]
    if schema.interactions:
        raise InputError("the groups of survival curves are joined by +, as in ~ arm + sex")
    if numeric or schema.indices:
        raise InputError(
            f"the groups of survival curves need levels, but {listed(numeric)} is numbers; use C() or cut()"
        )
    count = math.prod(len(column.levels) for column in schema.columns)
    if count > MOST_GROUPS:
        raise InputError(f"these columns make {count:,} groups, past the limit of {MOST_GROUPS} curves")
    codes, start, stride = np.zeros(feature_count(schema)), 0, count
    for _, levels in schema.columns:
        stride //= len(levels)
        codes[start : start + len(levels)] = stride * np.arange(len(levels))
        start += len(levels)
    by_column = ([f"{name}={level}" for level in levels] for name, levels in schema.columns)
    return [", ".join(parts) or "all" for parts in itertools.product(*by_column)], codes


def _round_times(moments: TimeMoments) -> Floats:
    mean = moments.times / moments.weight
    reach = abs(mean) + 3 * math.sqrt(max(moments.squares / moments.weight - mean**2, 0.0)) or 1.0
    exponent = math.floor(math.log10(reach / _EVEN_STEPS))
    digit = next(it for it in (1, 2, 5, 10) if it * 10.0**exponent * _EVEN_STEPS >= reach)
    steps = [*range(_EVEN_STEPS), *(_EVEN_STEPS * 2**at for at in range(_DOUBLING_STEPS))]
    return np.array([float(f"{step * digit}e{exponent}") for step in steps])


def _log_rank(table: LifeTable) -> tuple[Floats, float, int]:
    """With each group's expected events, and the degrees of freedom."""
    exposed = np.maximum(table.exposed, table.events)
    events, total = table.events.sum(axis=0), exposed.sum(axis=0)
    shares = exposed / np.where(total > 0, total, 1.0)
    expected = shares @ events
    excess = table.events.sum(axis=1) - expected
    spread = events * (total - events) / np.maximum(total - 1, 1.0)
    covariance = np.diag(shares @ spread) - (shares * spread) @ shares.T
    values, vectors = np.linalg.eigh(covariance)
    is_real = values > 1e-12 * max(float(spread.sum()), 1.0)
    return expected, float(((excess @ vectors)[is_real] ** 2 / values[is_real]).sum()), int(is_real.sum())


def _safe_ends(table: LifeTable, least: int) -> list[int]:
    """The places on the grid at which each group's counts, since the last and from there on, may be shown."""

    def is_safe(counts: Floats) -> bool:
        return not ((counts > 0) & (counts < least)).any()

    before = np.cumsum([table.events, table.censored, table.entered], axis=2)
    ends: list[int] = []
    for at in range(before.shape[2]):
        events, censored, entered = so_far = before[:, :, at]
        since = so_far - before[:, :, ends[-1]] if ends else so_far
        remaining = np.array(
            [table.rows - events - censored, table.rows - entered, entered - events - censored]
        )
        if is_safe(since) and is_safe(remaining):
            ends.append(at)
    return ends


def _from_counts_alone(table: LifeTable) -> LifeTable:
    """The usual numbers at risk would tell how many rows end just at a time of the grid, which may be one."""
    at_risk = np.cumsum(table.entered - table.events - table.censored, axis=1)
    late = table.entered * (np.arange(at_risk.shape[1]) > 0)
    return table._replace(at_risk=at_risk, exposed=at_risk + table.events + (table.censored - late) / 2)
