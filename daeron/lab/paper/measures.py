"""The paper's measures, against exact optima."""

from collections import Counter
from collections.abc import Iterable, Sequence
from itertools import groupby
from typing import NamedTuple

import numpy as np

from daeron.lab.gap.judge import Cohort, Judge, Optimum
from daeron.lab.paper.schedule import Active
from daeron_node.arrays import Floats, Integers
from daeron_node.protocol.settings import Settings
from daeron_node.shards.shard import Shard

_ROUNDS_AT_ONCE = 10
_MODELS_AT_ONCE = 16  # their residuals stay in the cache


class Measures(NamedTuple):
    instant_gaps: Floats  # the averaged instantaneous gap of each round
    horizons: Integers  # the rounds at which the running losses are known, ending with the last
    running_losses: Floats  # averaged over the agents
    reference_loss: float  # the running loss of equation 1, whose reference is each round's first model

    def summary(self) -> dict[str, float]:
        return {
            "instant_gap": float(self.instant_gaps[3 * len(self.instant_gaps) // 4 :].mean()),
            "running_loss": float(self.running_losses[-1]),
            "reference_running_loss": self.reference_loss,
        }


def mean_absolute(design: Floats, target: Floats, models: Floats) -> Floats:
    """Each model's mean absolute error, exactly, and quickly if the models are close together.

    A row whose residual at their centre is more than any of them can change it keeps its sign, and all
    such rows add up to one linear function.
    """
    centre = models.mean(axis=0)
    moves, residuals = models - centre, design @ centre - target
    reach = np.einsum("ij,ij->i", moves, moves).max() * np.einsum("ij,ij->i", design, design)
    near = residuals**2 <= reach
    signs = np.where(near, 0.0, np.sign(residuals))
    sums: Floats = signs @ residuals + moves @ (signs @ design)
    columns = np.vstack((design[near].T, residuals[near]))
    moves = np.column_stack((moves, np.ones(len(moves))))
    for start in range(0, len(models), _MODELS_AT_ONCE):
        errors = moves[start : start + _MODELS_AT_ONCE] @ columns
        sums[start : start + _MODELS_AT_ONCE] += np.abs(errors, out=errors).sum(axis=1)
    return sums / len(target)


def judge_of(shards: Sequence[Shard], constraint: str = "") -> Judge:
    """For the paper's problem, with each agent named by its number."""
    named = {str(agent): shard for agent, shard in enumerate(shards)}
    return Judge(named, Settings(intercept=False, constraint=constraint))


def _cohort(active: Active) -> Cohort:
    return frozenset(map(str, active))


def lipschitz(shards: Sequence[Shard]) -> float:
    """A G for all agents: no signs make |signs @ design| more than sqrt(rows) times the spectral norm."""
    designs = np.array([shard.features for shard in shards])
    return float(np.linalg.norm(designs, 2, axis=(1, 2)).max() / np.sqrt(designs.shape[1]))


def best_in_hindsight(judge: Judge, actives: Sequence[Active]) -> Optimum:
    """The best fixed model, where each round counts once for every agent that is active in it."""
    shares = {_cohort(active): len(active) * rounds for active, rounds in Counter(actives).items()}
    return judge.best_in_hindsight(shares)


def measure(
    judge: Judge, actives: Sequence[Active], plays: Iterable[tuple[int, Floats]], horizons: int = 1
) -> Measures:
    """`plays` gives round numbers in order, with models. The gaps of missing rounds are interpolated."""
    rounds = np.arange(1, len(actives) + 1)
    least = np.array([judge.optimum(_cohort(active)).loss for active in actives])
    seen: list[int] = []
    means, firsts = [], []
    batches = groupby(plays, key=lambda play: (actives[play[0] - 1], play[0] // _ROUNDS_AT_ONCE))
    for (active, _), batch in batches:
        numbers, models = zip(*batch, strict=True)
        rows = judge.pooled(_cohort(active))
        losses = mean_absolute(rows.design[:, 1:], rows.target[:, 0], np.vstack(models))
        parts = np.split(losses - least[numbers[0] - 1], np.cumsum([len(part) for part in models])[:-1])
        seen += numbers
        means += [part.mean() for part in parts]
        firsts += [part[0] for part in parts]
    gaps = np.interp(rounds, seen, means)
    reference_gaps = np.interp(rounds, seen, firsts)
    agent_counts = np.array([len(active) for active in actives])
    ends = np.unique(np.geomspace(len(rounds), 1, horizons).round()).astype(int)
    best = np.array([best_in_hindsight(judge, actives[:end]).loss for end in ends])
    running = (np.cumsum(agent_counts * (gaps + least)) / np.cumsum(agent_counts))[ends - 1] - best
    reference = float(agent_counts @ (reference_gaps + least) / agent_counts.sum() - best[-1])
    return Measures(gaps, ends, running, reference)
