"""One site's part in one attempt. Every number that leaves a site is made here, and logged first."""

import re
from collections.abc import Callable
from typing import Any

import numpy as np

from daeron_node.arrays import NO_VECTOR, Floats
from daeron_node.consortium.agreement import Refusal
from daeron_node.consortium.analysis import Analysis, TooFewRows, has_small_cell
from daeron_node.consortium.keys import KEY_BYTES
from daeron_node.consortium.ledger import COMPARISONS, Ledger
from daeron_node.consortium.messages import Query, Request
from daeron_node.consortium.party import Party
from daeron_node.consortium.rows import SiteRows
from daeron_node.consortium.runner import MOST_NUMBERS, too_close, too_few_rows, window_of
from daeron_node.errors import InputError
from daeron_node.protocol.codec import pack, unpack
from daeron_node.protocol.names import listed, quoted
from daeron_node.protocol.questions import Asked
from daeron_node.questions.at_site import AtSite
from daeron_node.sums.masked import make_share

Audit = Callable[[str, dict[str, Any]], None]  # returns only once the event is stored

_ALONE_TOLD = "for this site's own estimates, and so seen by the runner: "
_DIFFERENCES_TOLD = "how many rows differ from those of each earlier result, up to min-count"


class Attempt:
    def __init__(
        self,
        party: Party,
        identity: bytes,
        request: Request,
        analysis: Analysis,
        ledger: Ledger,
        audit: Audit,
    ) -> None:
        self.party = party
        self.identity = identity
        self.analysis = analysis
        self.ledger = ledger
        self.audit = audit
        self.entry_number = max(ticket.results for ticket in request.tickets)
        self.is_in_ledger = False
        self.number = 0  # of the last query. Each gets one share, so no mask covers two vectors.
        self.vector = NO_VECTOR  # the answer to the last questions
        self.told: set[str] = set()
        self.numbers_sent = 0

    def first_share(self, load: Callable[[], SiteRows]) -> tuple[bytes, str]:
        """The counts, and what this site objects to. A share that is withheld looks like any other."""
        counts, objection = np.full(COMPARISONS * self.entry_number + self.analysis.count_length, np.nan), ""
        try:
            self.rows = load()
            self.choice = self.analysis.choose(self.rows)
            own = self.analysis.count(self.rows, self.choice)
            differences = self.ledger.differences(self.entry_number, self.rows, self.choice)
            least = self.analysis.rules.min_count
            if self.analysis.tells_sites_apart and has_small_cell(differences, least):
                raise too_close(least)
            counts = np.append(np.minimum(differences, least), own)
        except TooFewRows:
            self.audit("withheld", {"reason": "min-rows: this site has too few rows for the analysis"})
        except InputError as error:
            self.audit("withheld", {"reason": str(error)})
            objection = self.without_values(error)
        else:
            self._tell(self.analysis.counts_told)
            self._tell(_DIFFERENCES_TOLD)
        return self._share(Query(0), counts), objection

    def without_values(self, error: Exception) -> str:
        """What the others may hear of an error, whose own words may quote a cell."""
        if isinstance(error, Refusal):
            return str(error)
        if isinstance(error, TooFewRows):
            return str(too_few_rows(self.analysis.rules.min_rows))
        quoting = [(f"column {quoted(name)}", name) for name in self.party.agreement.columns]
        if term := re.match(r"the term (['\"])(.*?)\1 is (not finite|past the limit)", str(error)):
            quoting = [(term[0], term[2])]  # the analyst wrote it
        if named := [name for words, name in quoting if words in str(error)]:
            values = f"values in {listed(named, 5)} that this analysis can't take"
            return f"a site holds {values}; its own log says why"
        return "a site can't serve this analysis; its own log says why"

    def share(self, query: Query) -> bytes:
        """For the next query. Raises Refusal, BadMessage or ValueError unless the order calls for it."""
        self.number = query.number
        if query.number == 1:
            if len(query.present) != self.analysis.count_length:
                raise Refusal("a question doesn't fit the analysis's columns")
            self.analysis.settle(np.frombuffer(query.present, np.uint8) > 0)
        if query.is_cleared and not self.is_in_ledger:
            for number, columns in enumerate(self.analysis.column_sets(), self.entry_number):
                self.ledger.add(number, self.rows, columns, self.choice)
            self.is_in_ledger = True
        if query.asked is not None:
            self.vector = np.concatenate([NO_VECTOR, *map(self._answer, query.asked)])
        if not query.start <= query.stop <= min(len(self.vector), query.start + MOST_NUMBERS):
            raise Refusal("a question asks for numbers that its answer doesn't have")
        return self._share(query, self.vector[query.start : query.stop])

    def _answer(self, asked: Asked) -> Floats:
        kinds = list(self.analysis.questions)
        if asked.kind >= len(kinds):
            raise Refusal("the signed analysis calls for no such question")
        question = unpack(kinds[asked.kind], asked.body)
        if asked.site and not self.analysis.tells_sites_apart:
            raise Refusal("by-site: a question asks for one site's own numbers")
        self.analysis.admit(question)
        if asked.site in ("", self.party.name):
            self._tell(_ALONE_TOLD * bool(asked.site) + self.analysis.questions[type(question)])
        question = AtSite(asked.site, question) if asked.site else question
        vector = self.analysis.answer(question)
        return np.full(len(vector), np.nan) if vector[-1] else vector

    def _tell(self, numbers: str) -> None:
        if numbers not in self.told:
            self.audit("sent", {"numbers": numbers, "masked": True})
            self.told.add(numbers)

    def _share(self, query: Query, values: Floats) -> bytes:
        self.numbers_sent += len(values)
        masks = self.party.masks(self.identity, pack(query))
        return make_share(values, window_of(query), masks, self.party.entropy(KEY_BYTES))
