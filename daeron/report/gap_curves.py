"""The true gap as curves in time."""

import numpy as np

from daeron.report.canvas import drawable
from daeron.results.true_gap import TrueGap
from daeron_node.arrays import Floats

LEAST_GAP = 1e-9  # about the exact solver's own error


def gap_curve(gap: TrueGap, node: str | None = None) -> tuple[Floats, Floats]:
    """The corners of a node's steps, or the published model's, with a hole wherever it is unknown."""
    xs, ys, reached = [np.empty(0)], [np.empty(0)], np.nan
    for period in gap.periods:
        values = period.published if node is None else period.nodes.get(node)
        if values is not None:
            if period.times[0] != reached:
                xs.append(period.times[:1])
                ys.append(np.array([np.nan]))
            news = np.append(True, values[1:] != values[:-1])
            xs.append(np.append(period.times[news], period.end).repeat(2)[1:-1])
            ys.append(values[news].repeat(2))
            reached = period.end
    return np.concatenate(xs), drawable(np.maximum(np.concatenate(ys), LEAST_GAP))
