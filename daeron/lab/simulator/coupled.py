"""The true gap of the losses that the lab's judge has no solver for, on the few small rows of a story.

Each is written out by its definition, and minimised by Newton's method.
"""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from daeron_node.arrays import Floats
from daeron_node.protocol.settings import Settings
from daeron_node.protocol.state import Incumbent
from daeron_node.shards.shard import Shard

LOSSES = ("cox", "negbin")
_NEGLIGIBLE_LOSS = 1e-6

Expansion = tuple[float, Floats, Floats]  # a sum of losses, with its gradient and its Hessian


def _design(shard: Shard) -> Floats:
    assert isinstance(shard.features, np.ndarray)
    return np.column_stack((np.ones(len(shard.target)), shard.features))


def _cox(shard: Shard, model: Floats) -> Expansion:
    assert shard.time is not None
    design, died = _design(shard), np.array(shard.schema.labels)[shard.target.astype(int)] == "1"
    times = shard.time[died, None]
    tied = (shard.time == times) & died
    earlier_ties = np.tril(times == times.T, -1).sum(axis=1, keepdims=True)
    ties = tied.sum(axis=1, keepdims=True)
    scores = design @ model - (design @ model).max()
    risks = ((shard.time >= times) - tied * earlier_ties / ties) * np.exp(scores) / (ties - earlier_ties)
    chances = risks / risks.sum(axis=1, keepdims=True)
    expected, means = chances.sum(axis=0), chances @ design
    loss = np.log(risks.sum(axis=1)).sum() - scores[died].sum()
    return loss, (expected - died) @ design, (design.T * expected) @ design - means.T @ means


def _negbin(theta: float, shard: Shard, model: Floats) -> Expansion:
    design, y = _design(shard), shard.target
    means = np.exp(design @ model)
    losses = y * np.log(np.maximum(y, 1) / means) - (y + theta) * np.log1p((y - means) / (means + theta))
    second = theta * means * (y + theta) / (means + theta) ** 2
    return losses.sum(), theta * (means - y) / (means + theta) @ design, (design.T * second) @ design


def coupled_gap(found: Incumbent, shards: Sequence[Shard], settings: Settings) -> float:
    """For `negbin` it is at the fitted theta, or until there is one at the 1 that the table's steps take."""
    theta = found.statistics.nuisance if found.statistics else 1.0
    expand: Callable[[Shard, Floats], Expansion] = _cox if settings.loss == "cox" else partial(_negbin, theta)
    rows = sum(len(shard.target) for shard in shards)
    ridge = np.append(0.0, np.full(len(found.best) - 1, settings.l2))

    def objective(model: Floats) -> Expansion:
        parts = zip(*(expand(shard, model) for shard in shards), strict=True)
        loss, gradient, hessian = (np.sum(part, axis=0) / rows for part in parts)
        return loss + ridge @ model**2 / 2, gradient + ridge * model, hessian + np.diag(ridge)

    model = np.zeros(len(found.best))
    for _ in range(100):
        least, gradient, hessian = objective(model)
        move = np.linalg.lstsq(hessian, -gradient, rcond=1e-11)[0]
        if -gradient @ move < 1e-14 * least:
            break
        lengths = (0.5**halvings for halvings in range(40))
        model = model + move * next((it for it in lengths if objective(model + it * move)[0] <= least), 0.0)
    return float((objective(found.best)[0] - least) / max(least, _NEGLIGIBLE_LOSS))
