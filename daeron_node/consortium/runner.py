"""What the one site that runs an analysis does beyond the others: it adds the shares up, and asks."""

from collections.abc import Generator
from typing import Any

import numpy as np

from daeron_node.arrays import Floats
from daeron_node.consortium.agreement import Refusal
from daeron_node.consortium.analysis import Analysis, has_small_cell
from daeron_node.consortium.messages import Query
from daeron_node.protocol.codec import pack
from daeron_node.protocol.questions import Asked
from daeron_node.questions.at_site import AtSite
from daeron_node.questions.base import Question
from daeron_node.sums.driver import Run
from daeron_node.sums.masked import NARROW, WIDE, Window, add_shares
from daeron_node.sums.together import Several, pending
from daeron_node.sums.vectors import answer_length

MOST_NUMBERS = 2**17  # in one share: 5 MiB, or 33 MiB in the wide window

Shares = list[bytes]  # of all sites, for the last query


def window_of(query: Query) -> Window:
    return WIDE if query.is_wide else NARROW


def too_few_rows(least: int) -> Refusal:
    return Refusal(f"min-rows: a site has fewer than {least} rows for this analysis")


def too_close(least: int) -> Refusal:
    return Refusal(
        f"min-count: these rows differ from those of an earlier result by fewer than {least} rows, "
        "through a filter or a changed file; the two would give those away"
    )


class Runner:
    def __init__(self, analysis: Analysis) -> None:
        self.analysis = analysis
        self.last = Query(0)
        self.present = b""

    def conduct(self, first: Shares) -> Generator[Query, Shares, bytes]:
        """From the shares of the counts to the result. Raises DaeronError, of which Refusal is one."""
        analysis = self.analysis
        counts = self._checked_counts(add_shares(first, NARROW))
        self.present = (counts > 0).tobytes()
        run = Run(analysis.program(counts))
        while (question := pending(run)) is not None:
            run.advance((yield from self._total(question)))
        if not self.last.is_cleared:
            analysis.is_cleared = True
            add_shares((yield self._next(Query(0, asked=()))), NARROW)
        return run.result

    def _checked_counts(self, total: Floats | None) -> Floats:
        rules = self.analysis.rules
        if total is None:
            raise too_few_rows(rules.min_rows)
        differences, counts = np.split(total, [len(total) - self.analysis.count_length])
        if has_small_cell(differences, rules.min_count):
            raise too_close(rules.min_count)
        return counts

    def _total(self, question: Question[Any]) -> Generator[Query, Shares, Floats]:
        is_several = isinstance(question, Several)
        questions = question.questions if isinstance(question, Several) else (question,)
        length = sum(map(answer_length, questions))
        total = np.zeros(length + is_several)
        for start in range(0, length, MOST_NUMBERS):
            asked = None if start else tuple(map(self._packed, questions))
            query = Query(0, asked, start, min(start + MOST_NUMBERS, length))
            part = add_shares((yield self._next(query)), NARROW)
            if part is None:
                part = add_shares((yield self._next(query._replace(asked=None, is_wide=True))), WIDE)
            if part is None:
                return np.ones(len(total))  # the last number says that an answer was not finite
            total[query.start : query.stop] = part
        return total

    def _packed(self, question: Question[Any]) -> Asked:
        if isinstance(question, AtSite):
            return self._packed(question.question)._replace(site=question.site)
        return Asked(list(self.analysis.questions).index(type(question)), pack(question))

    def _next(self, query: Query) -> Query:
        number = self.last.number + 1
        present = self.present if number == 1 else b""
        self.last = query._replace(number=number, present=present, is_cleared=self.analysis.is_cleared)
        return self.last
