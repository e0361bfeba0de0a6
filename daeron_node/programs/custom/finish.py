"""The finish for a custom objective: descend by BFGS, then show by cuts that nothing is left to gain."""

import math
from collections import deque

import numpy as np

from daeron_node.arrays import Floats
from daeron_node.model.penalty import Penalty
from daeron_node.programs.base import Interim, Program
from daeron_node.programs.custom.level_set import LevelSet
from daeron_node.programs.custom.line_search import line_search
from daeron_node.programs.custom.metrics import new_metric
from daeron_node.programs.custom.oracle import Oracle, Sample, Scales, room_for
from daeron_node.protocol.settings import Settings
from daeron_node.protocol.state import Incumbent

_EXACT = 1e-9
_LOOSEST = 3e-6  # where the objective's own rounding allows no smaller gap
_MOST_ATTEMPTS = 100
_UNBOUNDED = 1e90


def fit_custom(settings: Settings, size: int, start: Floats | None) -> Program[Incumbent]:
    """`size` is the length of the model, whose intercept stays 0."""
    oracle = Oracle(Penalty(settings, intercepts=0))
    search = yield from _begin(oracle, size - 1, start)
    share = settings.tol / 2 if settings.tol else _EXACT
    most_exchanges = settings.max_rounds or math.inf
    failures = 0
    for _ in range(_MOST_ATTEMPTS):
        search.gained = 0.0
        yield from search.descend(share, most_exchanges)
        if oracle.exchanges >= most_exchanges or np.abs(search.best.point).max() > _UNBOUNDED:
            break
        rough_size = search.size()
        yield from search.rescale()
        if search.size() < rough_size / 10:
            continue
        # Noise in the objective may hide the first aim, so each failure after the first loosens it.
        aim = max(share * search.size(), search.rounding()) * 10 ** max(failures - 1, 0)
        if aim > search.loosest_aim(max(share, _LOOSEST)):
            break
        is_enclosed = yield from search.enclose(aim)
        if is_enclosed:
            return search.conclude(aim)
        if search.gained < 2 * aim:
            failures += 1
            search.metric = new_metric(search.scales)
        elif search.gained > 1e3 * aim:
            failures = 0
    return search.incumbent("gave up", None)


def _begin(oracle: Oracle, unknowns: int, start: Floats | None) -> Program["Search"]:
    points = [np.zeros(unknowns)] if start is None else [np.zeros(unknowns), start[1:]]
    samples = yield from oracle.sample(points, is_start=True)
    first = min(samples, key=lambda sample: sample.value)
    scales = yield from oracle.scales(first, abs(first.value) or 1.0, np.ones(unknowns))
    search = Search(oracle, samples[0], first, scales)
    # The value may be mostly a constant. One step tells the size better.
    yield from search.step(search.metric.move(first, oracle.penalty))
    if search.gained:
        yield from search.rescale()
        search.metric = new_metric(search.scales)
    return search


class Search:
    def __init__(self, oracle: Oracle, origin: Sample, start: Sample, scales: Scales) -> None:
        self.oracle = oracle
        self.origin = origin
        self.best = start
        self.scales = scales
        self.metric = new_metric(scales)
        self.recent = deque([start], maxlen=min(3 * len(start.point) + 10, room_for(len(start.point))))
        self.gained = 0.0  # in the present attempt

    def fall(self) -> float:
        """The most that the value can have fallen from the origin."""
        return -self.oracle.linear_change(self.origin.subgradient, self.origin.point, self.best.point)

    def size(self) -> float:
        """What a gap is a share of. A constant or an outlier adds only to the value, and a far origin only to
        the fall."""
        return max(min(abs(self.best.value), self.fall()), 1e3 * self.rounding())

    def rounding(self) -> float:
        """What the last digits of the unknowns can do to the value."""
        moved = 4e-15 * float(np.abs(self.best.point) @ self.scales.derivatives)
        return moved + 1e-26 * abs(self.best.value) + 1e-150

    def loosest_aim(self, share: float) -> float:
        """The later terms are for an optimum whose value is 0, and for one at the origin."""
        value, fall = abs(self.best.value), self.fall()
        return max(share * min(value, fall), 1e-11 * fall, 1e-20 * value, 1e-140)

    def rescale(self) -> Program[None]:
        self.scales = yield from self.oracle.scales(self.best, self.size(), self.scales.widths)

    def step(self, move: Floats) -> Program[float]:
        found = yield from line_search(self.oracle, self.best, move, self.scales.noise)
        if found.length > 1:
            self.metric.soften(found.length)
        self.metric.update(self.best, found.across)
        self.recent.append(found.across)
        self.best = found.end
        self.gained += found.gain
        return found.gain

    def descend(self, share: float, most_exchanges: float) -> Program[None]:
        gains = deque[float](maxlen=min(len(self.best.point), 1000) + 10)
        while self.oracle.exchanges < most_exchanges:
            best = self.best
            yield Interim(np.append(0.0, best.point), best.value)
            move = self.metric.move(best, self.oracle.penalty)
            promised = -self.oracle.linear_change(best.subgradient, best.point, best.point + move)
            aim = share * self.size()
            has_stalled = len(gains) == gains.maxlen and sum(gains) < max(aim, self.rounding()) / 100
            if has_stalled or not promised > aim / 1e4:
                return
            gains.append((yield from self.step(move)))

    def enclose(self, aim: float) -> Program[bool]:
        """Samples around the best point until the cuts leave no room to gain `aim`.

        False if it finds a way down instead, which it takes, or if it can't tell.
        """
        centre = self.best
        level_set = LevelSet(self.oracle, centre.point, aim, self.metric, self.scales)
        level_set.cut([centre, *(each for each in self.recent if level_set.rise_to(each) < 3 * aim)])
        radius = math.sqrt(aim) / 2  # in the metric; it follows the distance at which the rise is aim / 4
        for _ in range(10 * min(len(centre.point), 1000) + 50):
            move = level_set.nearest(4 * radius)
            if move is None:
                break
            distance = float(np.linalg.norm(level_set.projection.whitened)) or radius
            radius = min(radius, distance)
            lengths = [min(factor * radius / distance, 1.0) for factor in (0.25, 1.0, 4.0)]
            samples = yield from self.oracle.sample([centre.point + length * move for length in lengths])
            rises = [level_set.rise_to(sample) for sample in samples]
            if min(rises) < -aim / 2:
                self.best = samples[int(np.argmin(rises))]
                yield from self.step(self.best.point - centre.point)
                return False
            level_set.cut(samples)
            radius *= max(math.sqrt(aim / 4 / max(rises[1], aim / 64)), 1 / 16)
        return level_set.is_empty

    def conclude(self, aim: float) -> Incumbent:
        """The cuts vouch for a mean of the samples, and no sample was lower than `oracle.least`."""
        value = self.best.value
        # Only a wrong subgradient, or a function that isn't convex, can have had a lower value.
        if value - self.oracle.least > 2 * aim + 1e-6 * abs(value):
            return self.incumbent("gave up", None)
        gap = 2 * aim + value - self.oracle.least
        is_zero = abs(value) <= 1e3 * self.rounding()
        return self.incumbent("converged", 0.0 if is_zero else gap / abs(value))

    def incumbent(self, verdict: str, gap: float | None) -> Incumbent:
        model = np.append(0.0, self.best.point)
        return Incumbent(model, self.best.value, gap, verdict)
