"""A node's process, from its command line to its loop."""

import contextlib
import os
import time
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np

from daeron_node.errors import DaeronError, InputError
from daeron_node.formula.basis import Basis
from daeron_node.node.node import Node
from daeron_node.node.rows import SiteRows
from daeron_node.protocol.checks import check_settings
from daeron_node.protocol.messages import NOBODY, Envelope, Farewell, Hello, Job
from daeron_node.protocol.settings import Settings, differences
from daeron_node.protocol.state import NAME_RULE, Identity, is_valid_name
from daeron_node.records import layout
from daeron_node.records.checkpoint import Checkpoint, CheckpointFile
from daeron_node.records.files import Warn, hold_lock
from daeron_node.runtime.addresses import (
    choose_hosts,
    own_host_towards,
    parse_address,
    parse_own_addresses,
    refuse_open_door,
    refuse_own_addresses,
    refuse_plain_text,
)
from daeron_node.runtime.agreeing import ask_for_basis
from daeron_node.runtime.coordinator_socket import CoordinatorSocket
from daeron_node.runtime.dialer import parse_proxy
from daeron_node.runtime.follow import FileWatch
from daeron_node.runtime.loop import FAREWELL_MS
from daeron_node.runtime.mesh import Mesh
from daeron_node.runtime.monitor import start_monitor
from daeron_node.runtime.narrator import Narrator
from daeron_node.runtime.node_loop import NodeLoop
from daeron_node.runtime.objectives import make_objective
from daeron_node.runtime.options import NodeOptions
from daeron_node.runtime.own_method import load_method
from daeron_node.runtime.security import Security, job_secret
from daeron_node.runtime.signals import Ending, Signals
from daeron_node.runtime.sockets import POLLIN, make_context, poll
from daeron_node.runtime.storage import Storage
from daeron_node.shards.samples import FormulaSamples
from daeron_node.shards.shard import Shard

_PATIENCE_WITH_CHECKPOINT = 0.5

Agree = Callable[[FormulaSamples], Basis]


