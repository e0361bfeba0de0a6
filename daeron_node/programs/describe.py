"""A table's counts, means, deviations and quartiles: in all, and by group."""

from collections.abc import Sequence

import numpy as np

from daeron_node.arrays import Floats, Integers, Mask
from daeron_node.errors import InputError
from daeron_node.programs.base import Program, ask
from daeron_node.programs.quantiles import interpolated, means_and_deviations, order_statistics
from daeron_node.programs.suppression import is_small, merged_groups, withheld_levels
from daeron_node.protocol.description import Described, Description, Numbers, Summary
from daeron_node.protocol.names import quoted
from daeron_node.protocol.schema import Column
from daeron_node.questions.samples import CountBelow
from daeron_node.questions.tabulate import Tabulate

MOST_GROUPS = 100
MOST_DESCRIBED = 2**17  # levels and columns of numbers, times groups
FEWEST_NUMBERS = 10  # where counts are withheld: five statistics of fewer values come close to listing them
_ROUNDED_DIGITS = 4
NO_GROUP = "(missing)"


def describe(columns: Sequence[Column], by: Column | None = None, least: int = 1) -> Program[Description]:
    """Over `GroupedColumns`. Counts above 0 and under `least` are withheld. Raises InputError."""
    by = by or Column("")
    _check_size(columns, by)
    sizes = (yield from ask(Tabulate((), by, np.arange(len(by.levels) + 1)))).rows.round()
    if sizes.sum() < least:
        raise InputError("there are too few rows to describe")
    group_of_level = merged_groups(sizes, least)
    names = np.array([*by.levels, NO_GROUP], dtype=object)
    groups = [
        " or ".join(names[(group_of_level == at) & (sizes > 0)]) for at in range(group_of_level.max() + 1)
    ]
    total = yield from ask(Tabulate(tuple(columns), by, group_of_level))
    ends = np.cumsum([(len(column.levels) or 1) + 1 for column in columns])
    tables = np.split(total.cells.round(), ends[:-1])

    shown = 1 + len(groups) * bool(by.name)
    numeric = [place for place, column in enumerate(columns) if not column.levels]
    samples = np.add.outer(np.array(numeric, np.int64) * (len(groups) + 1), np.arange(shown))
    present = np.array([_with_total(tables[place][0])[:shown] for place in numeric]).reshape(samples.shape)
    numbers = yield from _numbers(samples, present, least)
    described = tuple(
        Described(column, _summaries(table, place * (len(groups) + 1), numbers, least)[:shown])
        for place, (column, table) in enumerate(zip(columns, tables, strict=True))
    )
    rows = tuple(map(round, _with_total(total.rows)[:shown].tolist()))
    return Description(by.name, tuple(name[:1000] for name in groups[: shown - 1]), rows, described, least)


def _check_size(columns: Sequence[Column], by: Column) -> None:
    if not columns:
        raise InputError("there is no column to describe")
    if len(by.levels) > MOST_GROUPS:
        raise InputError(
            f"--by {quoted(by.name)} has {len(by.levels):,} levels, past the limit of {MOST_GROUPS}"
        )
    if (size := sum(len(it.levels) or 1 for it in columns) * (len(by.levels) + 1)) > MOST_DESCRIBED:
        raise InputError(
            f"the table would have {size:,} entries, past the limit of {MOST_DESCRIBED:,}; choose --columns"
        )


def _with_total(by_group: Floats) -> Floats:
    return np.append(by_group.sum(), by_group)


def _numbers(samples: Integers, present: Floats, least: int) -> Program[dict[int, Numbers]]:
    """By sample. Both arrays have a row for each column, with all rows first and then each group."""
    is_shown = present > 0
    if least > 1:
        is_safe = present >= max(FEWEST_NUMBERS, 2 * least + 1)
        is_safe[is_safe] = ~(yield from _hides_a_small_count(samples[is_safe], present[is_safe], least))
        # The others and the total would give one group's mean back.
        is_shown[:, 1:] &= (is_safe | ~is_shown).all(axis=1, keepdims=True)
        is_shown &= is_safe
    if not is_shown.any():
        return {}
    wanted, rows = samples[is_shown], present[is_shown]
    spread = yield from means_and_deviations(wanted)
    quartiles = yield from interpolated(wanted.repeat(3), np.outer(rows - 1, (0.25, 0.5, 0.75)).ravel())
    found = zip(
        spread.means.tolist(), spread.deviations.tolist(), quartiles.reshape(-1, 3).tolist(), strict=True
    )
    return {
        sample: Numbers(mean, deviation if deviation >= 0 else None, *three)
        for sample, (mean, deviation, three) in zip(wanted.tolist(), found, strict=True)
    }


def _hides_a_small_count(samples: Integers, rows: Floats, least: int) -> Program[Mask]:
    """The mean and deviation of a column of two or three codes, such as 0 and 1, give each code's count."""
    if not len(samples):
        return np.zeros(0, np.bool_)
    ranks = np.column_stack((np.full(len(rows), least - 1), rows // 2, rows - least)).astype(np.int64)
    usual = (yield from order_statistics(samples.repeat(3), ranks.ravel())).reshape(-1, 3)
    below = yield from ask(CountBelow(samples, np.hstack((usual, np.nextafter(usual, np.inf)))))
    counts = (below.rows[:, 3:] - below.rows[:, :3]).round()
    counts[:, 1:] *= np.diff(usual) > 0
    others = rows - counts.sum(axis=1)
    return np.asarray((others < least) & ((others > 0) | is_small(counts, least).any(axis=1)))


def _summaries(
    cells: Floats, first_sample: int, numbers: dict[int, Numbers], least: int
) -> tuple[Summary, ...]:
    overall, by_group = withheld_levels(cells, least)
    summaries = []
    for at, counts in enumerate((cells.sum(axis=1), *cells.T)):
        withheld = by_group if at else overall
        *told, missing = (
            None if hides else round(it) for it, hides in zip(counts.tolist(), withheld, strict=True)
        )
        found = numbers.get(first_sample + at)
        summaries.append(
            Summary(tuple(told), missing, _rounded(found) if found and by_group.any() else found)
        )
    return tuple(summaries)


def _rounded(numbers: Numbers) -> Numbers:
    """All the digits of a mean would show what count it was divided by."""
    mean, deviation = (float(f"{it or 0.0:.{_ROUNDED_DIGITS}g}") for it in (numbers.mean, numbers.deviation))
    return numbers._replace(mean=mean, deviation=deviation)
