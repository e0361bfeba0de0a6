"""Under --keep-departed, a node answers the coordinator's requests for a summary beside its role's work."""

from daeron_node.model.linear import LinearObjective
from daeron_node.node.effects import COORDINATOR, SavePooled, Task
from daeron_node.node.process import Process
from daeron_node.protocol.messages import Pooled
from daeron_node.protocol.shapes import check_snapshot, require
from daeron_node.protocol.summaries import Summary, SummaryRequest
from daeron_node.protocol.summary_checks import check_summary_request
from daeron_node.visits.summarise import summarise


class Visit:
    def __init__(self, process: Process) -> None:
        self.process = process
        self.request: SummaryRequest | None = None  # until it is answered
        self.last: tuple[int, Summary] | None = None  # with the revision of its rows

    def receive(self, body: SummaryRequest | Pooled) -> None:
        if isinstance(body, Pooled):
            check_snapshot(body.snapshot)
            self.process.emit(SavePooled(body.snapshot))
        else:
            evaluator = self.process.learner.offered
            require(isinstance(evaluator.objective, LinearObjective), "these rows have no summary")
            check_summary_request(body)
            self.request = body

    def take_task(self) -> Task | None:
        request, rows = self.request, self.process.learner.offered
        if request is None:
            return None
        last = self.last[1] if self.last and self.last[0] == rows.revision else None

        def finish(summary: Summary, _: float) -> None:
            self.last = rows.revision, summary
            self.process.send(COORDINATOR, summary)
            if self.request is not None and self.request.number == request.number:
                self.request = None

        objective = rows.objective
        assert isinstance(objective, LinearObjective)
        return Task("evaluation", lambda: summarise(objective, rows.schema, request, last), finish)
