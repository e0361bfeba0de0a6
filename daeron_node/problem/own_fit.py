"""A rough fit of one node's rows. Pooled, such fits give the network its first point."""

import numpy as np

from daeron_node.arrays import Floats
from daeron_node.problem.constraints import FREE
from daeron_node.problem.geometry import Geometry
from daeron_node.problem.losses import Loss, Squared
from daeron_node.problem.moments import measure, to_metric

_ROUNDS = 16
_RENEW_EVERY = 4


def fit_scores(features: Floats, target: Floats, loss: Loss, scores: Floats) -> Floats:
    """The fitted values after a few scaled gradient steps from `scores`."""
    if isinstance(loss, Squared):
        return target  # pooled by least squares, the targets give what their fitted values would
    losses, slopes = loss(scores, target)
    value, stride = float(losses.mean()), 1.0
    for turn in range(_ROUNDS):
        if value < 1e-100:
            break
        if turn == 0 or (loss.classifies and turn % _RENEW_EVERY == 0):
            weights = loss.curvature(scores, target, 1.0) if turn else None
            factor = 1.0 if turn or not loss.classifies else loss.typical_curvature(value)
            geometry = Geometry(to_metric(measure(features, scores, weights, True), factor, 0, True), 0, FREE)
        if turn == 0 and not loss.classifies:
            pull = scores - target  # least squares first: it is exact where the data are
        else:
            pull = stride * slopes / (1.0 if loss.classifies else loss.typical_curvature(value))
        slope = np.append(pull.sum(), pull @ features) / len(target)
        move = geometry.point(np.zeros_like(slope), slope, 0.0)
        moved = scores + features @ move[1:] + move[0]
        losses, moved_slopes = loss(moved, target)
        gain = value - float(losses.mean())
        if gain <= 0:
            stride /= 2 if turn else 1
            continue
        scores, slopes, value = moved, moved_slopes, value - gain
        if turn and gain < 2e-4 * value:
            break
    return scores
