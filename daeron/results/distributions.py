"""Tails of the normal, t, F and chi-squared laws, so that a model's tables need no extra."""

import math

_AS_NORMAL = 1e7  # degrees of freedom


def two_sided_tail(statistic: float, freedom: float = math.inf) -> float:
    if freedom > _AS_NORMAL or not abs(statistic) < 1e150:
        return math.erfc(abs(statistic) / math.sqrt(2))
    square = statistic * statistic
    return _incomplete_beta(freedom / 2, 0.5, freedom / (freedom + square), square / (freedom + square))


def critical_value(tail: float, freedom: float = math.inf) -> float:
    low, high = -20.0, 300.0  # its logarithm
    for _ in range(64):
        middle = (low + high) / 2
        low, high = (middle, high) if two_sided_tail(math.exp(middle), freedom) > tail else (low, middle)
    return math.exp(low)


def fisher_tail(statistic: float, above: int, below: float) -> float:
    if below > _AS_NORMAL:
        return chi_squared_tail(statistic * above, above)
    whole = below + above * statistic
    return _incomplete_beta(below / 2, above / 2, below / whole, above * statistic / whole)


def chi_squared_tail(statistic: float, freedom: int) -> float:
    """By the finite series that a whole number of degrees of freedom has."""
    half = min(statistic / 2, 1e300)
    if half <= 0:
        return 1.0
    shapes = (freedom / 2 - step for step in range(freedom // 2))
    series = sum(math.exp((shape - 1) * math.log(half) - half - math.lgamma(shape)) for shape in shapes)
    return min(series + (math.erfc(math.sqrt(half)) if freedom % 2 else 0.0), 1.0)


def _incomplete_beta(a: float, b: float, x: float, rest: float) -> float:
    """Regularised, by the continued fraction of DLMF 8.17.22. `rest` is 1 - x with all its digits."""
    if x <= 0 or rest <= 0:
        return float(rest <= 0)
    if x > (a + 1) / (a + b + 2):
        return 1 - _incomplete_beta(b, a, rest, x)
    fraction = 1.0
    for m in range(200 + int(2 * math.sqrt(max(a, b))), -1, -1):  # from the innermost term outwards
        even = (m + 1) * (b - m - 1) * x / ((a + 2 * m + 1) * (a + 2 * m + 2))
        odd = -(a + m) * (a + b + m) * x / ((a + 2 * m) * (a + 2 * m + 1))
        fraction = 1 + odd / (1 + even / fraction)
    logs = a * math.log(x) + b * math.log(rest) + math.lgamma(a + b) - math.lgamma(a) - math.lgamma(b)
    return math.exp(logs) / a / fraction
