"""What the virtual network does to a message: it delays, reorders, repeats or loses it."""

from collections.abc import Callable
from dataclasses import dataclass, field

from daeron_node.node.effects import COORDINATOR


@dataclass
class Network:
    delay: float = 2e-4
    jitter: float = 2e-4  # reorders messages
    loss: float = 0.0
    duplication: float = 0.0
    spares_coordinator: bool = False  # from delay and loss, as --delay-ms and --lose do
    cuts: set[tuple[str, str]] = field(default_factory=set)  # (from, to), by name; one way each

    def arrivals(self, source: str, target: str, time: float, draw: Callable[[], float]) -> list[float]:
        """Of a message that is sent at `time`. `draw` gives random numbers between 0 and 1."""
        if self.spares_coordinator and COORDINATOR in (source, target):
            return [time + Network.delay]
        if (source, target) in self.cuts or draw() < self.loss:
            return []
        return [time + self.delay + self.jitter * draw() for _ in range(1 + (draw() < self.duplication))]
