"""Finds the sites that seem to code a column in another way than the rest, from their profiles.

Sites do differ, so a finding must be both beyond chance and of a kind or a size that points to the coding.
"""

import math
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain
from typing import NamedTuple

import numpy as np

from daeron_node.arrays import Floats
from daeron_node.protocol.names import level_key, listed, name_key, quoted
from daeron_node.protocol.profiles import FEWEST_COMPARED, Disagreement, Moments, Profile, numeric_names
from daeron_node.protocol.schema import Schema

MOST_DISAGREEMENTS = 50
_FALSE_ALARM = 1e-4  # the chance that the tests of counts find anything among sites of one population
_LEAST_RATIO = 1.5  # a mile is 1.6 km
_LEAST_DEVIATIONS = 1.5  # within a site, by which its typical size must differ
_LEAST_SHARE = 0.2  # of the rows, for a kind of value that others never have
_LEAST_NEGATIVE_SHARE = 0.02
_ROWS_PER_LEVEL = 3  # with fewer, two sites may share no level by chance


class Described(NamedTuple):
    """One site."""

    name: str
    rows: int
    schema: Schema
    profile: Profile
    is_isolated: bool = False


def disagreements(sites: Sequence[Described]) -> tuple[Disagreement, ...]:
    """At most one for each site and column."""
    files = _by_file(sites)
    if len(files) < 2:
        return ()
    found: dict[tuple[str, str], Disagreement] = {}
    for each in chain(_of_units(files), _of_levels(files), _of_labels(files), _of_numbers(files)):
        found.setdefault((each.site, name_key(each.column)), each)
        if len(found) == MOST_DISAGREEMENTS:
            break
    return tuple(found.values())


File = list[Described]  # one site, or the parts that were dealt from one file and so are coded alike


def _by_file(sites: Sequence[Described]) -> list[File]:
    """The largest first, since where two differ it is the smaller that is named."""
    files: dict[object, File] = {}
    for site in sites:
        files.setdefault(site.profile.parts if site.profile.parts > 1 else site.name, []).append(site)
    return sorted(files.values(), key=lambda file: (-_rows(file), file[0].name))


def _rows(file: File) -> int:
    return sum(site.rows for site in file)


def _at(files: Iterable[File]) -> str:
    return "at " + listed((file[0].name for file in files), 3)


def _chance_of_none(found: float, rows: float, other_rows: float) -> float:
    """That all `found` rows of a kind fall among `rows`, and none among `other_rows`, in a shuffle."""
    total = rows + other_rows
    ways = math.lgamma(rows + 1) - math.lgamma(rows - found + 1)
    return math.exp(ways - math.lgamma(total + 1) + math.lgamma(total - found + 1))


# Signs, levels and labels


def _of_units(files: list[File]) -> Iterator[Disagreement]:
    users: dict[str, dict[str, list[File]]] = {}  # by column, and then by sign
    names = {}
    for file in files:
        for column, sign in dict(file[0].profile.units).items():
            names[name_key(column)] = column
            users.setdefault(name_key(column), {}).setdefault(sign, []).append(file)
    for key, by_sign in users.items():
        usual = max(by_sign, key=lambda sign: len(by_sign[sign]))
        for sign, others in by_sign.items():
            for file in others if sign != usual else ():
                detail = f"it is in {quoted(sign)} there, and in {quoted(usual)} {_at(by_sign[usual])}"
                yield Disagreement(file[0].name, names[key], detail)


def _of_levels(files: list[File]) -> Iterator[Disagreement]:
    columns: dict[str, list[tuple[File, set[str]]]] = {}
    names = {}
    for file in files:
        schema = file[0].schema  # a part lists the levels of its whole file
        for name, levels in (*schema.columns, (schema.target, schema.labels if schema.multiclass else ())):
            if levels and _rows(file) >= max(FEWEST_COMPARED, _ROWS_PER_LEVEL * len(levels)):
                names[name_key(name)] = name
                columns.setdefault(name_key(name), []).append((file, set(map(level_key, levels))))
    for key, holders in columns.items():
        names_the_site = all(len(levels) == 1 for _, levels in holders)
        if not names_the_site:
            groups = _linked_by_levels(holders)
            usual = max(groups, key=lambda group: (len(group), sum(map(_rows, group))))
            for file in chain(*(group for group in groups if group is not usual)):
                detail = f"it has no level in common with those {_at(usual)}"
                yield Disagreement(file[0].name, names[key], detail)


