"""An analyst with one order. It signs a request whenever it is offered a turn, until it has an outcome."""

from daeron_node.consortium.agreement import Refusal
from daeron_node.consortium.messages import (
    Declined,
    Hello,
    Letter,
    Message,
    Offer,
    Order,
    Outcome,
    Progress,
    Request,
    Signed,
)
from daeron_node.consortium.party import Party, Send
from daeron_node.errors import DaeronError
from daeron_node.protocol.codec import BadMessage, pack


class Analyst:
    def __init__(self, party: Party, order: Order, send: Send) -> None:
        self.party = party
        self.order = order
        self.send = send
        self.attempts: list[bytes] = []
        self.progress: Progress | None = None
        self.result: bytes | None = None

    def hello(self) -> None:
        self.send(Hello(self.party.agreement.digest, self.party.process))

    def receive(self, message: Message) -> None:
        """Raises Refusal or DaeronError if there will be no result."""
        if isinstance(message, Progress):
            self.progress = message
        elif isinstance(message, Offer):
            self._sign(message)
        elif isinstance(message, Declined) and message.attempt in self.attempts:
            raise Refusal(f"a site declined: {message.reason}")
        elif isinstance(message, Letter) and message.attempt in self.attempts:
            self._take_outcome(message)

    def _sign(self, offer: Offer) -> None:
        party = self.party
        request = pack(
            Request(party.agreement.digest, party.name, party.entropy(16), offer.tickets, self.order)
        )
        signed = Signed(request, party.key.signing.sign(request))
        self.attempts.append(signed.attempt)
        self.send(signed)

    def _take_outcome(self, letter: Letter) -> None:
        try:
            outcome = self.party.open(letter)
        except BadMessage as error:
            raise DaeronError(str(error)) from None
        if not isinstance(outcome, Outcome) or letter.sender != self.party.agreement.runner:
            return
        if outcome.refusal:
            raise Refusal(f"the sites refused: {outcome.refusal}")
        if outcome.failure:
            raise DaeronError(outcome.failure)
        self.result = outcome.result


def progress_text(progress: Progress) -> str:
    if progress.away:
        notes = dict.fromkeys(progress.differing, " (its consortium file differs)")
        return "waiting for " + ", ".join(name + notes.get(name, "") for name in progress.away)
    if progress.ahead:
        return f"waiting for a turn, with {progress.ahead} ahead"
    working = f", waiting for {', '.join(progress.working)}" if progress.working else ""
    return f"exchange {progress.exchanges + 1}{working}"
