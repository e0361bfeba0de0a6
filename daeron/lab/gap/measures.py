"""The measures of tracking, as functions of time, members and models: from logs or from a simulation."""

import math
import time
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from daeron.lab.gap.judge import Cohort, Judge, NoTrueGap
from daeron.results.true_gap import Period, TrueGap
from daeron_node.arrays import Floats

_SCORES = 3e8  # rows times models that one measurement may spend
_GOLDEN = (math.sqrt(5) - 1) / 2

Members = Iterable[tuple[float, frozenset[str]]]  # who is live from each time on, in time order


class Models(NamedTuple):
    """One owner's models in time order. Each holds until the next, and a row of NaN means none."""

    times: Floats
    values: Floats


def measure(
    judge: Judge,
    members: Members,
    published: Models,
    nodes: Mapping[str, Models],
    end: float,
    patience: float = math.inf,
) -> TrueGap:
    """From the first published model to `end`. Past `patience` seconds, an even sample of the periods."""
    if not len(published.times) or published.times[0] >= end:
        raise NoTrueGap("no model was logged")
    start, deadline = float(published.times[0]), time.monotonic() + patience
    turns: list[tuple[float, frozenset[str]]] = []
    for since, who in {max(since, start): who for since, who in members if since < end}.items():
        if not turns or who != turns[-1][1]:
            turns.append((since, who))
    ends = [since for since, _ in turns[1:]] + [end]
    known = [at for at, (_, who) in enumerate(turns) if who and who <= judge.rows.keys()]
    if not known:
        raise NoTrueGap("at no time were the rows of all live nodes known")
    fixed = judge.optimum(frozenset().union(*(turns[at][1] for at in known))).model
    moments = min(_SCORES / judge.row_count(judge.rows) / (1 + len(nodes)), 3000)
    periods = []
    for at in sorted(known, key=lambda at: (at + 1) * _GOLDEN % 1):
        (since, who), until = turns[at], ends[at]
        logged = [published.times, *(nodes[name].times for name in who if name in nodes)]
        times = _moments(logged, since, until, max(int(moments / len(known)), 8))
        periods.append(_period(judge, who, times, until, published, nodes, fixed))
        if time.monotonic() > deadline and len(periods) > 1:
            break
    return TrueGap(sorted(periods, key=lambda period: period.end), ends[:-1], end, len(periods) < len(known))


def _moments(logged: Sequence[Floats], since: float, until: float, most: int) -> Floats:
    """When a model changed. The published ones are thinned apart, or the nodes' would crowd them out."""
    chosen = [np.array([since])]
    for times in (logged[0], np.sort(np.concatenate(logged))):
        inside = times[np.searchsorted(times, since, "right") : np.searchsorted(times, until)]
        chosen.append(inside[np.linspace(0, len(inside) - 1, min(len(inside), most)).round().astype(int)])
    return np.unique(np.concatenate(chosen))


def _period(
    judge: Judge,
    members: frozenset[str],
    times: Floats,
    end: float,
    published: Models,
    nodes: Mapping[str, Models],
    fixed: Floats,
) -> Period:
    names = [name for name in sorted(members) if name in nodes]
    models, places, count = [np.array([fixed, np.full(len(fixed), np.nan)])], [], 2
    for owner in (published, *(nodes[name] for name in names)):
        index = np.searchsorted(owner.times, times, "right") - 1
        used = np.unique(index[index >= 0])
        models.append(owner.values[used])
        places.append(np.where(index >= 0, count + np.searchsorted(used, index), 1))
        count += len(used)
    losses = judge.losses(members, np.vstack(models))
    gaps, own = judge.gaps(members, losses), losses[np.array(places)]
    heard = (~np.isnan(own[1:])).sum(axis=0)
    means = np.where(heard, np.nansum(own[1:], axis=0) / np.maximum(heard, 1), own[0])
    of_nodes = {name: gaps[place] for name, place in zip(names, places[1:], strict=True)}
    least = judge.optimum(members).loss
    return Period(members, times, end, least, gaps[places[0]], of_nodes, means, float(gaps[0]))


def running_loss(judge: Judge, gap: TrueGap, horizon: float = math.inf) -> float:
    """The paper's: the nodes' mean loss up to the horizon, minus that of the best fixed model.

    Seconds stand for its rounds, and as there, each counts once for every live node. It can be negative.
    """
    shares: dict[Cohort, float] = {}
    total = 0.0
    for period in gap.periods:
        lengths = len(period.members) * np.diff(np.minimum(np.append(period.times, period.end), horizon))
        if (used := (lengths > 0) & ~np.isnan(period.mean_losses)).any():
            total += lengths[used] @ period.mean_losses[used]
            shares[period.members] = shares.get(period.members, 0.0) + lengths[used].sum()
    return float(total / sum(shares.values()) - judge.best_in_hindsight(shares).loss) if shares else math.nan
