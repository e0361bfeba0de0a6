"""How many times better daeron is than each rival, and what it aims for."""

import math
from statistics import median
from typing import NamedTuple

from benchmarks.compare.jobs import Job
from benchmarks.compare.measure import Result

HIGHER_IS_BETTER = {"subgradients_per_second"}


class Goal(NamedTuple):
    figure: str
    least_ratio: float
    rivals: str = ""  # the start of their names; by default, all the peers


class Ratio(NamedTuple):
    figure: str
    against: dict[str, float]  # of medians; above 1, daeron is better
    best_rival: str
    least_ratio: float
    met: bool


SMALL_GOALS = [
    Goal("launch_to_gap", 5),
    Goal("launch_to_exit", 3, "gloo"),
    Goal("subgradients_per_second", 15),
    Goal("rss_mib", 1 / 0.4),
    Goal("pss_mib", 1 / 0.4),
]
HEAVY_GOALS = [Goal("loaded_to_gap", 1, "gloo")]


def samples(result: Result, figure: str) -> list[float]:
    return [run[figure] for run in result.runs if figure in run]


def ratios(job: Job, results: list[Result]) -> list[Ratio]:
    ours = next((result for result in results if result.role == "ours"), None)
    if ours is None:
        return []
    found = []
    all_ran = not any(result.failures for result in results)  # beating a broken peer proves nothing
    for goal in SMALL_GOALS if job.is_small else HEAVY_GOALS:
        against = {
            result.name: _advantage(ours, result, goal.figure)
            for result in results
            if result.role == "peer"
            and result.name.startswith(goal.rivals)
            and samples(result, goal.figure)
            and samples(ours, goal.figure)
        }
        if against:
            best = min(against, key=against.__getitem__)
            met = against[best] >= goal.least_ratio and all_ran
            found.append(Ratio(goal.figure, against, best, goal.least_ratio, met))
    return found


def _advantage(ours: Result, rival: Result, figure: str) -> float:
    our_median, their_median = median(samples(ours, figure)), median(samples(rival, figure))
    if figure in HIGHER_IS_BETTER:
        return our_median / their_median
    if our_median == math.inf:
        return 0.0
    return their_median / our_median if our_median > 0 else math.inf
