"""A question for one site alone. Its total is that site's own answer, so it tells the sites apart."""

from typing import Any, NamedTuple

from daeron_node.model.objective import Objective
from daeron_node.questions.base import Question


class AtSite(NamedTuple):
    site: str
    question: Question[Any]

    def blank(self) -> Any:
        return self.question.blank()

    def check(self, size: int, classes: int) -> None:
        self.question.check(size, classes)

    def answer(self, objective: Objective) -> Any:
        return self.question.answer(objective) if objective.site == self.site else self.blank()
