"""The paper's measures, against exact optima."""

from collections.abc import Iterable, Sequence
from itertools import groupby
from typing import NamedTuple

import numpy as np

from daeron.lab.gap.exact import least_absolute
from daeron.lab.paper.schedule import Active
from daeron_node.arrays import Floats, Integers
from daeron_node.constraints import FREE, Constraint
from daeron_node.data.shard import Shard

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


class Judge:
    """Remembers optima, which both methods of an experiment share."""

    def __init__(self, shards: Sequence[Shard], constraint: Constraint = FREE) -> None:
        self.designs = np.array([shard.features for shard in shards])
        self.targets = np.array([shard.target for shard in shards])
        self.constraint = constraint
        self.optima: dict[bytes, tuple[float, Floats]] = {}

    def lipschitz(self) -> float:
        """A G for all agents: no signs make |signs @ design| more than sqrt(rows) times the spectral norm."""
        return float(np.linalg.norm(self.designs, 2, axis=(1, 2)).max() / np.sqrt(self.targets.shape[1]))

    def presence(self, actives: Sequence[Active]) -> Floats:
        """For each round and agent, 1 if it is active."""
        present = np.zeros((len(actives), len(self.targets)))
        for row, active in zip(present, actives, strict=True):
            row[list(active)] = 1
        return present

    def optimum(self, rounds_active: Floats) -> tuple[float, Floats]:
        """The least mean loss and its model, with each agent weighted by its number of rounds."""
        shares = rounds_active / rounds_active.sum()
        if (key := shares.tobytes()) not in self.optima:
            agents, samples = np.flatnonzero(shares).tolist(), self.targets.shape[1]
            weights = np.repeat(shares[agents] / samples, samples)
            self.optima[key] = least_absolute(*self._rows(agents), weights, self.constraint)
        return self.optima[key]

    def _rows(self, agents: list[int]) -> tuple[Floats, Floats]:
        return self.designs[agents].reshape(-1, self.designs.shape[2]), self.targets[agents].ravel()

    def measure(
        self, actives: Sequence[Active], plays: Iterable[tuple[int, Floats]], horizons: int = 1
    ) -> Measures:
        """`plays` gives round numbers in order, with models. The gaps of missing rounds are interpolated."""
        present, rounds = self.presence(actives), np.arange(1, len(actives) + 1)
        least = np.array([self.optimum(row)[0] for row in present])
        seen: list[int] = []
        means, firsts = [], []
        for (active, _), group in groupby(
            plays, key=lambda play: (actives[play[0] - 1], play[0] // _ROUNDS_AT_ONCE)
        ):
            numbers, models = zip(*group, strict=True)
            losses = mean_absolute(*self._rows(list(active)), np.vstack(models))
            parts = np.split(losses - least[numbers[0] - 1], np.cumsum([len(part) for part in models])[:-1])
            seen += numbers
            means += [part.mean() for part in parts]
            firsts += [part[0] for part in parts]
        gaps, reference_gaps = np.interp(rounds, seen, means), np.interp(rounds, seen, firsts)
        agent_counts, ends = (
            present.sum(axis=1),
            np.unique(np.geomspace(len(rounds), 1, horizons).round()).astype(int),
        )
        best = np.array([self.optimum(present[:end].sum(axis=0))[0] for end in ends])
        running = (np.cumsum(agent_counts * (gaps + least)) / np.cumsum(agent_counts))[ends - 1] - best
        reference = float(agent_counts @ (reference_gaps + least) / agent_counts.sum() - best[-1])
        return Measures(gaps, ends, running, reference)
