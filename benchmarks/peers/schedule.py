"""The step rule that the peers' programs and their tuner share."""

from typing import NamedTuple


class Schedule(NamedTuple):
    """Heavy ball from zero: `velocity = momentum * velocity + step_at(k) * gradient; model -= velocity`.

    It covers constant steps, geometric decay, 1/sqrt(k), 1/k and, with a negative power, growing steps.
    """

    step: float
    decay: float = 1.0
    power: float = 0.0
    momentum: float = 0.0

    def step_at(self, rounds_done: int) -> float:
        return self.step * self.decay**rounds_done / (rounds_done + 1) ** self.power