def _linked_by_levels(holders: list[tuple[File, set[str]]]) -> list[list[File]]:
    """Groups of files, such that no two groups share a level."""
    groups: list[tuple[list[File], set[str]]] = []
    for file, levels in holders:
        linked = [group for group in groups if group[1] & levels]
        groups = [group for group in groups if not group[1] & levels]
        members = [member for linked_files, _ in linked for member in linked_files]
        groups.append(([*members, file], levels.union(*(shared for _, shared in linked))))
    return [members for members, _ in groups]


def _of_labels(files: list[File]) -> Iterator[Disagreement]:
    """A site with one label may have only events, or may write its other rows with the events' code."""
    counted = [(file, counts) for file in files if (counts := _label_rows(file))]
    totals = _label_rows([site for file, _ in counted for site in file])
    everyone = sum(totals.values())
    for file, counts in counted:
        if len(counts) == 1:
            ((label, rows),) = counts.items()
            elsewhere, other_labels = everyone - rows, everyone - totals[label]
            if _chance_of_none(other_labels, elsewhere, rows) < _FALSE_ALARM / len(counted):
                share = 1 - other_labels / elsewhere
                detail = (
                    f"every row there has the label {quoted(label)}, as {share:.0%} of the other sites' have"
                )
                yield Disagreement(file[0].name, file[0].schema.target, detail)


def _label_rows(sites: File) -> dict[str, float]:
    counts: dict[str, float] = {}
    for site in sites:
        for label, rows in zip(site.schema.labels, site.profile.label_rows.tolist(), strict=False):
            if rows:
                counts[level_key(label)] = counts.get(level_key(label), 0.0) + rows
    return counts


# Numbers


class Column(NamedTuple):
    """One numeric column, with an entry for each file."""

    name: str
    files: list[File]
    rows: Floats
    zeros: Floats
    ones: Floats
    negatives: Floats
    codes: Floats
    sized: Floats  # the rows that the next two are sums over
    logs: Floats
    scatter: Floats  # the squares of the logs about their own site's mean


def _of_numbers(files: list[File]) -> Iterator[Disagreement]:
    columns = _numeric_columns(files)
    for column in columns:
        chance = _FALSE_ALARM / (3 * len(columns) * len(files))
        neither = column.rows - column.zeros - column.ones
        yield from _of_codes(column)
        yield from _of_kind(column, neither, "values other than 0 and 1", _LEAST_SHARE, chance)
        yield from _of_kind(column, column.negatives, "negative values", _LEAST_NEGATIVE_SHARE, chance)
        yield from _of_kind(column, column.zeros, "the value 0", _LEAST_SHARE, chance)
        yield from _of_sizes(column)


def _numeric_columns(files: list[File]) -> list[Column]:
    """Sites that can work together have the same numeric columns, though in any order."""
    names: list[str] = []
    kept, sums = [], []
    for file in files:
        parts = []
        for site in file:
            if site.profile.moments is not None:
                own = numeric_names(site.schema)
                order = sorted(range(len(own)), key=lambda place: (name_key(own[place]), own[place]))
                names = names or [own[place] for place in order]
                if len(own) == len(names):
                    parts.append(_sums(site.profile.moments)[:, order])
        if parts:
            kept.append(file)
            sums.append(sum(parts))
    if len(kept) < 2 or not names:
        return []
    table = np.array(sums)  # files, sums, columns
    return [Column(name, kept, *table[:, :, place].T) for place, name in enumerate(names)]