def run_node(
    options: NodeOptions,
    load: Callable[[Settings, Agree], tuple[Shard, int]],
    say: Warn,
    lifeline: int | None = None,
) -> None:
    """Runs until the node is stopped. Raises DaeronError if it fails.

    `load` gives the rows and their revision, which must rise whenever they change. It is handed a function
    that gets the job's basis, for a formula that needs one.
    """
    if not is_valid_name(options.name):
        raise InputError(f"--name {options.name!r} is not allowed: a name has {NAME_RULE}")
    join = parse_address(options.join, "--join", needs_port=True)
    listen, advertise = parse_own_addresses(options.bind, options.advertise)
    proxy = parse_proxy(options.socks)
    outbound = options.outbound or proxy is not None
    if outbound:
        refuse_own_addresses(options.bind, options.advertise)
    secret = job_secret(options.secret_file, options.insecure)
    named = bool(options.secret_file)
    if listen.host:
        refuse_open_door(listen, named, options.insecure)
    path = layout.node_checkpoint(Path(options.out), options.name)
    hold_lock(layout.lock_of(path), f"the name {options.name!r} is held by a live node in {options.out}")
    store = CheckpointFile(path, say)
    stored = store.load()
    np.seterr(all="ignore")  # the learner checks its results itself
    context = make_context()
    try:
        signals = Signals(lifeline)
        security = Security(context, secret, named)
        if monitor := start_monitor(options.monitor, say):
            monitor.busy(f"waiting for the coordinator at {join}")
        coordinator = CoordinatorSocket(context, security, join, proxy)
        job = _learn_job(coordinator, signals, stored, outbound, say)
        if job.settings.loss == "external":
            raise InputError("the job has --loss external, so its members are programs that use daeron.Agent")
        if stored is not None and (found := differences(job.settings, stored.settings)):
            raise InputError(
                f"{path} belongs to a job with other settings ({found[0]}); choose another --out"
            )
        if options.once and not job.settings.keep_departed:
            raise InputError("--once needs a coordinator with --keep-departed")
        if outbound:
            refuse_plain_text(job.public, named, options.insecure)
        else:
            bind_host, host = choose_hosts(coordinator.location, listen.host, advertise.host, job.public)
            listen, advertise = listen._replace(host=bind_host), advertise._replace(host=host)
            refuse_open_door(listen, named, options.insecure)
        if monitor:
            monitor.busy("reading the data")

        is_local = lifeline is not None
        file = "" if is_local else os.fsencode(Path(options.data).name).decode(errors="replace")

        process_id = int.from_bytes(os.urandom(7)) + 1
        applicant = Identity(options.name, 0, process_id, "")
        basis = stored.snapshot.schema.basis if stored and stored.snapshot else ()

        def agree(samples: FormulaSamples) -> Basis:
            nonlocal basis
            basis = basis or ask_for_basis(coordinator, signals, applicant, say, samples)
            return basis

        def read() -> SiteRows:
            shard, revision = load(job.settings, agree)
            return SiteRows(*make_objective(shard, job.settings, options.objective, file), revision)

        own_method = load_method(job.settings, options.method)
        watch = FileWatch(options.data)
        with _telling_of_failure(coordinator, applicant):
            if options.follow:
                rows = watch.follow(read, is_whole=is_local)
            else:
                rows = read()
                watch.notice_a_change()
        mesh = Mesh(coordinator, None) if outbound else Mesh(coordinator, listen, advertise)
        stored = stored or Checkpoint("", job.settings, None)
        identity = Identity(options.name, stored.incarnation + 1, process_id, mesh.address)
        node = Node(
            identity, job.settings, rows.objective, rows.schema, stored.job, stored.snapshot, os.getpid(),
            options.edge, rows.revision, own_method,
        )  # fmt: skip
        del rows  # so that their memory is freed when new ones come
        storage = Storage(node, Path(options.out), store, job.public, say)
        storage.stands_in = not is_local  # a local cluster's owner starts its coordinator again
        storage.narrator = Narrator(say) if options.narrates else None
        if options.once:
            storage.on_pooled = signals.request
        signals.orderly = True
        NodeLoop(node, mesh, coordinator, storage, signals, options.faults, watch, monitor).run()
        if options.once and not storage.pooled:
            raise DaeronError("the visit was ended before the coordinator had stored its summary")
    except Ending:
        return
    finally:
        context.destroy()


@contextlib.contextmanager
def _telling_of_failure(coordinator: CoordinatorSocket, identity: Identity) -> Iterator[None]:
    """Or nobody but this site would know that the model lacks its rows."""
    try:
        yield
    except DaeronError as error:
        coordinator.send(Envelope("", identity, Farewell(error.public)))
        coordinator.close(FAREWELL_MS)
        raise


def _learn_job(
    coordinator: CoordinatorSocket, signals: Signals, stored: Checkpoint | None, outbound: bool, say: Warn
) -> Job:
    """Waits for the coordinator. A node with a checkpoint knows the job, and may find its peers alone."""
    began, told = time.monotonic(), False
    while not signals.requested:
        coordinator.send(Envelope("", NOBODY, Hello()))
        for source, _ in poll(
            [(source, POLLIN) for source in (coordinator.socket, *signals.descriptors)], 200
        ):
            if isinstance(source, int):
                signals.woke(source)
        for envelope in coordinator.receive():
            if isinstance(envelope.body, Job):
                check_settings(envelope.body.settings)
                return envelope.body
        coordinator.raise_if_rejected()
        if time.monotonic() > began + _PATIENCE_WITH_CHECKPOINT and not coordinator.rejections:
            if not told:
                say(
                    f"waiting for the coordinator at {coordinator.address}: {coordinator.why_silent()}; "
                    "see daeron doctor"
                )
                told = True
            if stored is not None and (outbound or own_host_towards(coordinator.location)):
                return Job(stored.settings, stored.public)
    raise Ending
