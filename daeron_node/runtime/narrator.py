"""What a node that was started by hand tells its terminal: its group, and the losses while they move."""

import math
import time

from daeron_node.node.effects import Log, LogLoss
from daeron_node.records.files import Warn

_BETWEEN_LOSSES = 1.0


class Narrator:
    def __init__(self, say: Warn) -> None:
        self.say = say
        self.group = self.losses = ""  # as last told
        self.next_losses = -math.inf

    def hear(self, effect: Log | LogLoss) -> None:
        if isinstance(effect, LogLoss):
            self._tell_losses(effect)
        elif effect.event == "group":
            self._tell_group(effect)
        elif effect.event == "verdict":
            self.say(f"{effect.fields['verdict']}, with the network's loss {effect.fields['loss']:.8g}")

    def _tell_group(self, line: Log) -> None:
        nodes, rows, leader = (line.fields[key] for key in ("nodes", "rows", "leader"))
        group = f"{nodes:,} node{'s' * (nodes != 1)} with {rows:,} row{'s' * (rows != 1)}, led by {leader}"
        if group != self.group:
            self.say(f"members changed: {group}" if self.group else f"joined a group of {group}")
            self.group = group

    def _tell_losses(self, line: LogLoss) -> None:
        losses = f"own loss {line.progress.local_loss:.6g}, network's loss {line.progress.network_loss:.6g}"
        now = time.monotonic()
        if losses != self.losses and now >= self.next_losses:
            self.say(f"round {line.progress.round:,}: {losses}")
            self.losses, self.next_losses = losses, now + _BETWEEN_LOSSES
