"""Where a worker takes its gradients: at the total, plus a lead that makes up for the others' delay.

At the total alone, a gradient would take a whole delay to have any effect, and a learning rate that suits one
process would oscillate or diverge. So a worker acts on its own steps at once, but only on how they differ
from its recent ones. Its steady pull, towards the optimum of its own rows, counts only through the total,
where the others' pulls cancel it. The lead fades over one delay, as the changes arrive.
"""

import numpy as np

from daeron_node.training.messages import Singles

_GAIN = 1.5
_MEMORY = 0.75  # of the recent steps, in delays


class Lead:
    def __init__(self, size: int) -> None:
        self.usual = np.zeros(size, np.float32)  # this worker's recent step
        self.ahead = np.zeros(size, np.float32)

    def advance(self, move: Singles, delay: float) -> None:
        """`delay` is in steps. `move` is used up."""
        weight = 1 / (1 + _MEMORY * delay)
        move -= self.usual
        move *= np.float32(weight)
        self.usual += move
        move *= np.float32(_GAIN * (1 - weight) / weight)
        self.ahead += move
        self.ahead *= np.float32(delay / (1 + delay))
