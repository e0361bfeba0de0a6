"""Counts whose variance is mean + mean^2 / theta, with a log link. The loss is half the deviance at theta.

For a fixed theta this is a binomial loss: y events in y + theta trials, at the odds mean / theta.
"""

import math

import numpy as np

from daeron_node.arrays import Floats
from daeron_node.model.families.base import Derivatives, Smoothing, divergence
from daeron_node.model.families.poisson import Poisson

_SERIES_FROM = 15
_BERNOULLI = (1 / 6, -1 / 30, 1 / 42, -1 / 30, 5 / 66)  # B2 to B10


def _stirling_remainder(x: float) -> float:
    """log Gamma(x), less Stirling's formula."""
    if x < _SERIES_FROM:
        return math.lgamma(x) - (x - 0.5) * math.log(x) + x - math.log(2 * math.pi) / 2
    return sum(b / (2 * k * (2 * k - 1)) * x ** (1 - 2 * k) for k, b in enumerate(_BERNOULLI, 1))


def _polygamma_remainders(x: Floats) -> tuple[Floats, Floats]:
    """digamma(x) - log(x) and trigamma(x) - 1 / x. Their differences keep their digits at a huge theta."""
    steps = np.where(x < _SERIES_FROM, _SERIES_FROM, 0)
    far = x + steps
    first = np.log1p(steps / x) - 0.5 / far
    second = -steps / (x * far) + 0.5 / far**2
    for k, b in enumerate(_BERNOULLI, 1):
        first -= b / (2 * k) * far ** (-2.0 * k)
        second += b * far ** (-2.0 * k - 1)
    for step in range(_SERIES_FROM):
        first -= (steps > 0) / (x + step)
        second += (steps > 0) / (x + step) ** 2
    return first, second


class NegativeBinomial(Poisson):
    name = "negbin"
    meaning = "half the mean negative binomial deviance"
    nuisance_name = "theta"
    nuisance = 1.0
    fixes_dispersion = False
    needs_finish = True

    def _log_chances(self, scores: Floats) -> tuple[Floats, Floats]:
        """The logs of mean / (mean + theta) and of theta / (mean + theta)."""
        odds = scores - math.log(self.nuisance)
        common = np.log1p(np.exp(-np.abs(odds)))
        return np.minimum(odds, 0) - common, np.minimum(-odds, 0) - common

    def derivatives(
        self, scores: Floats, target: Floats, smoothing: Smoothing, dual: Floats | None = None
    ) -> Derivatives:
        chance, rest = np.exp(self._log_chances(scores))
        first = self.nuisance * chance - target * rest
        # Far from its count, a row pulls at full strength, with next to no curvature to temper it.
        second = np.maximum((target + self.nuisance) * chance * rest, 0.1 * smoothing.damping * np.abs(first))
        return Derivatives(self.duality(scores, target, np.zeros(len(target)))[1], first, second)

    def changes(self, scores: Floats, moves: Floats, target: Floats, width: float) -> Floats:
        chance, rest = np.exp(self._log_chances(scores))
        near = self.nuisance * np.log1p(chance * np.expm1(moves)) + target * np.log1p(rest * np.expm1(-moves))
        is_near = np.abs(moves) < 1
        return (
            near if is_near.all() else np.where(is_near, near, super().changes(scores, moves, target, width))
        )

    def duality(self, scores: Floats, target: Floats, dual: Floats) -> tuple[Floats, Floats]:
        dual = np.clip(dual, -target, self.nuisance)
        log_chance, log_rest = self._log_chances(scores)
        log_trials = np.log(target + self.nuisance)
        events = divergence(target + dual, log_trials + log_chance)
        return dual, events + divergence(self.nuisance - dual, log_trials + log_rest)

    def information(self, scores: Floats, target: Floats, bandwidth: float, sandwich: bool) -> Derivatives:
        """Classical errors take the expected information at the fitted theta, as MASS does."""
        found = self.derivatives(scores, target, Smoothing())
        expected = self.nuisance * np.exp(self._log_chances(scores)[0])
        return found if sandwich else found._replace(second=expected)

    def saturated(self, target: Floats, weight: float = 1.0) -> Floats:
        theta = self.nuisance
        counts, places = np.unique(target, return_inverse=True)
        remainders = np.array([_stirling_remainder(y + theta) for y in counts.tolist()])
        excess = remainders - _stirling_remainder(theta) - np.log1p(counts / theta) / 2
        return np.asarray(super().saturated(target) + excess[places])

    def nuisance_range(self, mean_target: float) -> tuple[float, float]:
        """At the upper end, the variance is Poisson's to six digits."""
        return 1e-8, 1e6 * max(mean_target, 1.0)

    def nuisance_derivatives(self, scores: Floats, target: Floats) -> tuple[Floats, Floats]:
        theta, means = self.nuisance, np.exp(scores)
        counts, places = np.unique(np.append(0.0, target), return_inverse=True)
        digammas, trigammas = ((it - it[0])[places[1:]] for it in _polygamma_remainders(counts + theta))
        excess = (target - means) / (means + theta)
        logs = np.where(excess > -0.5, np.log1p(excess), np.log((target + theta) / (means + theta)))
        first = theta * (excess - logs - digammas)
        return first, first - theta**2 * (trigammas + excess**2 / (target + theta))
