"""Pooling the members' answers."""

from daeron_node.problem.moments import pool
from daeron_node.protocol.shapes import require
from daeron_node.protocol.state import Tally


def pool_tallies(first: Tally | None, second: Tally) -> Tally:
    if first is None:
        return second
    pairs = list(zip(first.moments, second.moments, strict=True))
    require(
        all(a.covariance.shape == b.covariance.shape for a, b in pairs), "two reports don't fit each other"
    )
    rows = first.rows + second.rows
    new = second.rows / rows
    old = 1 - new
    return Tally(
        rows,
        old * first.losses + new * second.losses,
        old * first.slopes + new * second.slopes,
        old * first.window_value + new * second.window_value,
        old * first.window_slope + new * second.window_slope,
        first.exact and second.exact,
        tuple(pool(a, b, new) for a, b in pairs),
        first.constant + new * (second.constant - first.constant),
        old * first.fit_loss + new * second.fit_loss,
    )


def tally_size(tally: Tally) -> int:
    return tally.slopes.size + sum(moments.covariance.size for moments in tally.moments)
