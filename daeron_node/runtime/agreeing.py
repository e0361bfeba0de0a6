"""A node's part in agreeing a formula's knots and centres, before it joins."""

import time

from daeron_node.errors import DaeronError, Refused
from daeron_node.formula.basis import Basis, check_basis
from daeron_node.protocol.codec import BadMessage
from daeron_node.protocol.messages import BasisReply, BasisRequest, Envelope, Refusal, Stop
from daeron_node.protocol.state import Identity
from daeron_node.questions.samples import ABOUT_SAMPLES
from daeron_node.records.files import Warn
from daeron_node.runtime.coordinator_socket import CoordinatorSocket
from daeron_node.runtime.signals import Ending, Signals
from daeron_node.runtime.sockets import POLLIN, poll
from daeron_node.shards.samples import FormulaSamples
from daeron_node.sums.vectors import answer_vector
from daeron_node.sums.wire import unpack_question

_ASK_EVERY = 0.2
_TELL_AFTER = 3.0


def ask_for_basis(
    coordinator: CoordinatorSocket, signals: Signals, identity: Identity, say: Warn, samples: FormulaSamples
) -> Basis:
    """The job's basis. If it has none yet, this node's rows help to make it."""
    request, ask_at, tell_at = BasisRequest(), 0.0, time.monotonic() + _TELL_AFTER
    watched = [(source, POLLIN) for source in (coordinator.socket, *signals.descriptors)]
    while not signals.requested:
        if (now := time.monotonic()) >= ask_at:
            coordinator.send(Envelope("", identity, request))
            ask_at = now + _ASK_EVERY
        if now >= tell_at:
            say("waiting for the job's first nodes, whose rows fix the formula's knots and centres")
            tell_at = float("inf")
        for source, _ in poll(watched, int(1000 * _ASK_EVERY)):
            if isinstance(source, int):
                signals.woke(source)
        for body in (envelope.body for envelope in coordinator.receive()):
            if isinstance(body, Refusal):
                raise Refused(body.reason)
            if isinstance(body, Stop):
                raise Ending
            if isinstance(body, BasisReply) and body.basis:
                check_basis(samples.formula, body.basis)
                return body.basis
            if isinstance(body, BasisReply) and (body.series, body.number) != (
                request.series,
                request.number,
            ):
                request, ask_at = answered(body, samples), 0.0
        coordinator.raise_if_rejected()
    raise Ending


def answered(reply: BasisReply, samples: FormulaSamples) -> BasisRequest:
    try:
        question = reply.question and unpack_question(reply.question, 0, 1)
        if not isinstance(question, ABOUT_SAMPLES):
            raise BadMessage("it is not about the formula")
        return BasisRequest(reply.series, reply.number, answer_vector(question, samples))
    except (BadMessage, ValueError) as error:
        raise DaeronError(f"the coordinator asked a question that this node can't answer: {error}") from None
