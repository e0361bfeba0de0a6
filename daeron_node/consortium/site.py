"""A standing site. It trusts the consortium file, and nothing that the coordinator says."""

from collections.abc import Callable, Generator
from typing import Any

from daeron_node.consortium.agreement import Refusal
from daeron_node.consortium.analysis import TooFewRows
from daeron_node.consortium.attempt import Attempt, Audit
from daeron_node.consortium.kinds import make_analysis
from daeron_node.consortium.ledger import Ledger
from daeron_node.consortium.messages import (
    Declined,
    Hello,
    Letter,
    Message,
    Outcome,
    Query,
    Reply,
    Request,
    Signed,
    Ticket,
    Welcome,
)
from daeron_node.consortium.party import Party, Send
from daeron_node.consortium.rows import SiteRows
from daeron_node.consortium.runner import Runner, Shares
from daeron_node.errors import DaeronError, InputError
from daeron_node.protocol.codec import BadMessage, unpack
from daeron_node.protocol.settings import Settings

_OBJECTION_BYTES = 400
_STALE = "a request is a replay, or is out of date: it doesn't hold this site's present ticket"
# These end an attempt, and not the site.
_FAULTS = (BadMessage, TooFewRows, ValueError, ArithmeticError, MemoryError)


def _label(attempt: bytes) -> str:
    """The same in every party's log."""
    return attempt[:6].hex()


