"""Finds the schedule with which a peer needs the fewest rounds, by replaying its iteration in numpy.

The search knows the optimum, which no user would, and its time is not charged to the peer. A grid and then
random refinements run on a sample of the rows; the finalists run on the peer's exact iteration.
"""

import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from benchmarks.compare.cache import cached_json
from benchmarks.compare.jobs import TOLERANCE, WORKERS
from benchmarks.compare.problem import Problem
from benchmarks.peers.schedule import Schedule

STEPS = np.geomspace(0.25, 64, 9)
DECAYS_AND_POWERS = [(1, 0), (0.9, 0), (0.75, 0), (0.5, 0), (0.3, 0), (1, 0.5), (1, 1), (0.6, -1), (0.3, -2)]
MOMENTA = (0.0, 0.25, 0.5, 0.75)
REFINEMENT_SPREADS = (0.4, 0.3, 0.2, 0.1, 0.05)
PARENTS = 10
CHILDREN = 20
FINALISTS = 10
MOST_ROUNDS = 500
TARGET_GAP = 0.97 * TOLERANCE  # room for a peer's own rounding

# From the rounds done and one model for each schedule: one gradient for each.
Gradients = Callable[[int, np.ndarray], np.ndarray]


@dataclass(frozen=True)
class Iteration:
    """How a peer moves. Every one of them steps along the mean of the workers' subgradients."""

    batches: int = 1  # mini-batches in a pass
    momentum: bool = True
    answers_locally: bool = False  # the answer is worker 0's own step from the mean model, as in DISROPT

    @property
    def name(self) -> str:
        momentum = "momentum" if self.momentum else "plain"
        return f"{momentum}-{'local' if self.answers_locally else 'mean'}-{self.batches}"


class Tuned(NamedTuple):
    schedule: Schedule
    rounds: int


def tune(problem: Problem, iteration: Iteration) -> Tuned:
    path = problem.folder / f"tuned-{iteration.name}.json"
    schedule, rounds = cached_json(path, lambda: _search(problem, iteration))
    return Tuned(Schedule(*schedule), rounds)


def _search(problem: Problem, iteration: Iteration) -> Tuned:
    def rank(schedules: np.ndarray) -> np.ndarray:
        answers = _replay(problem, iteration, schedules, lambda _, at: problem.estimated_gradients(at))
        return schedules[_race(answers, problem.estimated_gaps)[1]]

    grid = itertools.product(STEPS, DECAYS_AND_POWERS, MOMENTA if iteration.momentum else [0.0])
    ranked = rank(np.array([(step, *shape, momentum) for step, shape, momentum in grid]))
    finalists = [ranked[:FINALISTS]]
    random = np.random.default_rng(0)
    for spread in REFINEMENT_SPREADS:
        parents = ranked[:PARENTS]
        ranked = rank(np.concatenate([parents, _vary(parents, spread, iteration, random)]))
        finalists.append(ranked[:FINALISTS])

    # Earlier generations stay in: the last may be fitted too closely to the sample.
    schedules = np.unique(np.concatenate([finalists[-1], *(best[:2] for best in finalists)]), axis=0)
    answers = _replay(problem, iteration, schedules, _exact_gradients(problem, iteration.batches))
    rounds, order = _race(answers, problem.gaps)
    return Tuned(Schedule(*schedules[order[0]].tolist()), rounds)


def _vary(
    parents: np.ndarray, spread: float, iteration: Iteration, random: np.random.Generator
) -> np.ndarray:
    step, decay, power, momentum = np.repeat(parents, CHILDREN, axis=0).T
    noise = random.normal(0.0, spread, (4, len(step)))
    return np.column_stack(
        [
            step * np.exp(noise[0]),
            np.minimum(decay * np.exp(noise[1] / 2), 1.0),
            power + noise[2],
            np.clip(momentum + noise[3] / 3, 0.0, 0.95 if iteration.momentum else 0.0),
        ]
    )


def _exact_gradients(problem: Problem, batches: int) -> Gradients:
    if batches == 1:
        return lambda _, models: problem.objective.gradients(models)
    rows = np.arange(len(problem.objective.target)).reshape(WORKERS, batches, -1)
    return lambda done, models: problem.objective.subset(rows[:, done % batches].ravel()).gradients(models)


def _replay(
    problem: Problem, iteration: Iteration, schedules: np.ndarray, gradients: Gradients
) -> Iterator[np.ndarray]:
    """Yields every schedule's answer after each round."""
    columns = Schedule(*schedules.T[:, :, None])
    first_shard = problem.objective.subset(slice(problem.dataset.rows))
    models = np.zeros((len(schedules), problem.dataset.features + 1))
    velocities = np.zeros_like(models)
    for rounds_done in range(MOST_ROUNDS):
        steps, before = columns.step_at(rounds_done), models
        velocities = columns.momentum * velocities + steps * gradients(rounds_done, before)
        models = before - velocities
        yield before - steps * first_shard.gradients(before) if iteration.answers_locally else models


def _race(
    answers: Iterator[np.ndarray], gaps_of: Callable[[np.ndarray], np.ndarray]
) -> tuple[int, np.ndarray]:
    """The rounds that the winner needed, and the schedules' order.

    They are ordered by their gaps in that round and the one before, which draws the search towards
    schedules that could finish a round sooner.
    """
    previous = 1.0
    for rounds, models in enumerate(answers, start=1):
        gaps = gaps_of(models)
        if gaps.min() < TARGET_GAP:
            return rounds, np.lexsort([np.maximum(gaps, TARGET_GAP) * previous, gaps >= TARGET_GAP])
        previous = gaps
    raise RuntimeError(f"no schedule reached the gap in {MOST_ROUNDS} rounds")