def _sums(moments: Moments) -> Floats:
    """In the order of a `Column`'s fields."""
    rows = np.full(len(moments.zeros), float(moments.rows))
    sized = rows - moments.zeros
    sized[sized < FEWEST_COMPARED] = 0.0
    counts = (rows, moments.zeros, moments.ones, moments.negatives, moments.codes)
    return np.array([*counts, sized, sized * moments.log_mean, sized * moments.log_deviation**2])


def _files_at(column: Column, places: Iterable[int]) -> str:
    return _at(column.files[place] for place in places)


def _of_codes(column: Column) -> Iterator[Disagreement]:
    if not column.codes.all():
        for place in np.flatnonzero(column.codes):
            share = column.codes[place] / column.rows[place]
            detail = (
                f"{100 * share:.2g}% of the rows there hold what looks like a code for a missing value, "
                "such as -99 or 999; if it is one, pass it to --missing on that site"
            )
            yield Disagreement(column.files[place][0].name, column.name, detail)


def _of_kind(
    column: Column, found: Floats, kind: str, least_share: float, chance: float
) -> Iterator[Disagreement]:
    """A kind of value that is common at some sites, and that others never have."""
    having, lacking = np.flatnonzero(found >= least_share * column.rows), np.flatnonzero(found == 0)
    if not (len(having) and len(lacking)):
        return
    # The sites that are fewer are named. Each is tested against all the rest, which chance has not picked.
    named_have_it = (len(having), lacking[0]) <= (len(lacking), having[0])
    total = column.rows.sum()
    for place in having if named_have_it else lacking:
        rows = column.rows[place]
        if named_have_it:
            others = column.rows[lacking].sum()
            # Any number of sites may lack a rare value by chance, so the choice of them is paid for.
            choices = math.comb(len(found), len(lacking)) if len(found) < 500 else 2.0**500
            is_real = _chance_of_none(found[place], rows, others) < chance / choices
            share = found[place] / rows
            detail = f"{share:.0%} of the rows there have {kind}, and none {_files_at(column, lacking)}"
        else:
            is_real = _chance_of_none(found.sum(), total - rows, rows) < chance
            share = found[having].sum() / column.rows[having].sum()
            detail = f"no row there has {kind}, as {share:.0%} have {_files_at(column, having)}"
        if is_real:
            yield Disagreement(column.files[place][0].name, column.name, detail)


def _of_sizes(column: Column) -> Iterator[Disagreement]:
    """Each site against those near the median site, since a pool of all would be pulled by the odd ones."""
    told = np.flatnonzero(column.sized)
    if len(told) < 2:
        return
    rows, logs, scatter = column.sized[told], column.logs[told], column.scatter[told]
    means = logs / rows
    ranked = np.argsort(means)
    median = min(ranked[(len(told) - 1) // 2], ranked[len(told) // 2])  # of two, the one with more rows
    is_usual = np.abs(means - means[median]) < math.log(_LEAST_RATIO) / 2
    usual_rows = rows[is_usual].sum()
    usual_mean = logs[is_usual].sum() / usual_rows
    distance = np.abs(means - usual_mean)
    deviation = np.sqrt(np.maximum(scatter / rows, scatter[is_usual].sum() / usual_rows))
    error = deviation * np.sqrt(1 / rows + 1 / usual_rows)
    # Few rows give a poor deviation, and so need more errors.
    beyond_chance = distance > (6 + 30 / np.minimum(rows, usual_rows)) * error
    is_large = distance >= np.maximum(math.log(_LEAST_RATIO), _LEAST_DEVIATIONS * deviation)
    for place in np.flatnonzero(beyond_chance & is_large):
        detail = (
            f"its typical size is {_size(means[place])} there, and {_size(usual_mean)} "
            f"{_files_at(column, told[is_usual])}"
        )
        yield Disagreement(column.files[told[place]][0].name, column.name, detail)


def _size(log: float) -> str:
    """To two digits."""
    return f"{float(f'{math.exp(min(log, 700)):.2g}'):,g}"
