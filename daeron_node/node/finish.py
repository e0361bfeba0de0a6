"""The leader's side of the finish: it runs the program, and puts each of its questions to the tree."""

from collections.abc import Callable

from daeron_node.arrays import Floats
from daeron_node.node.answering import Answering, Series
from daeron_node.node.effects import Task
from daeron_node.node.learner import Learner, MeanModel
from daeron_node.programs.base import Iterate, Program, Steps
from daeron_node.protocol.state import Incumbent
from daeron_node.sums.driver import Run


class Finish:
    """Lives for one view and one aim."""

    def __init__(self, program: Program[Incumbent], learner: Learner, answering: Answering) -> None:
        self.program, self.learner, self.answering = program, learner, answering
        self.run: Run[Incumbent] | None = None
        self.last_round = 0  # of the steps that the program has asked for
        self.is_deciding = False
        self.counted = 0  # of its exchanges, as rounds

    @property
    def is_ready(self) -> bool:
        """Whether the program can go on."""
        if self.is_deciding or self.run is None:
            return not self.is_deciding
        if isinstance(self.run.request, Steps):
            return self.learner.method.round >= self.last_round
        return self.run.request is not None and self.answering.adders[Series.FINISH].total is not None

    def take_task(self, done: Callable[["Finish", float], None]) -> Task:
        self.is_deciding = True
        run, reply = self.run, self._reply()

        def decide() -> Run[Incumbent]:
            if run is None:
                return Run(self.program)
            assert reply is not None
            run.advance(reply)
            return run

        def finish(run: Run[Incumbent], now: float) -> None:
            self.run, self.is_deciding = run, False
            done(self, now)

        return Task("decision", decide, finish)

    def _reply(self) -> Floats | Iterate | None:
        learner = self.learner
        if self.run is not None and isinstance(self.run.request, Steps):
            return Iterate(learner.method.point(), learner.mean_model(), learner.method.round)
        return self.answering.adders[Series.FINISH].total

    def request(self, now: float) -> bool:
        """Sets about what the program wants next. Says whether that is a question."""
        assert self.run is not None and self.run.request is not None
        learner, request = self.learner, self.run.request
        if not isinstance(request, Steps):
            self.answering.ask(Series.FINISH, request, now)
            return True
        self.last_round = learner.method.round + request.rounds
        if not learner.method.settings.average:
            learner.played = MeanModel(learner.method.point())
        return False

    def new_exchanges(self) -> int:
        """Since the last call."""
        before, self.counted = self.counted, 0 if self.run is None else self.run.exchanges
        return self.counted - before