class Site:
    def __init__(
        self, party: Party, load: Callable[[], SiteRows], ledger: Ledger, audit: Audit, send: Send
    ) -> None:
        self.party = party
        self.agreement = party.agreement
        self.load = load
        self.ledger = ledger
        self.audit = audit
        self.send = send
        self.ticket = Ticket(party.entropy(16), len(ledger))
        self.attempt: Attempt | None = None
        self.ended = b""  # the last attempt, for which letters may still be on their way
        self.analyst = ""  # of the present attempt
        # At the runner
        self.replies: dict[str, tuple[bytes, str]] = {}  # each site's share and objection, for the last query
        self.conduct: Generator[Query, Shares, bytes] | None = None

    @property
    def is_runner(self) -> bool:
        return self.party.name == self.agreement.runner

    def hello(self) -> None:
        self.send(Hello(self.agreement.digest, self.party.process, self.ticket))

    def receive(self, message: Message) -> None:
        if isinstance(message, Signed):
            self._take_request(message)
        elif isinstance(message, Letter):
            self._take_letter(message)
        elif isinstance(message, Welcome) and self.attempt and message.attempt != self.attempt.identity:
            self._close("abandoned")

    def _draw_ticket(self) -> None:
        self.ticket = Ticket(self.party.entropy(16), len(self.ledger))
        self.hello()

    def _log(self, attempt: bytes, event: str, **fields: Any) -> None:
        self.audit(event, {"analysis": _label(attempt), **fields})

    # Requests

    def _take_request(self, signed: Signed) -> None:
        identity = signed.attempt
        try:
            request = self._verified(signed)
        except BadMessage as error:
            self._log(identity, "refused", reason=str(error))
            self.send(Declined(identity, str(error), is_stale=str(error) == _STALE))
            return
        self._close("abandoned")
        self._draw_ticket()
        self.analyst = request.analyst
        order, defaults = request.order, Settings._field_defaults
        given = {name: value for name, value in order.settings._asdict().items() if value != defaults[name]}
        self._log(
            identity, "asked", analyst=request.analyst, kind=order.kind, settings=given | dict(order.options)
        )
        try:
            analysis = make_analysis(self.agreement, order, self.party.name)
        except InputError as error:  # every site sees this for itself
            self.ended = identity
            self._log(identity, "refused", analyst=self.analyst, reason=str(error))
            if self.is_runner:
                self.send(self.party.seal(identity, self.analyst, Outcome(refusal=str(error))))
            else:
                self.send(self.party.seal(identity, self.agreement.runner, _reply(0, str(error))))
            return

        def audit(event: str, fields: dict[str, Any]) -> None:
            self._log(identity, event, columns=analysis.columns, **fields)

        attempt = self.attempt = Attempt(self.party, identity, request, analysis, self.ledger, audit)
        self._answer(attempt, lambda: attempt.first_share(self.load))
        self._advance()

    def _verified(self, signed: Signed) -> Request:
        request = unpack(Request, signed.request)
        key = self.agreement.analysts.get(request.analyst)
        if key is None or not key.has_signed(signed.request, signed.signature):
            raise BadMessage("a request is not signed by an analyst of this site's consortium file")
        if request.agreement != self.agreement.digest:
            raise BadMessage("a request was made under another consortium file")
        if len(request.tickets) != len(self.agreement.sites):
            raise BadMessage("a request is for only some of the sites")
        if request.tickets[list(self.agreement.sites).index(self.party.name)] != self.ticket:
            raise BadMessage(_STALE)
        if max(ticket.results for ticket in request.tickets) > self.ticket.results + 2**16:
            raise BadMessage("a request claims a ledger that is far longer than this site's")
        return request

    # Letters

    def _take_letter(self, letter: Letter) -> None:
        attempt = self.attempt
        if letter.attempt == self.ended:
            return
        try:
            note = self.party.open(letter)
            if attempt is None or letter.attempt != attempt.identity:
                raise BadMessage("a letter is a replay, or is out of date: its analysis is not under way")
            is_from_runner = letter.sender == self.agreement.runner and not self.is_runner
            is_awaited = self.is_runner and letter.sender in self.agreement.sites.keys() - self.replies.keys()
            if isinstance(note, Outcome) and is_from_runner:
                self._end(note)
            elif isinstance(note, Query) and is_from_runner and note.number == attempt.number + 1:
                self._answer(attempt, lambda: (attempt.share(note), ""))
            elif isinstance(note, Reply) and is_awaited and note.number == attempt.number:
                self.replies[letter.sender] = letter.share, note.objection.decode(errors="ignore").rstrip()
                self._advance()
            else:
                raise BadMessage("a letter is a replay, or is out of turn")
        except BadMessage as error:
            self._log(letter.attempt, "refused", reason=str(error))

    def _answer(self, attempt: Attempt, work: Callable[[], tuple[bytes, str]]) -> None:
        try:
            share, objection = work()
        except _FAULTS as error:
            self._log(attempt.identity, "withheld", reason=str(error) or type(error).__name__)
            share = b""
            objection = attempt.without_values(error)
        if self.ticket.results != len(self.ledger):
            self._draw_ticket()
        if self.is_runner:
            self.replies[self.party.name] = share, objection
            return
        self.send(
            self.party.seal(attempt.identity, self.agreement.runner, _reply(attempt.number, objection), share)
        )
        if not share:
            self._end(Outcome(refusal=objection))

    def _end(self, outcome: Outcome) -> None:
        if outcome.refusal or outcome.failure:
            self._close("refused" if outcome.refusal else "failed", reason=outcome.refusal or outcome.failure)
        else:
            self._close("released")

    def _close(self, event: str, **fields: Any) -> None:
        if (attempt := self.attempt) is not None:
            sent = {"exchanges": attempt.number + 1, "masked_numbers": attempt.numbers_sent}
            self._log(attempt.identity, event, analyst=self.analyst, **fields, **sent)
            self.ended = attempt.identity
        self.attempt = self.conduct = None
        self.replies = {}

    # The runner's part

    def _advance(self) -> None:
        others = [name for name in self.agreement.sites if name != self.party.name]
        while (attempt := self.attempt) is not None and len(self.replies) == len(self.agreement.sites):
            note = self._next_note(attempt)
            self.replies = {}
            for name in others:
                told = note._replace(result=b"") if isinstance(note, Outcome) else note
                self.send(self.party.seal(attempt.identity, name, told))
            if isinstance(note, Query):
                self._answer(attempt, lambda: (attempt.share(note), ""))  # noqa: B023
            else:
                self._end(note)
                self.send(self.party.seal(attempt.identity, self.analyst, note))

    def _next_note(self, attempt: Attempt) -> Query | Outcome:
        shares = [share for share, _ in self.replies.values()]
        if objections := sorted(objection for _, objection in self.replies.values() if objection):
            return Outcome(refusal=objections[0])
        try:
            if self.conduct is not None:
                return self.conduct.send(shares)
            self.conduct = Runner(attempt.analysis).conduct(shares)
            return next(self.conduct)
        except StopIteration as end:
            return Outcome(result=end.value)
        except Refusal as refusal:
            return Outcome(refusal=str(refusal))
        except (DaeronError, *_FAULTS) as error:
            return Outcome(failure=error.public if isinstance(error, DaeronError) else repr(error))


def _reply(number: int, objection: str) -> Reply:
    return Reply(number, objection.encode()[:_OBJECTION_BYTES].ljust(_OBJECTION_BYTES))
