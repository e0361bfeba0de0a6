"""Gets a member's answer to the leader."""

import math

from daeron_node.core.crowd import stretch
from daeron_node.core.gossip import retry_pause
from daeron_node.core.tally import tally_size
from daeron_node.protocol.messages import Report


class Reporter:
    """Repeats a report until the plan moves on, since no acknowledgement comes."""

    def __init__(self) -> None:
        self.report: Report | None = None
        self.due = math.inf
        self.began = self.pause = 0.0
        self.tries = 0

    def hold(self, report: Report | None, members: int, now: float) -> None:
        self.report, self.tries, self.began = report, 0, now
        self.due = math.inf if report is None else now
        if report is not None:
            self.pause = retry_pause(members * tally_size(report.tally)) + 0.003 * members * stretch(members)

    def take(self, now: float) -> Report | None:
        if now < self.due:
            return None
        self.tries += 1
        self.due = now + self.pause + min((now - self.began) / 4, 1.0)
        return self.report
