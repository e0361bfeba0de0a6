"""Asking a coordinator how the job is doing, and telling it to stop."""

import sys
import time
from typing import Any, Self, TypeVar

from daeron.remote.cohort import missing_nodes, remarks_of
from daeron_node.errors import DaeronError, InputError
from daeron_node.protocol.codec import BadMessage
from daeron_node.protocol.messages import NOBODY, Body, Envelope, Forget, Forgotten, Overview, Query, Stop
from daeron_node.protocol.settings import missing_from
from daeron_node.protocol.shapes import check_snapshot, has_model
from daeron_node.protocol.state import Snapshot
from daeron_node.records.model import Model, model_to_json
from daeron_node.records.result import SUCCESSES, to_model
from daeron_node.runtime.addresses import Address, is_loopback, parse_address, seen_from
from daeron_node.runtime.coordinator_socket import CoordinatorSocket
from daeron_node.runtime.dialer import parse_proxy
from daeron_node.runtime.security import Security, is_marked_insecure, own_secret_file, read_secret
from daeron_node.runtime.sockets import make_context

T = TypeVar("T")
PATIENCE = 5.0
_LARGE_MODEL = 2**13


class NoAnswer(DaeronError):
    pass


def _own_secret() -> bytes | None:
    try:
        path = own_secret_file()
    except InputError:
        return None  # then no job runs under it
    return read_secret(path)


class Client:
    def __init__(self, join: str, secret_file: str = "", socks: str = "", insecure: bool = False) -> None:
        self.address = parse_address(join, "--join", needs_port=True)
        proxy = parse_proxy(socks)
        secret = read_secret(secret_file) if secret_file else None if insecure else _own_secret()
        self.context = make_context()
        self.security = Security(self.context, secret, named=bool(secret_file))
        # Nothing tells a command that only asks whether the job was started with --insecure.
        or_insecure = self.security.enabled and not secret_file
        self.coordinator = CoordinatorSocket(self.context, self.security, self.address, proxy, or_insecure)
        self.job = ""
        self.accepts_anyone = insecure
        self.held: Snapshot | None = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self.coordinator.close(0)
        self.context.destroy(0)

    def ask(self, body: Body, answer: type[T], patience: float = PATIENCE, repeat: float = 0.5) -> T:
        """Raises NoAnswer after `patience` seconds, and InputError for a wrong secret or version."""
        coordinator, deadline = self.coordinator, time.monotonic() + patience
        coordinator.receive()  # late answers to earlier questions
        while time.monotonic() < deadline:
            coordinator.send(Envelope("", NOBODY, body))
            coordinator.wait(repeat)
            for envelope in coordinator.receive():
                if isinstance(envelope.body, answer):
                    self._check_who_answers()
                    self.job = envelope.job
                    return envelope.body
            coordinator.raise_if_rejected()
        raise NoAnswer(f"no coordinator answers at {self.address}: {coordinator.why_silent()}")

    def _check_who_answers(self) -> None:
        """On loopback, another account may have taken the port of a job that had this user's own secret."""
        if self.security.enabled or self.accepts_anyone:
            return
        if is_loopback(self.coordinator.location.host) and not is_marked_insecure(self.address.port):
            raise InputError(
                f"the job at {self.address} has no secret, and you didn't start it; "
                "pass --insecure if you trust whoever answers there"
            )
        self.accepts_anyone = True
        print(
            f"warning: the job at {self.address} has no secret, so anyone may be answering", file=sys.stderr
        )

    def overview(self, wait: float = 0.0, patience: float = PATIENCE) -> Overview:
        """The job's state, as soon as the fit has ended or after `wait` seconds."""
        job, held = self.job, self.held
        overview = self.ask(Query(wait, held[:2] if held else (0, 0)), Overview, patience + wait, wait + 0.5)
        if overview.unchanged:
            self.held = held if self.job == job else None
            return overview._replace(snapshot=self.held, unchanged=False)
        try:
            check_snapshot(overview.snapshot)
        except BadMessage as error:
            raise DaeronError(f"the coordinator at {self.address} gave a bad answer: {error}") from None
        snapshot = overview.snapshot
        # Only what is dear to send again, and has no verdict that the coordinator might withdraw.
        is_large = snapshot and len(snapshot.incumbent.best) > _LARGE_MODEL
        self.held = snapshot if snapshot and is_large and not snapshot.incumbent.verdict else None
        return overview

    def forget(self, name: str) -> None:
        if refusal := self.ask(Forget(name), Forgotten).refusal:
            raise InputError(refusal)

    def stop(self) -> None:
        if unstored := self.ask(Stop(), Stop, patience=PATIENCE + 2).unstored:
            raise DaeronError(f"the job has stopped with results that are not stored: {unstored}")


def model_of(overview: Overview) -> Model | None:
    """None until there is one."""
    snapshot = overview.snapshot
    if snapshot is None or snapshot.incumbent.loss is None:
        return None
    if not has_model(overview.settings, snapshot.schema):
        raise InputError("a training job's parameters are only in its workers and their checkpoints")
    return to_model(overview.settings, snapshot)


def status_json(overview: Overview, join: Address) -> dict[str, Any]:
    """What `daeron status --json` prints."""
    snapshot = overview.snapshot
    nodes = []
    for view in overview.nodes:
        fields = view._asdict()
        name, incarnation, _, address = fields.pop("identity")
        nodes.append(
            {
                "name": name,
                **fields,
                "address": address and str(seen_from(join, address)),
                "incarnation": incarnation,
            }
        )
    model = None
    if snapshot and has_model(overview.settings, snapshot.schema):
        model = model_to_json(to_model(overview.settings, snapshot))
    # A model of the whole cohort stays the job's after they have gone, as model.json does.
    is_partial = snapshot is not None and missing_from(snapshot.covered, overview.settings)
    return {
        "nodes": nodes,
        "table_rows": len(snapshot.peers) if snapshot else 0,
        "model": None if is_partial else model,
        "partial_model": model if is_partial else None,
        "converged": overview.verdict in SUCCESSES,
        "verdict": overview.verdict,
        "unstored": overview.unstored,
        "trend": list(overview.trend),
        "missing": missing_nodes(overview),
        **remarks_of(overview),
        "fullest_model": overview.fullest and overview.fullest._asdict(),
    }
